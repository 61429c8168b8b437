"""The Newton system in the potentials, as a sparse description that both linear solvers read.

A row of mass x and stiffness k adds (x / k) (e - r)(e - r)' to the dual's curvature, where e picks
its state and r is its `response`: how a change of its mass is shared among its successors. In a box
it also adds diag(d) - d d' / sum(d), for the mass that its free entries trade. `soft` holds
d / sum(d).

Each equation is divided by its state's mass, which keeps every coefficient in range when masses
underflow. So the system is not symmetric: `arrival` is x r, and `sideways` is d, in the successor's
unit. A known kernel whose masses are all in range is left undivided. Its responses then serve as
arrivals too, and nothing is stored for each link of each layer.
"""

import math
from typing import NamedTuple

import numpy as np

from occupancy._base.jit import Array, inlined
from occupancy._base.on_demand import on_demand
from occupancy._base.references import by_reference
from occupancy._base.views import onward, owned
from occupancy.projection.solver.constants import FREE, LEAST_UNDIVIDED_MASS, MAX_SHORTAGE
from occupancy.projection.solver.layered.flows import scaled_arrival, secant_of
from occupancy.projection.solver.layered.records import (
    DIVIDED,
    HORIZON,
    WIDTH,
    Flow,
    LayeredSolver,
    NewtonSystem,
    Traits,
)
from occupancy.projection.solver.layered.sweeps import in_pieces

FOR_STEP, FOR_BORDER, FOR_TAPE = range(3)


@inlined
def _mass(state: Array) -> float:
    return max(state.inflow, state.outflow)


@inlined
def _damping_compliance(traits: Traits, row: Array, entry: Array, target: Array) -> float:
    """The Hessian does not see that an entry at a bound, or a tiny one, is about to take much mass.

    Like a primal-dual method, credit each entry with the mass that its successor lacks.
    """
    shortage = min(max(target.outflow / target.inflow, 1.0), MAX_SHORTAGE)
    softness = row.mass * entry.share / entry.weight if traits.barrier else entry.softness
    return softness * shortage * abs(target.outflow - target.inflow) / _mass(target)


@inlined
def _linearise_entries(
    traits: Traits,
    states: Array,
    row: Array,
    entries: Array,
    system: NewtonSystem,
    units: Array,
    secant: float,
    damping: float,
) -> None:
    inverse = 1.0 / row.compliance if row.compliance > 0.0 else 0.0
    spread, total = row.free_share * inverse, 0.0
    for link in range(row.first, row.last):
        entry = entries[link]
        gain = 1.0 * (entry.side != FREE) + entry.compliance * spread
        arriving = entry.flow * units[entry.target]
        compliance = entry.compliance * states[entry.target].intake
        if damping > 0.0:
            compliance += damping * _damping_compliance(traits, row, entry, states[entry.target])
        system.response[link], system.arrival[link] = entry.share * gain, arriving * gain
        system.sideways[link] = secant * arriving * compliance
        system.soft[link] = entry.share * compliance
        total += entry.share * compliance
    inverse = 1.0 / total
    for link in range(row.first, row.last if inverse < math.inf else row.first):
        system.soft[link] *= inverse


@inlined
def _is_twin(flow: Flow, row: Array, line: Array) -> bool:
    """Whether both lead to one and the same successor."""
    is_single = (row.first + 1 == row.last) & (line.first + 1 == line.last)
    return is_single and flow.successor[row.first] == flow.successor[line.first]


@on_demand
def weigh_arrivals(system: NewtonSystem) -> bool:
    """A known kernel's arrivals, from the ln masses in `expected`. False if there is no room."""
    width, place = system.header[WIDTH], 0
    for number in range(system.header[HORIZON] * width):
        node, ahead = system.nodes[number], onward(system.nodes, (number // width + 1) * width)
        for line in owned(system.lines, node):
            if place + (line.last - line.first) > system.arrival.size:
                return False
            line.place = place
            for link in range(line.first, line.last):
                log_unit = ahead[system.successor[link]].log_unit
                system.arrival[place] = scaled_arrival(
                    line.expected, system.response[link], log_unit
                )
                place += 1
    return True


class LineJob(NamedTuple):
    solver: LayeredSolver
    system: NewtonSystem
    damping: float
    merges: bool  # a state's rows share a line if they act alike


@on_demand
def _write_lines(job: LineJob, first: int, last: int, piece: int) -> float:
    """Of these states. Returns the number of the next line."""
    traits, flow, units = job.solver.traits, job.solver.flow, job.solver.algebra.right_side
    system, merges, states = job.system, job.merges, flow.states
    count, inner = np.int64(states[first].first), (traits.horizon - 1) * traits.width
    divided = system.header[DIVIDED] != 0
    for number in range(first, last):
        state, node, is_last = states[number], system.nodes[number], merges and number >= inner
        node.first = node.last = count
        if state.first == state.last:
            continue
        diagonal, factor = 0.0, state.secant * units[number]
        for row in owned(flow.rows, state):
            softness = 1.0 / row.stiffness
            policy, curvature = factor * row.flow * softness, state.secant * softness
            diagonal += policy
            if merges and count > node.first:
                line = system.lines[count - 1]
                if is_last or _is_twin(flow, row, line):
                    entry = flow.entries[row.first]
                    arrival = line.curvature * system.arrival[line.first]
                    system.arrival[line.first] = arrival + curvature * (
                        entry.flow * units[entry.target]
                    )
                    line.policy, line.curvature = line.policy + policy, 1.0
                    continue
            line, count = system.lines[count], count + 1
            line.first, line.last = row.first, row.last
            line.place, line.index = row.first, row.index
            line.policy, line.curvature = policy, curvature if divided else policy
            if traits.boxed and not is_last:  # where an episode ends has no potential
                extra = 0.0 if row.pinned else job.damping
                _linearise_entries(
                    traits, states, row, flow.entries, system, units, state.secant, extra
                )
            elif divided and not traits.boxed:
                line.expected = math.log(row.mass) if traits.barrier else row.log_mass
        node.last, node.diagonal, inverse = count, diagonal, 1.0 / diagonal
        for line in owned(system.lines, node):
            line.policy *= inverse
    return float(count)


@on_demand
def linearise_flow(
    solver: LayeredSolver, damping: float, purpose: int, system: NewtonSystem
) -> bool:
    """Describe the system at the point that was last balanced. False if there is no room.

    The right side gets the factor on each state's flows. Only a tape needs a line for each row of
    a box, and the last layer's entries.
    """
    traits, states, units = solver.traits, solver.flow.states, solver.algebra.right_side
    divided = traits.boxed
    for state in states[: 0 if divided else states.size]:
        if state.first < state.last:
            divided |= state.log_scale != 0.0 or _mass(state) < LEAST_UNDIVIDED_MASS
    system.header[DIVIDED] = divided
    for number, state in enumerate(states):
        node, units[number] = system.nodes[number], 0.0
        node.diagonal = node.norm = state.intake = 1.0
        if state.first < state.last:
            units[number] = 1.0 / _mass(state) if divided else 1.0
            node.norm = _mass(state) * units[number] * traits.tolerance
            if number < traits.width or not traits.boxed:  # a box needs it at the start alone
                node.log_unit = state.log_scale + math.log(_mass(state)) if divided else 0.0
            if traits.boxed and purpose == FOR_STEP and state.inflow > state.outflow:
                kept = max(state.outflow / state.inflow, 1.0 / MAX_SHORTAGE)
                state.intake = secant_of(kept, traits.steepness)

    job = by_reference(LineJob(solver, system, damping, traits.boxed and purpose != FOR_TAPE))
    inner, count = traits.horizon * traits.width, solver.flow.rows.size
    if job.merges:
        count = int(_write_lines(job, 0, inner, 0))
    else:
        in_pieces(solver.algebra, _write_lines, job, 0, inner)
    for node in system.nodes[inner:]:
        node.first = node.last = count
    return traits.boxed or not divided or weigh_arrivals(system)
