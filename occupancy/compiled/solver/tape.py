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


@step
def record_tape(solver: Solver, links: int, q: Array, log_q: Array, tape: Tape) -> None:
    traits, flow, system = solver.traits, solver.flow, tape.system
    if traits.boxed:
        _note_entries(solver, q, log_q, tape)
    for field in range(system.header.size):
        system.header[field] = solver.system.header[field]
    for link in range(links):
        system.successor[link] = flow.successor[link]
    for link in range(0 if traits.boxed else links):
        system.response[link] = flow.share[link]
    linearise_flow(traits, flow, 0.0, YES, system, solver.algebra.right_side)
    system.header[ROWS] = flow.rows.size
    for row in flow.rows:
        note = tape.row_notes[row.slot]
        note.full, note.softness = row.full, 1.0 / row.stiffness
        if not traits.boxed:
            note.mass, note.log_mass = q[row.index], log_q[row.index]

    taken, width = 0.0, traits.width  # out of this layer's potentials, and those after it
    for layer in range(traits.horizon, -1, -1):
        taken += flow.states[layer * width].rebate + flow.states[layer * width].offset
        for number in range(layer * width, (layer + 1) * width):
            tape.potential[number] = flow.potential[number] + taken
