"""A strictly feasible dual point from a guess of each row's mass, by one backward pass.

Every iterate minimises the Lagrangian for the levels and prices that it stores. So a balanced one
is optimal unless rounding has parted those from the caller's data: a level of 1 may be what is left
of costs and potentials of 1e25. `is_optimal` bounds that error against each row's own stiffness. If
it could matter, `exact_start` derives the levels anew from the caller's data, in triple precision.
"""

import math

import numpy as np

from occupancy._base.jit import YES, Array, inlined, step
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy._base.wide import (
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
from occupancy._graph.links_jit import gather
from occupancy.projection.solver.constants import FREE, LOG_NOISE, TRUSTED_BULK
from occupancy.projection.solver.layered.border import CHARGE
from occupancy.projection.solver.layered.load import centre_price, total_weight
from occupancy.projection.solver.layered.records import Flow, LayeredSolver, Traits
from occupancy.projection.solver.layered.repeats import UNREAD, gather_once
from occupancy.projection.solver.layered.rows import linearise, respond
from occupancy.projection.solver.terms_jit import price_at

_ROUGH_SHARES = 1e-3
# Of a row's `safe_fall`, for the sake of an earlier potential. At 2 a bounded row may have a pole.
_BOLD_FALL, _BOLD_FALL_UNDER_ENTROPY = 1.95, 6.0


@inlined
def settle_known(traits: Traits, row: Array, weights: Array, powers: Array) -> None:
    """Put a row whose shares are known at its guessed mass."""
    row.log_mass, row.mass = row.anchor, math.exp(row.anchor)
    if traits.barrier:
        row.anchor_level = row.stiffness = row.weight / row.mass
    elif traits.steepness == 0.0:
        row.anchor_level, row.stiffness = -row.weight * row.anchor, row.weight
    else:
        row.anchor_level, row.stiffness = price_at(weights[row.slot], powers, row.log_mass)
    row.safe_fall = 0.5 * row.stiffness


@step
def settle(solver: LayeredSolver, rows: Array) -> None:
    """Put rows of a box at their guessed masses, with the best shares for their entries' prices."""
    traits, weights, powers = solver.traits, solver.weights, solver.powers
    for row in rows:
        row.log_mass, row.mass, row.level = row.anchor, math.exp(row.anchor), 0.0
    respond(solver, rows, YES, _ROUGH_SHARES)
    for row in rows:
        entries, least = owned(solver.flow.entries, row), math.inf
        if not traits.barrier:
            row.anchor_level = linearise(traits, row, entries, weights, powers)
            for entry in entries:
                least = min(least, 1.0 / entry.softness)
            row.safe_fall = 0.5 * least
        elif row.pinned:
            row.anchor_level = row.stiffness = row.weight / row.mass
            row.safe_fall = 0.5 * row.stiffness
        else:
            for entry in entries:
                least = min(least, entry.weight / entry.share)
            row.anchor_level, row.safe_fall = row.weight / row.mass, 0.5 * least / row.mass


@inlined
def level_state(rows: Array, wanted: float, reach: float) -> tuple[float, float, float]:
    """Lower a state's levels by a potential that keeps its rows bounded.

    It is the `wanted` one or, if that is -inf, the one that keeps the outflow near the guess.
    Returns it in two parts, and the ln mass guessed for the heaviest row.
    """
    # Taking the lowest level out first is exact, however large the levels are.
    lowest, heaviest = math.inf, rows[0]
    for row in rows:
        lowest = min(lowest, row.level)
        heaviest = row if row.anchor > heaviest.anchor else heaviest
    mean, total, ceiling = 0.0, 0.0, math.inf
    for row in rows:
        row.level -= lowest
        excess = row.level - row.anchor_level
        relative = (
            row.mass / heaviest.mass
            if heaviest.mass > 1e-300
            else math.exp(row.anchor - heaviest.anchor)
        )
        curvature = relative / row.stiffness
        mean += curvature * excess
        total += curvature
        # The rounding of a guess of exp(-1e30) must not drain the rows that hold the mass.
        ceiling = min(ceiling, excess + reach * row.safe_fall + LOG_NOISE * abs(row.anchor_level))
    rest = min(wanted - lowest if math.isfinite(wanted) else mean / total, ceiling)
    for row in rows:
        row.level -= rest
    return lowest, rest, heaviest.anchor


@on_demand
def start(solver: LayeredSolver, earlier: Array) -> None:
    """Derive potentials, prices and levels from the costs and the rows' anchors.

    The `earlier` potentials, if there are any, are kept as far as they can be.
    """
    traits, flow, weights, powers = solver.traits, solver.flow, solver.weights, solver.powers
    width, potential = traits.width, flow.potential
    potential[:], taken = 0.0, 0.0
    bold = _BOLD_FALL if traits.bounded else _BOLD_FALL_UNDER_ENTROPY
    for layer in range(traits.horizon - 1, -1, -1):
        ahead, offset, heaviest = onward(potential, (layer + 1) * width), math.inf, -math.inf
        taken, repeated = taken + flow.states[layer * width].rebate, UNREAD
        if traits.boxed:
            rows = flow.rows[
                flow.states[layer * width].first : flow.states[(layer + 1) * width - 1].last
            ]
            for row in rows:
                for entry in owned(flow.entries, row):
                    entry.price = entry.cost + potential[entry.target]
            settle(solver, rows)
        for number in range(layer * width, (layer + 1) * width):
            state = flow.states[number]
            if state.first == state.last:
                continue
            for row in owned(flow.rows, state):
                if traits.boxed:
                    row.level = 0.0
                    for entry in owned(flow.entries, row):
                        row.level += entry.share * (entry.cost + potential[entry.target])
                else:
                    settle_known(traits, row, weights, powers)
                    expected, repeated = gather_once(
                        row, flow.successor, flow.share, row.first, ahead, repeated
                    )
                    row.level = row.cost + expected
            wanted = earlier[number] - taken if earlier.size else -math.inf
            reach = bold if math.isfinite(wanted) else 1.0
            lowest, rest, anchor = level_state(owned(flow.rows, state), wanted, reach)
            potential[number], state.path_length = lowest + rest, abs(lowest) + abs(rest)
            if anchor > heaviest or (anchor == heaviest and potential[number] < offset):
                offset, heaviest = potential[number], anchor
        # A large cost that no policy avoids would otherwise swamp those of earlier layers.
        flow.states[layer * width].offset = offset = offset if traits.stochastic else 0.0
        for number in range(layer * width, (layer + 1) * width):
            potential[number] -= offset
        taken += offset


@step
def write_potentials(traits: Traits, flow: Flow, out: Array) -> None:
    """With all put back that was taken out of their layer, and of those after it."""
    taken, width = 0.0, traits.width
    for layer in range(traits.horizon, -1, -1):
        taken += flow.states[layer * width].rebate + flow.states[layer * width].offset
        for number in range(layer * width, (layer + 1) * width):
            state = flow.states[number]
            out[number] = flow.potential[number] + taken if state.first < state.last else -math.inf


_MAX_PIVOTS = 4


@inlined
def _cost_size(solver: LayeredSolver, point: Array) -> float:
    border = solver.border
    return abs(point.cost) + (border.points[CHARGE, point.slot] if border.budget.size else 0.0)


@step
def is_optimal(solver: LayeredSolver, exact: bool) -> bool:
    """`exact` says that the solve began with `exact_start`."""
    traits, flow, bulk = solver.traits, solver.flow, solver.flow.step
    width, trusted = traits.width, TRUSTED_BULK * traits.tolerance
    precision = PRECISION if exact else 1.0
    for number, state in enumerate(flow.states):
        bulk[number] = state.path_length + precision * abs(flow.potential[number])
    for layer in range(traits.horizon):
        ahead, largest = onward(bulk, (layer + 1) * width), 0.0
        for size in ahead[:width]:
            largest = max(largest, size)
        for number in range(layer * width, (layer + 1) * width):
            state = flow.states[number]
            for row in owned(flow.rows, state):
                room = trusted * (row.stiffness + abs(row.level))
                room -= bulk[number] + abs(row.anchor_level)
                if traits.boxed:
                    for entry in owned(flow.entries, row):
                        size = precision * _cost_size(solver, entry)
                        room -= entry.share * (bulk[entry.target] + size)
                else:
                    room -= precision * _cost_size(solver, row)
                    if room < largest:
                        room -= gather(row, flow.successor, flow.share, row.first, ahead)
                if not room >= 0.0:
                    return False
    return True


@step
def _exact_cost(solver: LayeredSolver, rebate: float, row: Array, index: Array) -> Wide:
    costs = solver.costs
    weight = total_weight(costs.weights, index if len(costs.weights) > 1 else 0)
    price = centre_price(solver.traits, costs, solver.powers, index, weight)
    cost = plus(plus((price, 0.0, 0.0), -rebate), costs.cost[row.index if costs.per_row else index])
    for k, multiplier in enumerate(solver.border.multipliers):
        cost = plus_multiple(cost, multiplier, (solver.border.usage[k, index], 0.0, 0.0))
    return cost


@step
def _exact_price(solver: LayeredSolver, rebate: float, row: Array, entry: Array) -> Wide:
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
def _box_level(solver: LayeredSolver, rebate: float, row: Array) -> Wide:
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
def _known_level(solver: LayeredSolver, rebate: float, row: Array, ahead: Array) -> Wide:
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


@on_demand
def exact_start(solver: LayeredSolver) -> None:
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
                least, rest, _ = level_state(rows, -math.inf, 1.0)
                write(wide, number, plus(plus(lowest, least), rest))
                flow.potential[number], state.path_length = rounded(read(wide, number)), abs(rest)
