"""The compiled projection: load, solve and write out each member of a batch.

Newton's method starts at the caller's guess, at the centre, or along the central path.
"""

import math

import numpy as np

from occupancy._base.jit import Array, inlined, solver_entry_point, step
from occupancy._base.lanes import LANES
from occupancy._base.on_demand import on_demand
from occupancy._base.references import by_reference
from occupancy._base.threads_jit import next_member
from occupancy._base.views import flat_from, owned, section
from occupancy.projection.solver.constants import (
    DIRECT_ENTROPY_RANGE,
    EASY_STAGE,
    FELL_BACK,
    INVALID,
    ITERATIONS,
    LONGEST_STAGE,
    MAX_ITERATIONS,
    MAX_PATH_STEPS,
    MAX_RESTARTS,
    NOT_CONVERGED,
    RESIDUAL,
    SOLVED,
    STAGE_TOLERANCE,
    STATUS,
)
from occupancy.projection.solver.layered.adjoint import record_tape
from occupancy.projection.solver.layered.barrier import FIELDS
from occupancy.projection.solver.layered.border import forget_multipliers, load_border
from occupancy.projection.solver.layered.centre import anchor_at_centre
from occupancy.projection.solver.layered.load import (
    describe,
    finish_rows,
    load_box,
    load_costs,
    load_guess,
    load_kernel,
    total_weight,
)
from occupancy.projection.solver.layered.newton import newton
from occupancy.projection.solver.layered.records import (
    BOXED,
    HORIZON,
    ITERATE_BELOW,
    ROWS,
    STORED,
    WIDTH,
    Answers,
    Costs,
    Flow,
    Guesses,
    LayeredSolver,
    Members,
    NewtonSystem,
    Objectives,
    Traits,
    Workspace,
)
from occupancy.projection.solver.layered.rows import log_mass_of
from occupancy.projection.solver.layered.start import (
    exact_start,
    is_optimal,
    start,
    write_potentials,
)
from occupancy.projection.solver.layered.workspace import (
    BENCH,
    PATH,
    RAISED,
    STORED_ROWS,
    WEIGHTS,
    WIDE,
    algebra_in,
    border_in,
    flow_in,
    system_in,
    tape_in,
)

Outcome = tuple[bool, int, float]
"""Success, the Newton steps taken, and the residual."""

_GUESS, _CENTRE, _PATH = range(3)
_REACHED, _BEFORE = range(2)


@inlined
def _raise_weight(point: Array, weights: Array, factor: float, floor: float, raised: Array) -> None:
    total = total_weight(weights, point.slot)
    point.weight = max(factor * total, floor)
    for term in range(weights.shape[1]):
        raised[point.slot, term] = weights[point.slot, term] * (point.weight / total)


@step
def _raise_weights(solver: LayeredSolver, factor: float, floor: float) -> None:
    flow = solver.flow
    for entry in flow.entries:
        _raise_weight(entry, solver.weights, factor, floor, solver.raised)
    for row in flow.rows[: 0 if solver.traits.boxed else flow.rows.size]:
        _raise_weight(row, solver.weights, factor, floor, solver.raised)
    finish_rows(solver.traits, flow.rows, flow.entries)


@on_demand
def _follow_path(solver: LayeredSolver, cost_range: float) -> Outcome:
    """Start with equal weights that dwarf the costs. Let them part, then shrink them, by stages.

    Under the log barrier this is the central path. Each stage starts where the last two point.
    """
    traits, rows, path = solver.traits, solver.flow.rows, solver.path
    least, most = math.inf, 0.0
    for slot in range(solver.flow.entries.size if traits.boxed else rows.size):
        total = total_weight(solver.weights, slot)
        least, most = min(least, total), max(most, total)
    anchor_at_centre(traits, solver.flow)
    rough = Traits(*traits[:7], STAGE_TOLERANCE)
    scale, reached, before, growth = min(0.25, least / most / max(cost_range, 1.0)), 0.0, 0.0, 4.0
    iterations, residual = 0, math.inf
    for _ in range(MAX_PATH_STEPS):
        _raise_weights(solver, min(1.0 / scale, max(cost_range, 1.0)), least / scale)
        stage = traits if scale == 1.0 else rough
        memory = (solver.flow, solver.system, solver.algebra, solver.border, solver.bench)
        rest = (solver.raised, solver.path, solver.wide)
        eased = by_reference(
            LayeredSolver(stage, solver.costs, solver.powers, solver.raised, *(memory + rest))
        )
        patience = LONGEST_STAGE if reached > 0.0 and growth > 1.5 else MAX_ITERATIONS
        start(eased, solver.flow.step[:0])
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
def _make_optimal(solver: LayeredSolver, residual: float) -> Outcome:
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
        balanced, steps, residual = newton(solver, MAX_ITERATIONS)
        iterations += steps
    return False, iterations, residual


@step
def solve(
    solver: LayeredSolver, warm: bool, earlier: Array, cost_range: float
) -> tuple[bool, int, float, bool]:
    """Returns an `Outcome`, and whether a warm start was given up. `start` explains `earlier`."""
    iterations, residual = 0, math.inf
    is_direct = solver.traits.steepness > 0.0 or cost_range <= DIRECT_ENTROPY_RANGE
    for way in range(_GUESS if warm else _CENTRE, _PATH + 1):
        if solver.border.budget.size:  # those of a failed attempt may be wild
            forget_multipliers(solver)
        if way == _PATH:
            solved, steps, residual = _follow_path(solver, cost_range)
        elif way == _GUESS or is_direct:
            if way == _CENTRE:
                anchor_at_centre(solver.traits, solver.flow)
            start(solver, earlier if way == _GUESS else earlier[:0])
            solved, steps, residual = newton(solver, MAX_ITERATIONS)
        else:
            continue
        iterations += steps
        if solved:
            solved, steps, residual = _make_optimal(solver, residual)
            iterations += steps
        if solved:
            return True, iterations, residual, warm and way != _GUESS
    return False, iterations, residual, warm


@on_demand
def _write_solution(traits: Traits, flow: Flow, log_q: Array, q: Array) -> None:
    """Write the exact occupancy of the policy and the kernel found. `q` may be empty."""
    log_q[:], q[:] = -math.inf, 0.0
    for state in flow.states:
        if state.first == state.last:
            continue
        log_ratio, is_plain = math.log(state.ratio), state.log_scale == 0.0
        for row in owned(flow.rows, state):
            if not traits.boxed:
                log_q[row.index] = log_mass_of(traits, row) + log_ratio
                if q.size:
                    q[row.index] = (
                        row.flow * state.ratio if is_plain else math.exp(log_q[row.index])
                    )
                continue
            for entry in owned(flow.entries, row):
                if traits.barrier:
                    mass = entry.flow * state.ratio
                    log_q[entry.index] = math.log(mass)
                else:
                    log_q[entry.index] = (row.log_mass + log_ratio) + entry.log_share
                    mass = math.exp(log_q[entry.index]) if q.size else 0.0
                if q.size:
                    q[entry.index] = mass


@step
def _write_policy(flow: Flow, row_of: Array, policy: Array) -> None:
    """`policy` is flat. States that are cut off play uniformly."""
    (horizon, width, actions), stored = row_of.shape, flat_from(row_of, (0,))
    for number in range(horizon * width):
        state, offered = flow.states[number], 0
        for row in owned(flow.rows, state):
            policy[row.index] = row.flow / state.outflow
        if state.first == state.last:
            for a in range(actions):
                offered += stored[number * actions + a] >= 0
            for a in range(actions):
                policy[number * actions + a] = (stored[number * actions + a] >= 0) / max(offered, 1)


@solver_entry_point
def project(
    members: Members,
    objectives: Objectives,
    guesses: Guesses,
    answers: Answers,
    queue: Array,
    workspace: Workspace,
) -> int:
    """Solve the members that this thread takes from the `queue`, and return how many failed.

    A centre, a guess and an answer may be one array.
    """
    pattern, lower, upper, start, _, slack = members
    cost, per_row, log_center, weights, powers, tolerance, usage, budget = objectives
    log_q, potential, q, policy, report, tally, tape, multipliers = answers
    memory, bounds, tape_bounds, iterate_below = workspace
    row_of, boxed = pattern.row_of, members.boxed != 0
    horizon, width, _ = row_of.shape
    room, system = flow_in(memory, bounds), system_in(memory, bounds)
    algebra = algebra_in(memory, bounds, width)
    stored = section(memory, bounds, STORED_ROWS, STORED, ())
    own_weights = section(memory, bounds, WEIGHTS, np.float64, (powers.size,))
    scratch = (
        section(memory, bounds, BENCH, np.float64, (FIELDS + powers.size, LANES)),
        section(memory, bounds, RAISED, np.float64, (powers.size,)),
        section(memory, bounds, PATH, np.float64, (2,)),
        section(memory, bounds, WIDE, np.float64, (3,)),
    )
    system.header[HORIZON], system.header[WIDTH], system.header[BOXED] = horizon, width, boxed
    system.header[ITERATE_BELOW] = iterate_below

    failures, loaded = 0, (SOLVED, 0, 0, True)
    for turn in range(len(cost)):
        n = next_member(queue, turn)
        if n >= len(cost):
            break
        failures += 1
        low, high = lower[n if len(lower) > 1 else 0], upper[n if len(upper) > 1 else 0]
        source = start[n if len(start) > 1 else 0]
        if boxed:
            loaded = load_box(pattern, low, high, source, slack, room)
        elif turn == 0 or len(lower) > 1 or len(start) > 1:  # a solve keeps a known kernel
            loaded = load_kernel(pattern, low, source, slack, stored, room)
        status, rows, links, stochastic = loaded
        report[n, STATUS], report[n, ITERATIONS] = status, 0
        report[n, RESIDUAL], report[n, FELL_BACK] = math.inf, 0
        if tape.shape[1]:
            system_in(tape[n], tape_bounds).header[ROWS] = 0
        if status != SOLVED:
            continue
        flow = Flow(room.states, room.rows[:rows], room.entries[: links * boxed], *room[3:])
        traits = Traits(horizon, width, boxed, stochastic, *describe(powers, tolerance))
        costs = Costs(cost[n], log_center[n], weights[n if len(weights) > 1 else 0], per_row != 0)
        own_system = NewtonSystem(system.header, system.nodes, system.lines[:rows], *system[3:])
        given = (usage[n % len(usage)], budget[n % len(budget)], multipliers[n])
        border = border_in(memory, bounds, given, links if boxed else rows, flow.states.size)
        solver = by_reference(
            LayeredSolver(
                traits, costs, powers, own_weights, flow, own_system, algebra, border, *scratch
            )
        )
        cost_range = load_costs(solver)
        if cost_range == math.inf:
            report[n, STATUS] = INVALID
            continue
        finish_rows(traits, flow.rows, flow.entries)
        if budget.size:
            load_border(solver)
        guess = guesses.log_q[n]
        warm = guess.size > 0 and load_guess(traits, flow.rows, flow.entries, guess)
        solved, steps, report[n, RESIDUAL], fell_back = solve(
            solver, warm, guesses.potential[n], cost_range
        )
        report[n, ITERATIONS], report[n, FELL_BACK] = steps, fell_back
        if not solved:
            report[n, STATUS] = NOT_CONVERGED
            continue
        failures -= 1
        _write_solution(traits, flow, log_q[n], q[n])
        if potential.shape[1]:
            write_potentials(traits, flow, potential[n])
        if tally.shape[1]:
            tally[n, 0] += 1
            tally[n, 1] += steps
            tally[n, 2] += fell_back
        if policy.shape[1]:
            _write_policy(flow, row_of, policy[n])
        if tape.shape[1]:
            record_tape(solver, links, q[n], log_q[n], tape_in(tape[n], tape_bounds, system))
    return failures
