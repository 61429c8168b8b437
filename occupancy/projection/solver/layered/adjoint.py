"""The backward pass's linear problem, and the tape that records it at a solution.

It asks how q would move if the incoming gradient were a reward. That movement, `shift`, is minus
the gradient in the cost, and every other gradient is the shift times a slope. A slope may be 1e25
where the shift is 1e-25, so each shift must be accurate on its own, and those that cancel must
cancel exactly. They are therefore not read off the adjoint potentials. They are played forward:
each point but the main one of its state or row gets its shift, and the main one gets what is left,
in triple precision.
"""

from typing import NamedTuple

from occupancy._base.jit import YES, Array, inlined, step
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy._graph.links_jit import gather, scatter
from occupancy.projection.solver.constants import ADJOINT_TOLERANCE, FREE, LEAST_NORM
from occupancy.projection.solver.layered.linear import iterates, solve_linear
from occupancy.projection.solver.layered.records import (
    BOXED,
    DIVIDED,
    HORIZON,
    ROWS,
    WIDTH,
    LayeredSolver,
    LinearMemory,
    Tape,
)
from occupancy.projection.solver.layered.rows import linearise, split_mass
from occupancy.projection.solver.layered.start import write_potentials
from occupancy.projection.solver.layered.sweeps import carry, evaluate
from occupancy.projection.solver.layered.system import FOR_TAPE, linearise_flow
from occupancy.projection.solver.terms_jit import price_at


@step
def _note_entries(solver: LayeredSolver, q: Array, log_q: Array, tape: Tape) -> None:
    """Linearise each row of a box anew, with an entry set free in one that sits at a vertex."""
    traits, weights, powers = solver.traits, solver.weights, solver.powers
    for row in solver.flow.rows:
        entries = owned(solver.flow.entries, row)
        if not row.pinned and row.free_share == 0.0:
            split_mass(traits, row, entries, weights, powers)
        if not (row.pinned and traits.barrier):
            linearise(traits, row, entries, weights, powers)
        for entry in entries:
            note = tape.entry_notes[entry.slot]
            note.index, note.side = entry.index, entry.side
            note.q, note.log_q = q[entry.index], log_q[entry.index]
            note.share, note.compliance, note.force = entry.share, entry.compliance, entry.price
            if entry.side != FREE and not traits.barrier:  # whose price and stiffness are equal
                price, stiffness = price_at(weights[entry.slot], powers, note.log_q)
                note.force += stiffness - price


@on_demand
def record_tape(solver: LayeredSolver, links: int, q: Array, log_q: Array, tape: Tape) -> None:
    traits, flow, system = solver.traits, solver.flow, tape.system
    if traits.boxed:
        _note_entries(solver, q, log_q, tape)
    for field in range(system.header.size):
        system.header[field] = solver.system.header[field]
    for link in range(links):
        system.successor[link] = flow.successor[link]
    for link in range(0 if traits.boxed else links):
        system.response[link] = flow.share[link]
    linearise_flow(solver, 0.0, FOR_TAPE, system)
    system.header[ROWS] = flow.rows.size
    for row in flow.rows:
        note = tape.row_notes[row.slot]
        note.full, note.softness = row.full, 1.0 / row.stiffness
        if not traits.boxed:
            note.mass, note.log_mass = q[row.index], log_q[row.index]
    write_potentials(traits, flow, tape.potential)


class Seeds(NamedTuple):
    """The incoming gradient in ln q."""

    of_rows: Array  # in each row's ln mass, times its softness
    of_entries: Array  # empty for a known kernel


@inlined
def _incoming(of_q: Array, of_log_q: Array, index: int, q: float) -> float:
    seed = of_log_q[index] if of_log_q.size else 0.0
    return seed + q * of_q[index] if of_q.size and q > 0.0 else seed


@step
def load_seeds(tape: Tape, of_q: Array, of_log_q: Array, seeds: Seeds) -> float:
    """Returns the sum of their sizes."""
    system, size = tape.system, 0.0
    for slot, line in enumerate(system.lines):
        note, summed = tape.row_notes[slot], 0.0
        if not system.header[BOXED]:
            summed = _incoming(of_q, of_log_q, line.index, note.mass)
            size += abs(summed)
        total = free_share = 0.0
        for link in range(line.first, line.last if system.header[BOXED] else line.first):
            entry = tape.entry_notes[link]
            seeds.of_entries[link] = seed = _incoming(of_q, of_log_q, entry.index, entry.q)
            size += abs(seed)
            if entry.compliance > 0.0:
                free_share += entry.share
                total += entry.share * entry.compliance
            else:
                summed += seed
        for link in range(line.first, line.last if total > 0.0 else line.first):
            gain = tape.entry_notes[link].compliance * (free_share / total)
            summed += gain * seeds.of_entries[link]
        seeds.of_rows[slot] = note.softness * summed
    return size


@step
def _imbalance(tape: Tape, seeds: Seeds, sizes: bool, result: Array) -> None:
    """What the seeds would do to each state's balance, or the summed sizes of those terms."""
    system, width = tape.system, tape.system.header[WIDTH]
    result[:] = 0.0
    for number in range(system.header[HORIZON] * width):
        node, ahead = system.nodes[number], onward(result, (number // width + 1) * width)
        for slot in range(node.first, node.last):
            line, wanted = system.lines[slot], seeds.of_rows[slot]
            result[number] += abs(wanted) if sizes else -wanted
            amount = abs(wanted) if sizes else wanted
            scatter(line, system.successor, system.response, line.first, amount, ahead)
            total = 0.0
            for link in range(line.first, line.last if system.header[BOXED] else line.first):
                traded = tape.entry_notes[link].compliance * seeds.of_entries[link]
                ahead[system.successor[link]] += abs(traded) if sizes else traded
                total += abs(traded) if sizes else -traded
            if total != 0.0:
                scatter(line, system.successor, system.soft, line.first, total, ahead)
    result[system.header[HORIZON] * width :] = 0.0


@step
def _choose_norms(tape: Tape, seeds: Seeds, algebra: LinearMemory, norms: Array) -> None:
    """Measure each state's error against the flows that seeds of this size could cause in it."""
    system = tape.system
    _imbalance(tape, seeds, True, norms)
    evaluate(system, algebra, YES, norms, norms, norms[:0])
    for number, node in enumerate(system.nodes):
        norms[number] *= node.diagonal
    carry(system, algebra, YES, norms, norms[:0], norms[:0])
    largest = LEAST_NORM
    for norm in norms:
        largest = max(largest, norm)
    for number, node in enumerate(system.nodes):  # another start may be cut off from every seed
        node.norm = max(norms[number], LEAST_NORM) if norms[number] > 0.0 else largest


@step
def solve_adjoint(tape: Tape, seeds: Seeds, algebra: LinearMemory, adjoint: Array) -> int:
    """Find the potentials, times their states' units, that keep the shifts in balance."""
    if iterates(tape.system):
        _choose_norms(tape, seeds, algebra, adjoint)
    _imbalance(tape, seeds, False, algebra.right_side)
    return solve_linear(tape.system, algebra, True, ADJOINT_TOLERANCE, 0.0, adjoint)


@inlined
def wanted_shift(tape: Tape, seeds: Seeds, slot: int, ahead: Array) -> tuple[float, float]:
    """A row's shift were its state's potential 0, and the size of the terms that make it."""
    system, line = tape.system, tape.system.lines[slot]
    weights = system.arrival if system.header[DIVIDED] else system.response
    future = line.curvature * gather(line, system.successor, weights, line.place, ahead)
    return seeds.of_rows[slot] - future, abs(seeds.of_rows[slot]) + abs(future)
