"""A strictly feasible dual point from a guess of each row's mass, by one backward pass."""

import math

from occupancy.compiled.jit import YES, inlined, step
from occupancy.compiled.links import gather
from occupancy.compiled.solver.regularizer import price_at
from occupancy.compiled.solver.rows import respond
from occupancy.compiled.solver.shares import linearise
from occupancy.compiled.views import onward, owned
from occupancy.structure.constants import LOG_NOISE
from occupancy.structure.records import Array, Solver, Traits

_ROUGH_SHARES = 1e-3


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
def settle(solver: Solver, rows: Array) -> None:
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
                least = min(least, entry.weight)
            row.anchor_level, row.safe_fall = row.weight / row.mass, 0.5 * least / row.mass


@inlined
def level_state(rows: Array) -> tuple[float, float, float]:
    """Lower a state's levels by what keeps its outflow near the guess and its rows bounded.

    Returns that potential in two parts, and the ln mass guessed for its heaviest row.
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
        give = relative / row.stiffness
        mean += give * excess
        total += give
        # The rounding of a guess of exp(-1e30) must not drain the rows that hold the mass.
        ceiling = min(ceiling, excess + row.safe_fall + LOG_NOISE * abs(row.anchor_level))
    rest = min(mean / total, ceiling)
    for row in rows:
        row.level -= rest
    return lowest, rest, heaviest.anchor


@step
def start(solver: Solver) -> None:
    """Derive potentials, prices and levels from the costs and the rows' anchors."""
    traits, flow, weights, powers = solver.traits, solver.flow, solver.weights, solver.powers
    width, potential = traits.width, flow.potential
    potential[:] = 0.0
    for layer in range(traits.horizon - 1, -1, -1):
        ahead, offset, heaviest = onward(potential, (layer + 1) * width), math.inf, -math.inf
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
                    row.level = row.cost + gather(row, flow.successor, flow.share, row.first, ahead)
            lowest, rest, anchor = level_state(owned(flow.rows, state))
            potential[number], state.travel = lowest + rest, abs(lowest) + abs(rest)
            if anchor > heaviest or (anchor == heaviest and potential[number] < offset):
                offset, heaviest = potential[number], anchor
        # A large cost that no policy avoids would otherwise swamp those of earlier layers.
        flow.states[layer * width].offset = offset = offset if traits.stochastic else 0.0
        for number in range(layer * width, (layer + 1) * width):
            potential[number] -= offset
