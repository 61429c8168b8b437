"""Where Newton's method starts: at the caller's guess, at the centre, or along the central path."""

import math

import numpy as np

from occupancy.compiled.jit import inlined, step
from occupancy.compiled.solver.certify import exact_start, is_optimal
from occupancy.compiled.solver.newton import newton
from occupancy.compiled.solver.objective import finish_rows, total_weight
from occupancy.compiled.solver.rows import log_mass_of
from occupancy.compiled.solver.start import start
from occupancy.compiled.views import onward, owned
from occupancy.structure.constants import (
    DIRECT_ENTROPY_RANGE,
    EASY_STAGE,
    LONGEST_STAGE,
    MAX_ITERATIONS,
    MAX_PATH_STEPS,
    MAX_RESTARTS,
    STAGE_TOLERANCE,
)
from occupancy.structure.records import Array, Flow, Solver, Traits

Outcome = tuple[bool, int, float]
"""Success, the Newton steps taken, and the residual."""

_GUESS, _CENTRE, _PATH = range(3)
_REACHED, _BEFORE = range(2)


@step
def _anchor_at_centre(traits: Traits, flow: Flow) -> None:
    """Spread each layer's mass evenly over its rows, but give none more than can reach it."""
    width, successor = traits.width, flow.successor
    bound, sent = flow.potential, flow.step  # on a state's mass, and on one sender's part of it
    for number, state in enumerate(flow.states):
        bound[number], sent[number] = state.source, 0.0
    for layer in range(traits.horizon):
        here = flow.states[layer * width : (layer + 1) * width]
        ahead, part = onward(bound, (layer + 1) * width), onward(sent, (layer + 1) * width)
        even = 1.0 / max(here[-1].last - here[0].first, 1)
        for s, state in enumerate(here):
            reach = min(max(bound[layer * width + s], 1e-300), 1.0)
            anchor = math.log(min(even, reach))
            for row in owned(flow.rows, state):
                row.anchor = anchor
                for link in range(row.first, row.last):
                    if traits.boxed:
                        entry = flow.entries[link]
                        most = entry.share if row.pinned else min(entry.upper, 1.0)
                    else:
                        most = flow.share[link]
                    part[successor[link]] = max(part[successor[link]], reach * most)
            for row in owned(flow.rows, state):
                for link in range(row.first, row.last):
                    j = successor[link]
                    ahead[j], part[j] = ahead[j] + part[j], 0.0


@inlined
def _raise_weight(point: Array, weights: Array, factor: float, floor: float, raised: Array) -> None:
    total = total_weight(weights, point.slot)
    point.weight = max(factor * total, floor)
    for term in range(weights.shape[1]):
        raised[point.slot, term] = weights[point.slot, term] * (point.weight / total)


@step
def _raise_weights(solver: Solver, factor: float, floor: float) -> None:
    flow = solver.flow
    for entry in flow.entries:
        _raise_weight(entry, solver.weights, factor, floor, solver.raised)
    for row in flow.rows[: 0 if solver.traits.boxed else flow.rows.size]:
        _raise_weight(row, solver.weights, factor, floor, solver.raised)
    finish_rows(solver.traits, flow.rows, flow.entries)


@step
def _follow_path(solver: Solver, cost_range: float) -> Outcome:
    """Start with equal weights that dwarf the costs. Let them part, then shrink them, by stages.

    Under the log barrier this is the central path. Each stage starts where the last two point.
    """
    traits, rows, path = solver.traits, solver.flow.rows, solver.path
    least, most = math.inf, 0.0
    for slot in range(solver.flow.entries.size if traits.boxed else rows.size):
        total = total_weight(solver.weights, slot)
        least, most = min(least, total), max(most, total)
    _anchor_at_centre(traits, solver.flow)
    rough = Traits(*traits[:7], STAGE_TOLERANCE)
    scale, reached, before, growth = min(0.25, least / most / max(cost_range, 1.0)), 0.0, 0.0, 4.0
    iterations, residual = 0, math.inf
    for _ in range(MAX_PATH_STEPS):
        _raise_weights(solver, min(1.0 / scale, max(cost_range, 1.0)), least / scale)
        stage = traits if scale == 1.0 else rough
        eased = Solver(stage, solver.costs, solver.powers, solver.raised, *solver[4:])
        patience = LONGEST_STAGE if reached > 0.0 and growth > 1.5 else MAX_ITERATIONS
        start(eased)
        solved, steps, residual = newton(eased, patience)
        iterations += steps
        if solved and scale == 1.0:
            return True, iterations, residual
        if solved:
            for slot, row in enumerate(rows):
                path[slot, _BEFORE] = path[slot, _REACHED]
                path[slot, _REACHED] = log_mass_of(traits, row)
            before, reached = reached, scale
            growth = min(growth * growth, 16.0) if steps <= EASY_STAGE else growth
        elif reached == 0.0 or growth < 1.05:
            break
        else:
            growth = math.sqrt(growth)
        scale = min(1.0, reached * growth)
        if before == 0.0:
            reach = 0.0
        elif traits.steepness == 0.0:  # under entropy ln q falls linearly in the scale
            reach = (scale - reached) / (reached - before)
        else:
            reach = math.log(scale / reached) / math.log(reached / before)
        for slot, row in enumerate(rows):
            change = reach * (path[slot, _REACHED] - path[slot, _BEFORE]) if reach > 0.0 else 0.0
            row.anchor = min(0.0, path[slot, _REACHED] + change)
    return False, iterations, residual


@step
def _make_optimal(solver: Solver, residual: float) -> Outcome:
    """Restart from a balanced point until rounding cannot have moved it."""
    iterations, balanced = 0, True
    for restarts in range(MAX_RESTARTS + 1):
        if balanced and is_optimal(solver, restarts > 0):
            return True, iterations, residual
        if not balanced or restarts == MAX_RESTARTS:
            break
        for row in solver.flow.rows:
            row.anchor = log_mass_of(solver.traits, row)
        exact_start(solver)
        balanced, steps, residual = newton(solver, np.int64(MAX_ITERATIONS))
        iterations += steps
    return False, iterations, residual


@step
def solve(solver: Solver, warm: bool, cost_range: float) -> tuple[bool, int, float, bool]:
    """Returns an `Outcome`, and whether a warm start was given up."""
    iterations, residual = 0, math.inf
    is_direct = solver.traits.steepness > 0.0 or cost_range <= DIRECT_ENTROPY_RANGE
    for way in range(_GUESS if warm else _CENTRE, _PATH + 1):
        if way == _PATH:
            solved, steps, residual = _follow_path(solver, cost_range)
        elif way == _GUESS or is_direct:
            if way == _CENTRE:
                _anchor_at_centre(solver.traits, solver.flow)
            start(solver)
            solved, steps, residual = newton(solver, np.int64(MAX_ITERATIONS))
        else:
            continue
        iterations += steps
        if solved:
            solved, steps, residual = _make_optimal(solver, residual)
            iterations += steps
        if solved:
            return True, iterations, residual, warm and way != _GUESS
    return False, iterations, residual, warm
