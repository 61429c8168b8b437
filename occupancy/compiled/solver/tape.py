"""Record the linearisation at a solution, for the backward pass."""

from occupancy.compiled.jit import YES, step
from occupancy.compiled.solver.regularizer import price_at
from occupancy.compiled.solver.shares import linearise, split_mass
from occupancy.compiled.solver.system import linearise_flow
from occupancy.compiled.views import owned
from occupancy.structure.constants import FREE
from occupancy.structure.records import ROWS, Array, Solver, Tape


@step
def _note_entries(solver: Solver, q: Array, log_q: Array, tape: Tape) -> None:
    """Linearise each row of a box anew, with an entry set free in one that sits at a vertex."""
    problem, weights, powers = solver.problem, solver.weights, solver.powers
    for row in solver.flow.rows:
        entries = owned(solver.flow.entries, row)
        if not row.pinned and row.free_share == 0.0:
            split_mass(problem, row, entries, weights, powers)
        if not (row.pinned and problem.barrier):
            linearise(problem, row, entries, weights, powers)
        for entry in entries:
            note = tape.entry_notes[entry.slot]
            note.index, note.side = entry.index, entry.side
            note.q, note.log_q = q[entry.index], log_q[entry.index]
            note.share, note.compliance, note.force = entry.share, entry.compliance, entry.price
            if entry.side != FREE and not problem.barrier:  # whose price and stiffness are equal
                price, stiffness = price_at(weights[entry.slot], powers, note.log_q)
                note.force += stiffness - price


@step
def record_tape(solver: Solver, links: int, q: Array, log_q: Array, tape: Tape) -> None:
    problem, flow, system = solver.problem, solver.flow, tape.system
    if problem.boxed:
        _note_entries(solver, q, log_q, tape)
    for field in range(system.header.size):
        system.header[field] = solver.system.header[field]
    for link in range(links):
        system.successor[link] = flow.successor[link]
    for link in range(0 if problem.boxed else links):
        system.response[link] = flow.share[link]
    linearise_flow(problem, flow, 0.0, YES, system, solver.algebra.right_side)
    system.header[ROWS] = flow.rows.size
    for row in flow.rows:
        note = tape.row_notes[row.slot]
        note.full, note.softness = row.full, 1.0 / row.stiffness
        if not problem.boxed:
            note.mass, note.log_mass = q[row.index], log_q[row.index]

    taken, width = 0.0, problem.width  # out of this layer's potentials, and those after it
    for layer in range(problem.horizon, -1, -1):
        taken += flow.states[layer * width].rebate + flow.states[layer * width].offset
        for number in range(layer * width, (layer + 1) * width):
            tape.potential[number] = flow.potential[number] + taken
