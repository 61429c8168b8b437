"""Split a row's given mass among its successors, within their bounds.

This is a separable resource allocation problem, solved by variable fixing (Bitran and Hax):
ignore the bounds, fix the side that is violated more, repeat. Prices are always taken relative
to the cheapest free entry, so prices of any size leave the shares accurate.
"""

import math

from occupancy.compiled.jit import step
from occupancy.compiled.solver.regularizer import demand_at, price_at
from occupancy.compiled.wide import plus, rounded
from occupancy.structure.constants import AT_LOWER, AT_UPPER, FREE, ROUNDING
from occupancy.structure.records import Array, Traits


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
