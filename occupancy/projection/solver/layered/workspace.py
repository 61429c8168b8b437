"""The solver's memory: one block of floats, laid out once for a pattern and cut up at each call.

Pages that are never written cost nothing, so the block also has room for what is rarely needed.
"""

from typing import NamedTuple

import numpy as np

from occupancy._base.crew_jit import BOARD_SIZE, MOST_PIECES
from occupancy._base.jit import Array, inlined
from occupancy._base.lanes import LANES
from occupancy._base.views import section
from occupancy.projection.solver.layered.barrier import FIELDS
from occupancy.projection.solver.layered.border import POINT_ROWS, SMALL_ROWS
from occupancy.projection.solver.layered.records import (
    ENTRY,
    ENTRY_NOTE,
    HEADER_SIZE,
    KRYLOV_VECTORS,
    LINE,
    NODE,
    ROW,
    ROW_NOTE,
    STATE,
    STORED,
    Border,
    Flow,
    LinearMemory,
    NewtonSystem,
    Tape,
)


class Sizes(NamedTuple):
    """The most that a member can need."""

    pair_shape: tuple[int, int, int]
    boxed: bool
    stored: int  # rows of a known kernel
    links: int  # of a box in all layers; of a known kernel, each once
    arrivals: int  # the links of a known kernel in all layers
    terms: int
    constraints: int
    blocks: bool  # whether there is room for each linear solver
    iteration: bool


# Both a workspace and a tape begin with the sections of a system.
_HEADER, _NODES, _LINES, _SUCCESSOR, _RESPONSE, _ARRIVAL, _SIDEWAYS, _SOFT, _POTENTIAL = range(9)
_ROW_NOTES, _ENTRY_NOTES = range(9, 11)
_STATES, _ROWS, _ENTRIES, _STEP, _ARRIVED, STORED_ROWS, WEIGHTS, RAISED, PATH, WIDE = range(9, 19)
BENCH, _BLOCKS, _TERMS, _PARTS, _BASIS, _SMALL, _RIGHT_SIDE = range(19, 26)
_BORDER_POINTS, _BORDER_POTENTIALS, _BORDER_SMALL = range(26, 29)
BOARD, _SPARE = range(29, 31)
_LEAST_PIECE = 1024  # states of a layer


def _words(count: int, record: np.dtype) -> int:
    """Rounded up to whole records that are whole floats too."""
    return (count + count % 2) * record.itemsize // 8


def _system_sections(sizes: Sizes, arrivals: int) -> tuple[list[int], int, int, int]:
    """Their lengths in floats, and the numbers of states, rows and entries."""
    horizon, width, actions = sizes.pair_shape
    states, rows = (horizon + 1) * width, horizon * width * actions
    entries = sizes.links if sizes.boxed else 0
    sections = [HEADER_SIZE, states * NODE.itemsize // 8, _words(rows, LINE)]
    sections += [_words(sizes.links, np.dtype("u4")), sizes.links, entries or arrivals]
    return [*sections, entries, entries, states], states, rows, entries


def pieces_of(width: int) -> int:
    """In which threads may share a loop."""
    return min(max(width // _LEAST_PIECE, 1), MOST_PIECES)


def tape_sections(sizes: Sizes) -> list[int]:
    sections, _, rows, entries = _system_sections(sizes, 0)
    return [*sections, _words(rows, ROW_NOTE), _words(entries, ENTRY_NOTE)]


def workspace_sections(sizes: Sizes) -> list[int]:
    sections, states, rows, entries = _system_sections(sizes, sizes.arrivals)
    horizon, width, actions = sizes.pair_shape
    weights = (entries if sizes.boxed else rows) * sizes.terms
    sections += [states * STATE.itemsize // 8, _words(rows, ROW), _words(entries, ENTRY)]
    sections += [states, 2 * states, _words(sizes.stored, STORED), weights, weights]
    sections += [2 * rows, 3 * (states + actions)]
    sections[WIDE] += -sum(sections) % LANES  # so that no `Lanes` straddle two cache lines
    sections += [(1 + sizes.boxed * width) * (FIELDS + sizes.terms) * LANES]
    padded = sizes.blocks * _padded.py_func(width)  # type: ignore[attr-defined]
    sections += [3 * horizon * (width + width % 2), 4 * width * actions, 2 * horizon]
    sections[-3:] = [padded * height for height in sections[-3:]]
    vectors = sizes.iteration * (KRYLOV_VECTORS + 4)
    basis = vectors * _padded.py_func(states)  # type: ignore[attr-defined]
    sections += [basis, vectors * (KRYLOV_VECTORS + 1), states]
    count = sizes.constraints
    border = [(POINT_ROWS + 2 * count) * (entries or rows), (count + 1) * states]
    sections += [size * (count > 0) for size in (*border, (count + SMALL_ROWS) * count)]
    return [*sections, BOARD_SIZE, 2 * (pieces_of(width) - 1) * width]


@inlined
def _padded(count: int) -> int:
    return -(-count // LANES) * LANES


@inlined
def system_in(memory: Array, bounds: Array) -> NewtonSystem:
    return NewtonSystem(
        section(memory, bounds, _HEADER, np.int64, ()),
        section(memory, bounds, _NODES, NODE, ()),
        section(memory, bounds, _LINES, LINE, ()),
        section(memory, bounds, _SUCCESSOR, np.uint32, ()),
        section(memory, bounds, _RESPONSE, np.float64, ()),
        section(memory, bounds, _ARRIVAL, np.float64, ()),
        section(memory, bounds, _SIDEWAYS, np.float64, ()),
        section(memory, bounds, _SOFT, np.float64, ()),
    )


@inlined
def flow_in(memory: Array, bounds: Array) -> Flow:
    """A known kernel's shares are its responses."""
    return Flow(
        section(memory, bounds, _STATES, STATE, ()),
        section(memory, bounds, _ROWS, ROW, ()),
        section(memory, bounds, _ENTRIES, ENTRY, ()),
        section(memory, bounds, _SUCCESSOR, np.uint32, ()),
        section(memory, bounds, _RESPONSE, np.float64, ()),
        section(memory, bounds, _POTENTIAL, np.float64, ()),
        section(memory, bounds, _STEP, np.float64, ()),
        section(memory, bounds, _ARRIVED, np.float64, (2,)),
    )


@inlined
def algebra_in(memory: Array, bounds: Array, width: int) -> LinearMemory:
    right_side = section(memory, bounds, _RIGHT_SIDE, np.float64, ())
    layers, padded = right_side.size // width - 1, _padded(width)
    terms = max((bounds[_TERMS + 1] - bounds[_TERMS]) // (2 * padded), 1)
    return LinearMemory(
        section(memory, bounds, _BLOCKS, np.float64, (layers, width + width % 2, padded)),
        section(memory, bounds, _TERMS, np.float64, (terms, padded)),
        section(memory, bounds, _PARTS, np.float64, (padded,)),
        section(memory, bounds, _BASIS, np.float64, (_padded(right_side.size),)),
        section(memory, bounds, _SMALL, np.float64, (KRYLOV_VECTORS + 1,)),
        right_side,
        section(memory, bounds, BOARD, np.int64, ()),
        section(memory, bounds, _SPARE, np.float64, (width,)),
    )


@inlined
def border_in(memory: Array, bounds: Array, given: Array, points: int, states: int) -> Border:
    """`given` holds the first three fields."""
    return Border(
        given[0],
        given[1],
        given[2],
        section(memory, bounds, _BORDER_POINTS, np.float64, (max(points, 1),)),
        section(memory, bounds, _BORDER_POTENTIALS, np.float64, (states,)),
        section(memory, bounds, _BORDER_SMALL, np.float64, (max(given[1].size, 1),)),
    )


@inlined
def tape_in(memory: Array, bounds: Array, workspace: NewtonSystem) -> Tape:
    """A known kernel's arrivals can be large, and quickly made: they stay in the workspace."""
    system = system_in(memory, bounds)
    arrival = system.arrival if system.soft.size else workspace.arrival
    return Tape(
        NewtonSystem(*system[:5], arrival, *system[6:]),
        section(memory, bounds, _ROW_NOTES, ROW_NOTE, ()),
        section(memory, bounds, _ENTRY_NOTES, ENTRY_NOTE, ()),
        section(memory, bounds, _POTENTIAL, np.float64, ()),
    )
