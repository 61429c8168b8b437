"""Whether a balanced point is optimal too, and the start that makes it so.

Every iterate minimises the Lagrangian for the levels and prices that it stores. So a balanced one
is optimal unless rounding has parted those from the caller's data: a level of 1 may be what is left
of costs and potentials of 1e25. `is_optimal` bounds that error against each row's own stiffness. If
it could matter, `exact_start` derives the levels anew from the caller's data, in triple precision.
"""

import math

import numpy as np

from occupancy.compiled.jit import inlined, step
from occupancy.compiled.links import gather
from occupancy.compiled.solver.objective import centre_price, total_weight
from occupancy.compiled.solver.start import level_state, settle, settle_known
from occupancy.compiled.views import onward, owned
from occupancy.compiled.wide import (
    PRECISION,
    ZERO,
    Wide,
    minus,
    plus,
    plus_multiple,
    read,
    rounded,
    write,
)
from occupancy.structure.constants import FREE, TRUSTED_BULK
from occupancy.structure.records import Array, Solver

_MAX_PIVOTS = 4


@step
def is_optimal(solver: Solver, exact: bool) -> bool:
    """`exact` says that the solve began with `exact_start`."""
    traits, flow, bulk = solver.traits, solver.flow, solver.flow.step
    width, trusted = traits.width, TRUSTED_BULK * traits.tolerance
    precision = PRECISION if exact else 1.0
    for number, state in enumerate(flow.states):
        bulk[number] = state.travel + precision * abs(flow.potential[number])
    for layer in range(traits.horizon):
        ahead, largest = onward(bulk, (layer + 1) * width), 0.0
        for size in ahead[:width]:
            largest = max(largest, size)
        for number in range(layer * width, (layer + 1) * width):
            state = flow.states[number]
            for row in owned(flow.rows, state):
                room = trusted * (row.stiffness + abs(row.level))
                room -= bulk[number] + abs(row.anchor_level) + precision * abs(row.cost)
                if traits.boxed:
                    for entry in owned(flow.entries, row):
                        room -= entry.share * (bulk[entry.target] + precision * abs(entry.cost))
                elif room < largest:
                    room -= gather(row, flow.successor, flow.share, row.first, ahead)
                if not room >= 0.0:
                    return False
    return True


@step
def _exact_cost(solver: Solver, rebate: float, row: Array, index: Array) -> Wide:
    costs = solver.costs
    weight = total_weight(costs.weights, index if len(costs.weights) > 1 else 0)
    price = centre_price(solver.traits, costs, solver.powers, index, weight)
    return plus(plus((price, 0.0, 0.0), -rebate), costs.cost[row.index if costs.per_row else index])


@step
def _exact_price(solver: Solver, rebate: float, row: Array, entry: Array) -> Wide:
    cost = _exact_cost(solver, rebate, row, np.int64(entry.index))
    return plus_multiple(cost, 1.0, read(solver.wide, entry.target))


@inlined
def _pivot(entries: Array) -> int:
    """The largest free entry, or else the largest. It takes what the other shares leave of 1."""
    best = 0
    for k, entry in enumerate(entries):
        if (entry.side == FREE, entry.share) > (entries[best].side == FREE, entries[best].share):
            best = k
    return best


@step
def _box_level(solver: Solver, rebate: float, row: Array) -> Wide:
    """Settle a row on prices relative to a free entry's, which keeps the free ones accurate."""
    entries = owned(solver.flow.entries, row)
    pivot = _pivot(entries)
    for _ in range(_MAX_PIVOTS):
        base = _exact_price(solver, rebate, row, entries[pivot])
        for entry in entries:
            entry.price = rounded(minus(_exact_price(solver, rebate, row, entry), base))
        settle(solver, solver.flow.rows[row.slot : row.slot + 1])
        before, pivot = pivot, _pivot(entries)
        if pivot == before:
            break
    level = base = _exact_price(solver, rebate, row, entries[pivot])
    for entry in entries:
        excess = minus(_exact_price(solver, rebate, row, entry), base)
        level = plus_multiple(level, entry.share, excess)
    return level


@step
def _known_level(solver: Solver, rebate: float, row: Array, ahead: Array) -> Wide:
    successor, share = solver.flow.successor, solver.flow.share
    settle_known(solver.traits, row, solver.weights, solver.powers)
    base, largest = ZERO, 0.0
    for link in range(row.first, row.last if row.full else row.first):
        if share[link] > largest:  # it takes what the other shares leave of 1
            base, largest = read(ahead, successor[link]), share[link]
    level = plus_multiple(_exact_cost(solver, rebate, row, np.int64(row.index)), 1.0, base)
    for link in range(row.first, row.last):
        level = plus_multiple(level, share[link], minus(read(ahead, successor[link]), base))
    return level


@step
def exact_start(solver: Solver) -> None:
    """`start`, with no digit lost. Entries must hold the sides and shares of an earlier answer."""
    traits, flow, width = solver.traits, solver.flow, solver.traits.width
    wide, levels = solver.wide, solver.wide[flow.states.size :]
    wide[:], flow.potential[:] = 0.0, 0.0
    for layer in range(traits.horizon - 1, -1, -1):
        rebate, flow.states[layer * width].offset = flow.states[layer * width].rebate, 0.0
        for number in range(layer * width, (layer + 1) * width):
            state = flow.states[number]
            rows, lowest = owned(flow.rows, state), (math.inf, 0.0, 0.0)
            for k, row in enumerate(rows):
                if traits.boxed:
                    level = _box_level(solver, rebate, row)
                else:
                    level = _known_level(solver, rebate, row, onward(wide, (layer + 1) * width))
                write(levels, k, level)
                if k == 0 or rounded(minus(level, lowest)) < 0.0:
                    lowest = level
            for k, row in enumerate(rows):
                row.level = rounded(minus(read(levels, k), lowest))
            if rows.size:
                least, rest, _ = level_state(rows)
                write(wide, number, plus(plus(lowest, least), rest))
                flow.potential[number], state.travel = rounded(read(wide, number)), abs(rest)
