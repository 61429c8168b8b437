"""A row's best response to the potentials: its mass and its shares, bounds included.

For a given mass, the shares are a separable resource allocation problem, solved by variable fixing
(Bitran and Hax): ignore the bounds, fix the side that is violated more, repeat. Prices are always
taken relative to the cheapest free entry, so prices of any size leave the shares accurate.
"""

import math

import numpy as np

from occupancy._base.jit import Array, inlined, step
from occupancy._base.lanes import LANES
from occupancy._base.on_demand import on_demand
from occupancy._base.views import owned
from occupancy._base.wide import plus, rounded
from occupancy._graph.pattern import ROUNDING
from occupancy.projection.solver.constants import AT_LOWER, AT_UPPER, FREE, MAX_LOG_MASS
from occupancy.projection.solver.layered.barrier import (
    SLOT,
    deepen,
    lay_out,
    solve_bench,
    take_back,
)
from occupancy.projection.solver.layered.records import LayeredSolver, Traits
from occupancy.projection.solver.terms_jit import demand_at, price_at


@step
def _spread_barrier(entries: Array, mass: float, remaining: float) -> tuple[float, float]:
    """Share `remaining` among the free entries. Their new prices are price - pivot + lift."""
    pivot, lift, unit = math.inf, 0.0, 1.0 / (mass * remaining)
    for entry in entries:
        if entry.side == FREE and (entry.price - pivot) + (lift - entry.weight * unit) < 0.0:
            pivot, lift = entry.price, entry.weight * unit
    total = 1.0
    for _ in range(60):  # 1 / total is concave in the lift: Newton is monotone
        total = slope = 0.0
        for entry in entries:
            if entry.side == FREE:
                inverse = 1.0 / ((entry.price - pivot) + lift)
                entry.share = entry.weight * unit * inverse
                total += entry.share
                slope += entry.share * inverse
        if not total > 1.0 + 1e-14:
            break
        lift += (total - 1.0) * total / slope
    for entry in entries:
        if entry.side == FREE:
            entry.share *= remaining / total
    return pivot, lift


@step
def _spread(
    row: Array, entries: Array, weights: Array, powers: Array, remaining: float
) -> tuple[float, float]:
    """`_spread_barrier` for any regularizer, in logarithms."""
    log_remaining = math.log(remaining)
    log_free = row.log_mass + log_remaining
    pivot, lift = math.inf, 0.0
    for entry in entries:
        if entry.side == FREE:
            alone, _ = price_at(weights[entry.slot], powers, log_free)
            if (entry.price - pivot) + (lift - alone) < 0.0:
                pivot, lift = entry.price, alone
    total, log_total = 1.0, 0.0
    for _ in range(60):  # ln total is convex in the lift: Newton is monotone
        total = slope = 0.0
        for entry in entries:
            if entry.side == FREE:
                price = (entry.price - pivot) + lift
                log_q, stiffness = demand_at(weights[entry.slot], powers, price)
                entry.log_share = log_q - log_free
                entry.share = math.exp(entry.log_share)
                total += entry.share
                slope += entry.share / stiffness
        log_total = math.log(total)
        if not log_total > 4e-15 * (1.0 + abs(log_free)):
            break
        lift += log_total * total / slope
        if row.even:  # ln total is linear
            break
    for entry in entries:
        if entry.side == FREE:
            entry.share *= remaining / total
            entry.log_share += log_remaining - log_total
    return pivot, lift


@step
def _fix_violated_side(entries: Array) -> bool:
    """Fix the entries beyond the side that is violated more. False if no bound is violated."""
    under = over = 0.0
    for entry in entries:
        if entry.side == FREE:
            under += max(entry.lower - entry.share, 0.0)
            over += max(entry.share - entry.upper, 0.0)
    # A tie goes to the lower side, which leaves mass for every free entry.
    fix_upper = over > under + ROUNDING
    for entry in entries:
        if entry.side == FREE:
            if fix_upper and entry.share > entry.upper:
                entry.side, entry.share = AT_UPPER, entry.upper
            elif not fix_upper and entry.share < entry.lower:
                entry.side, entry.share = AT_LOWER, entry.lower
    return fix_upper or under > 0.0


@step
def split_mass(traits: Traits, row: Array, entries: Array, weights: Array, powers: Array) -> None:
    """Set the best shares for the row's mass, and keep its prices and level in step."""
    surplus, main, largest = (-1.0, 0.0, 0.0), entries[0], 0.0
    for entry in entries:
        entry.side, entry.old_share, surplus = FREE, entry.share, plus(surplus, entry.share)
        if max(entry.lower, largest) < entry.share < entry.upper:
            main, largest = entry, entry.share
    pivot = lift = 0.0
    while True:
        left, free = (1.0, 0.0, 0.0), 0
        for entry in entries:
            if entry.side == FREE:
                free += 1
            else:
                left = plus(left, -entry.share)
        if free == 0:
            break
        remaining = rounded(left)  # exact, or a room of 1e-9 would have seven digits
        if traits.barrier:
            pivot, lift = _spread_barrier(entries, row.mass, remaining)
        else:
            pivot, lift = _spread(row, entries, weights, powers, remaining)
        if free == 1 or not _fix_violated_side(entries):
            break
    for entry in entries:
        entry.price = (entry.price - pivot) + lift
        row.level += (entry.share - entry.old_share) * entry.price
        if entry.side != FREE and not traits.barrier:
            entry.log_share = math.log(entry.share)
    if largest > 0.0:  # the old shares missed 1 by this one's rounding, and a price may be huge
        row.level += rounded(surplus) * main.price


@step
def linearise(traits: Traits, row: Array, entries: Array, weights: Array, powers: Array) -> float:
    """Set the row's stiffness and compliances. Returns the level at which it is stationary."""
    level = stiffness = free_share = compliance = 0.0
    for entry in entries:
        if traits.barrier:
            price = curvature = entry.weight / (row.mass * entry.share)
        else:
            price, curvature = price_at(weights[entry.slot], powers, row.log_mass + entry.log_share)
        level += entry.share * price
        entry.softness = 1.0 / curvature
        if entry.side == FREE:
            entry.compliance = entry.softness
            free_share += entry.share
            compliance += entry.share * entry.compliance
        else:
            entry.compliance = 0.0
            stiffness += entry.share * curvature
    row.free_share, row.compliance = free_share, compliance
    row.stiffness = stiffness + (free_share * free_share / compliance if compliance > 0.0 else 0.0)
    return level


@on_demand
def search_mass(traits: Traits, row: Array, entries: Array, weights: Array, powers: Array) -> bool:
    """Bracketed Newton on ln mass, with the shares solved exactly at each point."""
    if traits.barrier:
        row.log_mass = math.log(row.mass)
    low, high = -math.inf, math.inf
    for _ in range(100):
        if not row.pinned:
            split_mass(traits, row, entries, weights, powers)
        if traits.bounded and not row.level > 0.0:
            return False
        stationary = linearise(traits, row, entries, weights, powers)
        excess = (row.level - stationary) / row.stiffness
        noise = 1e-13 + 4e-15 * (abs(row.log_mass) + abs(stationary) / row.stiffness)
        if abs(excess) <= noise or high - low <= noise:
            return True
        if row.even:
            for entry in entries:
                entry.price += entry.weight * excess
            row.log_mass -= excess
            return row.log_mass < MAX_LOG_MASS
        if excess > 0.0:
            high = row.log_mass
        else:
            low = row.log_mass
        if traits.steepness > 0.0:  # exact if the level is a power of the mass
            excess = math.log1p(max(traits.steepness * excess, -0.99)) / traits.steepness
        row.log_mass -= excess
        if not low < row.log_mass < high:
            row.log_mass = 0.5 * (low + high)
        if not row.log_mass < MAX_LOG_MASS:
            return False
        row.mass = math.exp(row.log_mass)
    return False


@inlined
def respond_known(traits: Traits, row: Array, weights: Array, slot: int, powers: Array) -> bool:
    """`respond` for a row that acts as one point, whose weights are at `slot`."""
    if traits.barrier:
        row.mass, row.stiffness = row.weight / row.level, row.level
        return row.level > 0.0
    if traits.steepness == 0.0:
        row.log_mass, row.stiffness = -row.level / row.weight, row.weight
    else:
        row.log_mass, row.stiffness = demand_at(weights[slot], powers, row.level)
    return row.log_mass < MAX_LOG_MASS


@inlined
def log_mass_of(traits: Traits, row: Array) -> float:
    return math.log(row.mass) if traits.barrier else row.log_mass


@on_demand
def respond(solver: LayeredSolver, rows: Array, hold_mass: bool, accuracy: float) -> bool:
    """Minimise the Lagrangian over these rows of a box, to this relative accuracy or better.

    False if one has no minimum. With `hold_mass` only the shares move.
    """
    traits, entries, bench = solver.traits, solver.flow.entries, solver.bench
    weights, powers, taken = solver.weights, solver.powers, 0
    while taken < rows.size:
        count = depth = 0
        while count < LANES and taken < rows.size:
            row, taken = rows[taken], taken + 1
            if row.pinned and (traits.barrier or hold_mass or row.first + 1 == row.last):
                if not (hold_mass or respond_known(traits, row, weights, row.first, powers)):
                    return False
                continue
            bench[0, SLOT, count] = row.slot
            if traits.bounded:
                depth = deepen(bench, depth, owned(entries, row).size)
                lay_out(traits, row, entries, weights, bench, count)
            count += 1
        solved = 0
        if depth:
            solved = solve_bench(traits, bench, depth, count, powers, hold_mass, accuracy)
        for lane in range(count):
            row = solver.flow.rows[np.uint64(bench[0, SLOT, lane])]
            if solved >> lane & 1:
                take_back(traits, row, entries, bench, lane)
            elif hold_mass:
                split_mass(traits, row, owned(entries, row), weights, powers)
                if traits.barrier:
                    linearise(traits, row, owned(entries, row), weights, powers)
            elif not search_mass(traits, row, owned(entries, row), weights, powers):
                return False
    return True
