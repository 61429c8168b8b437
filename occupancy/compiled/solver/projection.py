"""The compiled projection: load, solve and write out each member of a batch."""

import math

import numpy as np

from occupancy.compiled.jit import solver_entry_point, step
from occupancy.compiled.lanes import LANES
from occupancy.compiled.queue import next_member
from occupancy.compiled.solver.barrier import FIELDS
from occupancy.compiled.solver.load import load_box, load_kernel
from occupancy.compiled.solver.objective import describe, finish_rows, load_costs, load_guess
from occupancy.compiled.solver.path import solve
from occupancy.compiled.solver.rows import log_mass_of
from occupancy.compiled.solver.tape import record_tape
from occupancy.compiled.solver.workspace import (
    BENCH,
    PATH,
    RAISED,
    STORED_ROWS,
    WEIGHTS,
    WIDE,
    algebra_in,
    flow_in,
    system_in,
    tape_in,
)
from occupancy.compiled.views import flat_from, owned, section
from occupancy.structure.constants import (
    FELL_BACK,
    INVALID,
    ITERATIONS,
    NOT_CONVERGED,
    RESIDUAL,
    SOLVED,
    STATUS,
)
from occupancy.structure.records import (
    BOXED,
    HORIZON,
    ITERATE_BELOW,
    ROWS,
    STORED,
    WIDTH,
    Array,
    Costs,
    Flow,
    Pattern,
    Solver,
    System,
    Traits,
)


@step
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
    row_of: Array,
    starts: Array,
    successors: Array,
    widths: Array,
    stride: int,
    lower: Array,
    upper: Array,
    start: Array,
    boxed: bool,
    slack: float,
    cost: Array,
    per_row: bool,
    log_center: Array,
    log_guess: Array,
    weights: Array,
    powers: Array,
    tolerance: float,
    queue: Array,
    log_q: Array,
    q: Array,
    policy: Array,
    report: Array,
    tally: Array,
    tape: Array,
    tape_bounds: Array,
    memory: Array,
    bounds: Array,
    iterate_below: int,
) -> int:
    """Solve the members that this thread takes from the `queue`, and return how many failed.

    The first five arguments are a `Pattern`, and the last three a set-up. A table's first axis is
    the member, though all may share their `lower`, `upper`, `start` and `weights`. An array with
    no columns is absent. `cost` is for each pair if `per_row`, and `tally` adds up solves, steps
    and fallbacks. `log_center`, `log_guess` and `log_q` may be one array. A tape needs `q`. For a
    member that fails, only the report and an empty tape are written.
    """
    pattern = Pattern(row_of, starts, successors, widths, stride, 0)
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
        costs = Costs(cost[n], log_center[n], weights[n if len(weights) > 1 else 0], per_row)
        own_system = System(system.header, system.nodes, system.lines[:rows], *system[3:])
        solver = Solver(traits, costs, powers, own_weights, flow, own_system, algebra, *scratch)
        cost_range = load_costs(solver)
        if cost_range == math.inf:
            report[n, STATUS] = INVALID
            continue
        finish_rows(traits, flow.rows, flow.entries)
        guess = log_guess[n]
        warm = guess.size > 0 and load_guess(traits, flow.rows, flow.entries, guess)
        solved, steps, report[n, RESIDUAL], fell_back = solve(solver, warm, cost_range)
        report[n, ITERATIONS], report[n, FELL_BACK] = steps, fell_back
        if not solved:
            report[n, STATUS] = NOT_CONVERGED
            continue
        failures -= 1
        _write_solution(traits, flow, log_q[n], q[n])
        if tally.shape[1]:
            tally[n, 0] += 1
            tally[n, 1] += steps
            tally[n, 2] += fell_back
        if policy.shape[1]:
            _write_policy(flow, row_of, policy[n])
        if tape.shape[1]:
            record_tape(solver, links, q[n], log_q[n], tape_in(tape[n], tape_bounds, system))
    return failures
