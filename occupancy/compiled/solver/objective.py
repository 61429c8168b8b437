"""Read one member's costs, weights and guess into the records of its polytope."""

import math

from occupancy.compiled.jit import inlined, step
from occupancy.compiled.solver.regularizer import price_at
from occupancy.compiled.views import owned
from occupancy.structure.constants import COARSEST_TOLERANCE, ENTROPY
from occupancy.structure.records import Array, Costs, Solver, Traits


@step
def describe(powers: Array, tolerance: float) -> tuple[bool, bool, float, float]:
    """The last four fields of a `Traits`."""
    lowest, highest = ENTROPY, 0.0
    for power in powers:
        lowest, highest = min(lowest, power), max(highest, power)
        if power < ENTROPY:  # near 1, the last digit of a price moves q by 1 / (1 - power) digits
            tolerance = max(tolerance, min(8e-15 / (1.0 - power), COARSEST_TOLERANCE))
    return highest == 0.0, highest < ENTROPY, 1.0 - lowest, tolerance


@inlined
def total_weight(weights: Array, slot: int) -> float:
    """NaN unless a point's weights are finite, not negative and not all 0."""
    total = 0.0
    for term in range(weights.shape[1]):
        total += weights[slot, term] if weights[slot, term] >= 0.0 else math.nan
    return total if 0.0 < total < math.inf else math.nan


@inlined
def centre_price(traits: Traits, costs: Costs, powers: Array, index: int, weight: float) -> float:
    """-phi'(centre) of a point of this total weight: 0 without a centre, NaN for a bad one."""
    if not costs.log_center.size:
        return 0.0
    log_center, place = costs.log_center[index], index if costs.weights.shape[0] > 1 else 0
    if not math.isfinite(log_center):
        return math.nan
    if traits.barrier:
        return weight * math.exp(-log_center)
    return price_at(costs.weights[place], powers, log_center)[0]


@inlined
def _weigh(traits: Traits, costs: Costs, powers: Array, weights: Array, point: Array) -> float:
    """Fill in a point's weights, and begin its cost with the centre's price, which is returned."""
    place = point.index if costs.weights.shape[0] > 1 else 0
    for term in range(powers.size):
        weights[point.slot, term] = costs.weights[place, term]
    point.weight = total_weight(costs.weights, place)
    point.cost = centre_price(traits, costs, powers, point.index, point.weight)
    return point.cost


@inlined
def _charge(point: Array, rebate: float, cost: float) -> float:
    """Returns the size of the point's cost in units of its weight, infinite for bad input."""
    point.cost = (point.cost - rebate) + cost
    size = abs(point.cost) / point.weight
    return size if size < math.inf else math.inf


@step
def load_costs(solver: Solver) -> float:
    """Returns the largest cost in units of its weight, which is infinite for bad input."""
    traits, costs, powers, weights = solver.traits, solver.costs, solver.powers, solver.weights
    states, entries, cost_range = solver.flow.states, solver.flow.entries, 0.0
    for layer in range(traits.horizon):
        here = states[layer * traits.width : (layer + 1) * traits.width]
        rows, rebate = solver.flow.rows[here[0].first : here[-1].last], math.inf
        for row in rows:
            if traits.boxed:
                for entry in owned(entries, row):
                    rebate = min(rebate, _weigh(traits, costs, powers, weights, entry))
            else:
                rebate = min(rebate, _weigh(traits, costs, powers, weights, row))
        # Removed before the cost is added, so that a tiny but flat centre cannot swamp it.
        here[0].rebate = rebate = rebate if traits.stochastic else 0.0
        for row in rows:
            if traits.boxed:
                for entry in owned(entries, row):
                    cost = costs.cost[row.index if costs.per_row else entry.index]
                    cost_range = max(cost_range, _charge(entry, rebate, cost))
            else:
                cost_range = max(cost_range, _charge(row, rebate, costs.cost[row.index]))
    return cost_range


@step
def finish_rows(traits: Traits, rows: Array, entries: Array) -> None:
    """Derive what a box's rows need from their entries."""
    for row in rows[: rows.size if traits.boxed else 0]:
        row.weight, row.even = 0.0, traits.steepness == 0.0
        for entry in owned(entries, row):
            row.weight += entry.weight
            row.even &= entry.weight == entries[row.first].weight
            if row.pinned and not traits.barrier:
                entry.log_share = math.log(entry.share)


@step
def load_guess(traits: Traits, rows: Array, entries: Array, log_guess: Array) -> bool:
    """Anchor the rows at an earlier solution. False if it has no mass in some row."""
    for row in rows:
        if traits.boxed and row.last - row.first == 1:
            row.anchor = log_guess[entries[row.first].index]
        elif traits.boxed:
            successors, largest, total = owned(entries, row), -math.inf, 0.0
            for entry in successors:
                largest = max(largest, log_guess[entry.index])
            for entry in successors:
                entry.flow = math.exp(log_guess[entry.index] - largest)
                total += entry.flow
            for entry in successors[: 0 if row.pinned else successors.size]:
                entry.share = entry.flow / total
            row.anchor = largest + math.log(total)
        else:
            row.anchor = log_guess[row.index]
        if not math.isfinite(row.anchor):
            return False
    return True
