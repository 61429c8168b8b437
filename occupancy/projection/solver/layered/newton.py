"""The solver's main loop: Newton's method on the dual, from inside its domain.

With the flow constraints priced by one potential per state, the problem falls apart into rows,
each solved exactly. What is left is to maximise a smooth concave function of the potentials.
"""

import math
from typing import NamedTuple

from occupancy._base.jit import NO, inlined, step, unsigned
from occupancy._base.on_demand import on_demand
from occupancy._base.references import by_reference
from occupancy._base.views import onward, owned
from occupancy._graph.links_jit import gather
from occupancy.projection.solver.constants import (
    DAMPING_FACTOR,
    ENOUGH,
    LOOSEST_FORCING,
    MAX_DAMPING,
    MAX_TRIALS,
    OVERSHOOT,
    RETREAT,
    RETREAT_OUTSIDE,
    UNDAMPED_STEPS,
)
from occupancy.projection.solver.layered.border import (
    PUSH,
    hold_multipliers,
    step_multipliers,
    take_step,
    violation,
)
from occupancy.projection.solver.layered.flows import (
    add_outflow,
    balance,
    imbalance,
    slope,
    slope_unit,
)
from occupancy.projection.solver.layered.linear import FACTORISED, ITERATED, STALLED, solve_linear
from occupancy.projection.solver.layered.records import LayeredSolver
from occupancy.projection.solver.layered.rows import respond, respond_known
from occupancy.projection.solver.layered.sweeps import in_pieces
from occupancy.projection.solver.layered.system import FOR_BORDER, FOR_STEP, linearise_flow

_TIGHT_FORCING = 1e-10
_ROUGHEST = 1e-4  # of a row's solve
_FIRST_RESIDUAL = 1e-3  # a guess, on the low side
_MAX_STALLS = 5
_RUN = 256  # rows
_NEARLY = 0.3  # a state's gap
_JAMMED = 1e-5  # a step this short is a stall too


@inlined
def _move_rows(solver: LayeredSolver, number: int, length: float, is_first: bool) -> None:
    flow, is_barrier, is_pushed = solver.flow, solver.traits.barrier, solver.border.budget.size > 0
    direction, push = flow.step, solver.border.points[PUSH]
    for row in owned(flow.rows, flow.states[number]):
        change = -direction[number]
        for entry in owned(flow.entries, row):
            rise, share, price = direction[entry.target], entry.share, entry.price
            if is_pushed:
                rise += push[entry.slot]
            if is_first:
                entry.base_share, entry.base_price = share, price
            else:
                share, price = entry.base_share, entry.base_price
            entry.share, entry.price = share, price + length * rise
            change += share * rise
        if is_first:
            row.base_level = row.level
            row.base_mass = row.mass if is_barrier else row.log_mass
        row.level = row.base_level + length * change
        row.mass = row.log_mass = row.base_mass  # whichever of the two is in use


@on_demand
def _move_box(solver: LayeredSolver, length: float, is_first: bool, accuracy: float) -> bool:
    """In runs of states that stay in the cache."""
    flow, is_inside = solver.flow, True
    begun, count = 0, solver.traits.horizon * solver.traits.width
    for number in range(count):
        _move_rows(solver, number, length, is_first)
        rows = flow.rows[flow.states[begun].first : flow.states[number].last]
        if rows.size >= _RUN or number + 1 == count:
            is_inside = is_inside and respond(solver, rows, NO, accuracy)
            for state in flow.states[begun : begun if solver.traits.barrier else number + 1]:
                state.log_surplus = -math.inf
                for row in owned(flow.rows, state):
                    state.log_surplus = max(state.log_surplus, row.log_mass)
            begun = number + 1
    return is_inside


class Move(NamedTuple):
    solver: LayeredSolver
    length: float
    is_first: bool


@on_demand
def _move_known(move: Move, first: int, last: int, piece: int) -> float:
    """Of these states. Returns 1 outside the domain, and else 0."""
    solver, length, is_first, is_inside = move.solver, move.length, move.is_first, True
    traits, flow, lines = solver.traits, solver.flow, solver.system.lines
    weights, powers = solver.weights, solver.powers
    for number in range(unsigned(first), unsigned(last)):
        state, fall, heaviest = flow.states[number], flow.step[number], -math.inf
        for slot in range(state.first, state.last):
            row = flow.rows[slot]
            row.base_level = level = row.level if is_first else row.base_level
            row.level = level + length * (lines[slot].expected - fall) if length > 0.0 else level
            is_inside &= respond_known(traits, row, weights, row.slot, powers)
            heaviest = max(heaviest, row.log_mass)
        state.log_surplus = heaviest
        add_outflow(traits, state, flow.rows, NO)
    return 0.0 if is_inside else 1.0


@step
def _move(solver: LayeredSolver, length: float, is_first: bool, accuracy: float) -> bool:
    """Let every row respond to a step of this length. False outside the dual's domain.

    Prices and levels are moved, not recomputed: a level of 1 may be the difference of a cost
    and a potential of 1e25. The first move of a line search keeps the values that it starts from.
    """
    if not solver.traits.boxed:
        move, count = by_reference(Move(solver, length, is_first)), solver.flow.states.size
        return in_pieces(solver.algebra, _move_known, move, 0, count) == 0.0
    return _move_box(solver, length, is_first, accuracy)


@step
def _find_direction(
    solver: LayeredSolver, damping: float, forcing: float, with_border: bool
) -> tuple[int, float]:
    """Set each state's step and, over a known kernel, each row's `expected` rise of its price.

    Returns how the system was solved, and the multipliers' part of the slope.
    """
    traits, flow, system = solver.traits, solver.flow, solver.system
    right_side, width, of_border = solver.algebra.right_side, traits.width, 0.0
    if solver.border.budget.size:
        hold_multipliers(solver)
    purpose = FOR_BORDER if with_border else FOR_STEP
    if not linearise_flow(solver, damping, purpose, system):
        flow.step[:] = math.nan
        return STALLED, of_border
    for number, state in enumerate(flow.states):
        right_side[number] *= imbalance(state)
    how = solve_linear(system, solver.algebra, NO, forcing, ENOUGH, flow.step)
    if with_border:
        of_border = step_multipliers(solver, how, forcing)
    if (how == FACTORISED or with_border) and not traits.boxed:  # the iteration leaves those
        for number in range(traits.horizon * width):
            node, ahead = system.nodes[number], onward(flow.step, (number // width + 1) * width)
            for slot in range(node.first, node.last):
                line = system.lines[slot]
                line.expected = gather(line, flow.successor, flow.share, line.first, ahead)
                line.expected += solver.border.points[PUSH, slot] if with_border else 0.0
    return how, of_border


@step
def _line_search(
    solver: LayeredSolver, length: float, unit: float, first_slope: float, residual: float
) -> tuple[bool, float, float, bool, float]:
    """Backtrack from this length. Returns success, the length, and what `balance` and `violation`
    found there.

    Rows are solved only as well as the step can be, which about squares the residual.
    """
    traits, flow, finest = solver.traits, solver.flow, 0.01 * solver.traits.tolerance
    accuracy = (
        min(1e-4 * residual * residual, _ROUGHEST) if traits.boxed and traits.bounded else 0.0
    )
    accuracy = accuracy if accuracy > 100 * traits.tolerance else finest
    for trial in range(MAX_TRIALS if length > 0.0 else 2):
        if not _move(solver, length, trial == 0, accuracy):
            length *= RETREAT_OUTSIDE
            continue
        residual, converged = balance(traits, flow)
        is_bordered = solver.border.budget.size > 0
        error, of_border = violation(solver, length) if is_bordered else (0.0, 0.0)
        if converged and accuracy > finest:
            accuracy = finest
        elif (
            (converged and error <= 1.0)
            or first_slope <= 0.0
            or slope(traits, flow.states, flow.step, unit) + of_border >= -OVERSHOOT * first_slope
        ):
            for number, state in enumerate(flow.states):
                flow.potential[number] += length * flow.step[number]
                state.path_length += abs(length * flow.step[number])
            if is_bordered:
                take_step(solver, length)
            return True, length, residual, converged and error <= 1.0, error
        else:
            length *= RETREAT
    return False, 0.0, math.inf, False, 0.0


@step
def _next_damping(damping: float, length: float) -> float:
    """Short steps turn the damping on and up, full steps down and off."""
    if length == 1.0:
        return damping / DAMPING_FACTOR if damping > 0.2 else 0.0
    if length < (0.4 if damping > 0.0 else 0.2):
        return min(max(damping * DAMPING_FACTOR, 1.0), MAX_DAMPING)
    return damping


@on_demand
def newton(solver: LayeredSolver, patience: int) -> tuple[bool, int, float]:
    """Solve from a start. Returns whether the flows balance, the steps taken and the residual."""
    traits, flow = solver.traits, solver.flow
    flow.step[:] = 0.0
    if solver.border.budget.size:
        hold_multipliers(solver)
    length = damping = unit = first_slope = 0.0  # a step of no length lets the rows respond
    iterations = stalls = undamped_until = 0
    residual = _FIRST_RESIDUAL
    while True:
        found, length, residual, converged, error = _line_search(
            solver, length, unit, first_slope, residual
        )
        if (
            damping == MAX_DAMPING
            and length < 0.2
            and iterations >= undamped_until + UNDAMPED_STEPS
        ):
            undamped_until = iterations + UNDAMPED_STEPS
        damping = _next_damping(damping, length) if iterations > undamped_until else 0.0
        stalls += iterations > 0 and length < _JAMMED
        if converged or not found or iterations == patience or stalls >= _MAX_STALLS:
            return converged, iterations, residual
        # The multipliers wait until the flows nearly balance, or their step would be a guess.
        with_border = error > 0.25 and residual < _NEARLY and damping == 0.0
        unit, how = 0.0 if with_border else slope_unit(traits, flow.states), STALLED
        for forcing in (min(LOOSEST_FORCING, residual), _TIGHT_FORCING):
            how, of_border = _find_direction(solver, damping, forcing, with_border)
            first_slope = slope(traits, flow.states, flow.step, unit) + of_border
            if how != ITERATED or first_slope > 0.0:  # a rough direction may lead downhill
                break
        iterations, stalls, length = iterations + 1, stalls + (how == STALLED), 1.0
