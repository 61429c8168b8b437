"""Read one member's polytope, costs and guess into records, without what cannot carry mass."""

import math

from occupancy._base.jit import Array, inlined, step
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy._graph.links_jit import column, slice_of, span
from occupancy._graph.pattern import ROUNDING, Pattern
from occupancy.projection.solver.constants import (
    AT_LOWER,
    AT_UPPER,
    COARSEST_TOLERANCE,
    ENTROPY,
    INFEASIBLE,
    INVALID,
    SOLVED,
    START_SLACK,
)
from occupancy.projection.solver.layered.records import Costs, Flow, LayeredSolver, Traits
from occupancy.projection.solver.terms_jit import price_at

Loaded = tuple[int, int, int, bool]
"""The status, the numbers of rows and of links, and whether no row loses mass."""


@inlined
def _check_row(lower: Array, upper: Array, boxed: bool, slack: float) -> tuple[int, float, float]:
    """The row's status and the sums of its bounds. A known kernel is passed as both bounds."""
    status, least, most = SOLVED, 0.0, 0.0
    for j in range(lower.size):
        if lower[j] == 0.0 and upper[j] == 0.0:
            continue
        if math.isnan(lower[j]) or math.isnan(upper[j]):
            return INVALID, 0.0, 0.0
        low, high = max(lower[j], 0.0), min(upper[j], 1.0)
        if low > high + slack:
            status = INFEASIBLE
        least += min(low, max(high, 0.0))
        most += max(high, 0.0)
    if least > 1.0 + slack or (boxed and most < 1.0 - slack):
        status = INFEASIBLE
    return status, least, most


@step
def _load_start(states: Array, start: Array) -> bool:
    for state in states:
        state.first = state.last = 0
        state.reachable, state.source = False, 0.0
        state.log_scale = state.log_surplus = state.rebate = state.offset = state.path_length = 0.0
    total = 0.0
    for s in range(start.size):
        states[s].reachable, states[s].source = start[s] > 0.0, start[s]
        total += start[s] if start[s] >= 0.0 else math.nan
    return 0.0 < total <= 1.0 + START_SLACK


@inlined
def _open_row(row: Array, index: int, slot: int, first: int, last: int) -> None:
    row.index, row.slot, row.first, row.last = index, slot, first, last
    row.cost = row.free_share = row.compliance = 0.0


@on_demand
def load_box(
    pattern: Pattern, lower: Array, upper: Array, start: Array, slack: float, flow: Flow
) -> Loaded:
    """Bounds may miss a distribution by `slack`, the rounding error of the caller's dtype."""
    horizon, width, actions = pattern.row_of.shape
    states, rows, entries = flow.states, flow.rows, flow.entries
    if not _load_start(states, start):
        return INVALID, 0, 0, False
    row_count = count = 0
    for layer in range(horizon):
        for s in range(width):
            state = states[layer * width + s]
            state.first = row_count
            for a in range(actions):
                if pattern.row_of[layer, s, a] < 0:
                    continue
                first, last = span(pattern, pattern.row_of[layer, s, a], layer)
                status, least, most = _check_row(lower[first:last], upper[first:last], True, slack)
                if status != SOLVED:
                    return status, 0, 0, False
                if not state.reachable:
                    continue
                full, begun = least >= 1.0 - ROUNDING, count
                for position in range(first, last):
                    high = min(upper[position], 1.0)
                    low = min(max(lower[position], 0.0), high)
                    if (low if full else high) <= 0.0:
                        continue
                    entry, j = entries[count], column(pattern, first, position)
                    entry.index, entry.slot = layer * pattern.stride + position, count
                    entry.target, flow.successor[count] = (layer + 1) * width + j, j
                    # A share rounded up to 1 must not count as held by its bound.
                    entry.lower, entry.upper = low, high if high < 1.0 else 2.0
                    entry.side, entry.compliance = AT_LOWER if full else AT_UPPER, 0.0
                    entry.share = low / least if full else high / most
                    states[entry.target].reachable = True
                    count += 1
                row = rows[row_count]
                _open_row(row, (layer * width + s) * actions + a, row_count, begun, count)
                row.pinned, row.full = full or most <= 1.0 + ROUNDING, True
                row_count += 1
            state.last = row_count
    return SOLVED, row_count, count, True


@step
def _store_row(
    pattern: Pattern,
    kernel: Array,
    first: int,
    last: int,
    slack: float,
    stored: Array,
    successor: Array,
    share: Array,
) -> int:
    """Copy a row's positive values to the links from `stored.first` on. Returns its status."""
    status, total, _ = _check_row(kernel[first:last], kernel[first:last], False, slack)
    stored.loaded, stored.full = True, total >= 1.0 - slack
    # A sum that misses 1 by rounding alone is left so: rows that are alike must stay alike.
    divisor = total if stored.full and abs(total - 1.0) > ROUNDING else 1.0
    link = slice_of(stored)[0]
    for position in range(first, last if status == SOLVED else first):
        if kernel[position] > 0.0:
            successor[link] = column(pattern, first, position)
            share[link] = min(kernel[position], 1.0) / divisor
            link += 1
    stored.last = link
    return status


@on_demand
def load_kernel(
    pattern: Pattern, kernel: Array, start: Array, slack: float, stored_rows: Array, flow: Flow
) -> Loaded:
    """Each stored row is read once, however many layers play it."""
    horizon, width, actions = pattern.row_of.shape
    states, rows, successor = flow.states, flow.rows, flow.successor
    if not _load_start(states, start):
        return INVALID, 0, 0, False
    for stored in stored_rows:
        stored.loaded = False
    row_count, links, stochastic = 0, 0, True
    for layer in range(horizon):
        ahead, unreached = onward(states, (layer + 1) * width), pattern.widths[layer + 1]
        for s in range(width):
            state = states[layer * width + s]
            state.first = row_count
            for a in range(actions):
                if pattern.row_of[layer, s, a] < 0:
                    continue
                stored = stored_rows[pattern.row_of[layer, s, a]]
                if not stored.loaded:
                    first, last = span(pattern, pattern.row_of[layer, s, a], layer)
                    stored.first = links
                    status = _store_row(
                        pattern, kernel, first, last, slack, stored, successor, flow.share
                    )
                    if status != SOLVED:
                        return status, 0, 0, False
                    links = stored.last
                if not state.reachable:
                    continue
                row = rows[row_count]
                _open_row(
                    row, (layer * width + s) * actions + a, row_count, stored.first, stored.last
                )
                row.pinned, row.full = True, stored.full
                if layer + 1 == horizon:  # where the episode ends makes no difference
                    row.last, row.full = row.first, False
                else:
                    stochastic &= stored.full != 0
                for link in range(row.first, row.last if unreached else row.first):
                    if not ahead[successor[link]].reachable:
                        ahead[successor[link]].reachable = True
                        unreached -= 1
                row_count += 1
            state.last = row_count
    return SOLVED, row_count, links, stochastic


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
def load_costs(solver: LayeredSolver) -> float:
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
