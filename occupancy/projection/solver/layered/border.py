"""The constraints G q <= budget, as a border of the Newton system.

Each constraint that may bind costs one more solve with the flows' matrix H. That gives its *reduced
prices* G - A' H^-1 A D G', whose products under D are the multipliers' matrix S. The step of the
multipliers then joins that of the potentials, and one line search tests both.

Vectors over the points are indexed by their slots.
"""

import math

from occupancy._base.jit import Array, inlined, step
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy._graph.links_jit import gather
from occupancy.projection.solver.constants import BUDGET_TOLERANCE, FREE, STAGE_TOLERANCE
from occupancy.projection.solver.layered.flows import scaled_arrival
from occupancy.projection.solver.layered.linear import solve_again
from occupancy.projection.solver.layered.records import DIVIDED, LayeredSolver
from occupancy.projection.solver.layered.rows import log_mass_of
from occupancy.projection.solver.relax_jit import relax

# The rows of `Border.points`, before those of G and of the reduced prices.
# PUSH is the step's change of the prices, and CHARGE the size of the terms of G' multipliers.
PUSH, CHARGE, _COST, _MASS, _RATIO, _CHANGE, POINT_ROWS = range(7)
# The last rows of `Border.small`, after S.
_EXCESS, _SIDE, _FLOOR, STEP = range(-4, 0)
SMALL_ROWS = 4
_LARGEST_RISE = 0.9  # of a price's way to 0
_FORCING = 1e-3
_STAGE_ERROR = 0.02  # a stage of the central path only has to point to the next


@inlined
def _points(solver: LayeredSolver) -> int:
    return solver.flow.entries.size if solver.traits.boxed else solver.flow.rows.size


@on_demand
def load_border(solver: LayeredSolver) -> None:
    """After the costs."""
    border, flow = solver.border, solver.flow
    for slot in range(_points(solver)):
        if solver.traits.boxed:
            index, cost = flow.entries[slot].index, flow.entries[slot].cost
        else:
            index, cost = flow.rows[slot].index, flow.rows[slot].cost
        border.points[_COST, slot] = cost
        for k in range(border.budget.size):
            border.points[POINT_ROWS + k, slot] = border.usage[k, index]


@on_demand
def violation(solver: LayeredSolver, length: float) -> tuple[float, float]:
    """After a step of this length: the worst relative error, in units of what is allowed, and the
    constraints' part of the dual's derivative along the step."""
    traits, flow, border = solver.traits, solver.flow, solver.border
    mass, ratio, small = border.points[_MASS], border.points[_RATIO], border.small
    for state in flow.states:
        for row in owned(flow.rows, state):
            own = row.mass if traits.barrier else math.exp(row.log_mass)
            if not traits.boxed:
                mass[row.slot], ratio[row.slot] = own, state.ratio
                continue
            for entry in owned(flow.entries, row):
                mass[entry.slot], ratio[entry.slot] = own * entry.share, state.ratio
    allowed = _STAGE_ERROR if traits.tolerance == STAGE_TOLERANCE else 0.5 * BUDGET_TOLERANCE
    worst = slope = 0.0
    for k in range(border.budget.size):
        excess = played = -border.budget[k]
        gross = 1e-300
        for slot in range(_points(solver)):
            used = mass[slot] * border.points[POINT_ROWS + k, slot]
            excess, played, gross = excess + used, played + used * ratio[slot], gross + abs(used)
        binds = border.multipliers[k] + length * small[STEP, k] > 0.0
        error = (abs(played) if binds else played) / (allowed * gross)
        worst = max(worst, error) if error < math.inf else math.inf
        small[_EXCESS, k], slope = excess, slope + excess * small[STEP, k]
    return worst, slope


@step
def _respond(solver: LayeredSolver, potentials: Array, prices: Array, change: Array) -> None:
    """Add the potentials to the prices, and find the change of ln q that the system predicts."""
    traits, flow, width = solver.traits, solver.flow, solver.traits.width
    for number in range(traits.horizon * width):
        state, ahead = flow.states[number], onward(potentials, (number // width + 1) * width)
        for row in owned(flow.rows, state):
            if not traits.boxed:
                expected = gather(row, flow.successor, flow.share, row.first, ahead)
                prices[row.slot] += expected - potentials[number]
                change[row.slot] = -state.secant * prices[row.slot] / row.stiffness
                continue
            held = soft = 0.0
            for entry in owned(flow.entries, row):
                prices[entry.slot] += potentials[entry.target] - potentials[number]
                held += entry.share * prices[entry.slot] * (entry.side != FREE)
                soft += entry.share * prices[entry.slot] * entry.compliance
            inverse = 1.0 / row.compliance if row.compliance > 0.0 else 0.0
            growth = -(held + row.free_share * soft * inverse) / row.stiffness
            for entry in owned(flow.entries, row):
                traded = (row.free_share * growth + soft) * inverse - prices[entry.slot]
                own = entry.compliance * traded if entry.side == FREE else growth
                change[entry.slot] = state.secant * own


@step
def _imbalance(solver: LayeredSolver, change: Array, side: Array) -> None:
    """What a change of ln q does to each state's equation."""
    flow, width, states = solver.flow, solver.traits.width, solver.flow.states
    side.fill(0.0)
    for number in range(solver.traits.horizon * width):
        state, first = states[number], (number // width + 1) * width
        for row in owned(flow.rows, state):
            for link in range(row.first, row.last):
                target = first + flow.successor[link]
                if solver.traits.boxed:
                    side[number] -= row.flow * flow.entries[link].share * change[link]
                    side[target] += flow.entries[link].flow * change[link]
                    continue
                sent, unit = row.flow * flow.share[link], states[target].log_scale
                if unit != 0.0 or state.log_scale != 0.0:
                    sent = scaled_arrival(log_mass_of(solver.traits, row), flow.share[link], unit)
                side[target] += sent * change[row.slot]
            side[number] -= 0.0 if solver.traits.boxed else row.flow * change[row.slot]
    for number, state in enumerate(states):
        if state.first == state.last:
            side[number] = 0.0
        elif solver.system.header[DIVIDED]:
            side[number] /= max(state.inflow, state.outflow)


@step
def _product(solver: LayeredSolver, prices: Array) -> float:
    """Of prices with the last change of q."""
    points, total = solver.border.points, 0.0
    for slot in range(_points(solver)):
        total += prices[slot] * points[_MASS, slot] * points[_CHANGE, slot]
    return total


@step
def _combine(result: Array, kept: float, factor: float, vector: Array) -> None:
    for i in range(result.size):
        result[i] = (result[i] if kept else 0.0) + factor * vector[i]


@on_demand
def hold_multipliers(solver: LayeredSolver) -> None:
    solver.border.small[STEP].fill(0.0)
    solver.border.points[PUSH].fill(0.0)


@on_demand
def step_multipliers(solver: LayeredSolver, how: int, forcing: float) -> float:
    """Add their step to that of the potentials. Returns its part of the slope."""
    border, direction, count = solver.border, solver.flow.step, solver.border.budget.size
    points, small, potentials = border.points, border.small, border.potentials
    push, change, reduced = points[PUSH], points[_CHANGE], onward(points, POINT_ROWS + count)
    _respond(solver, direction, push, change)
    for k in range(count):
        small[_SIDE, k] = small[_EXCESS, k] + _product(solver, points[POINT_ROWS + k])
        small[_FLOOR, k] = -border.multipliers[k]
    for k in range(count):
        may_bind = small[_SIDE, k] > 0.0 or small[_FLOOR, k] < 0.0
        potentials[k].fill(0.0)
        _combine(reduced[k], 0.0, 1.0 * may_bind, points[POINT_ROWS + k])
        _respond(solver, potentials[k], reduced[k], change)
        plain = -_product(solver, reduced[k])
        if may_bind:
            _imbalance(solver, change, solver.algebra.right_side)
            solve_again(solver.system, solver.algebra, how, min(forcing, _FORCING), potentials[k])
            _respond(solver, potentials[k], reduced[k], change)
        for j in range(k + 1):
            small[k, j] = small[j, k] = -_product(solver, reduced[j])
        small[k, k] += 1e-13 * plain + 1e-200  # no policy may be able to change its use
    relax(small)

    push.fill(0.0)
    potentials[count].fill(0.0)
    for k in range(count):
        _combine(push, 1.0, small[STEP, k], reduced[k])
    _respond(solver, potentials[count], push, change)
    span, slope = 1.0, 0.0
    for slot in range(_points(solver)):  # as in the simplex method, stop where a light row matters
        room = 1.0 - math.log(max(points[_MASS, slot], 1e-300))
        span = max(span, change[slot] * max(solver.traits.steepness / _LARGEST_RISE, 1.0 / room))
    push.fill(0.0)
    for k in range(count):
        small[STEP, k] /= span
        slope += small[STEP, k] * small[_EXCESS, k]
        _combine(push, 1.0, small[STEP, k], points[POINT_ROWS + k])
        _combine(direction, 1.0, small[STEP, k], potentials[k])
    return slope


@on_demand
def take_step(solver: LayeredSolver, length: float) -> None:
    """Its rounding counts as a potential's does. The costs are for the next start."""
    border, flow, boxed = solver.border, solver.flow, solver.traits.boxed
    points, steps, multipliers = border.points, border.small[STEP], border.multipliers
    for k in range(steps.size):
        multipliers[k] = max(multipliers[k] + length * steps[k], 0.0)
    for state in flow.states:
        largest = 0.0
        for row in owned(flow.rows, state):
            first = row.first if boxed else row.slot
            for slot in range(first, row.last if boxed else first + 1):
                cost, charge, moved = points[_COST, slot], 0.0, 0.0
                for k in range(steps.size):
                    usage = points[POINT_ROWS + k, slot]
                    cost += multipliers[k] * usage
                    charge += multipliers[k] * abs(usage)
                    moved += abs(steps[k] * usage)
                points[CHARGE, slot], largest = charge, max(largest, moved)
                if boxed:
                    flow.entries[slot].cost = cost
                else:
                    row.cost = cost
        state.path_length += length * largest


@inlined
def forget_multipliers(solver: LayeredSolver) -> None:
    solver.border.multipliers.fill(0.0)
    hold_multipliers(solver)
    take_step(solver, 0.0)
