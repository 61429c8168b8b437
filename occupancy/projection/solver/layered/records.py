"""The compiled solver's working state, as arrays of records.

A row is a pair (s, a), and a link is one of its successors. Only those that can carry mass are
stored, in layer order. State s of layer k has number k * W + s, and layer L holds the ends.

A known kernel's links are stored once for all layers that share them. In a box each link is also
a variable, and has an `ENTRY` in every layer.
"""

from typing import NamedTuple

import numpy as np

from occupancy._base.jit import Array
from occupancy._graph.pattern import Pattern


def _record(positions: str, flags: str, reals: str) -> np.dtype:
    # Unsigned positions spare every look-up numba's test for a negative index.
    kinds = ((positions, "u4"), (flags, "i4"), (reals, "f8"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# index        position among the polytope's points, and `slot` among the live ones
# target       the successor's number
# side         AT_LOWER, FREE or AT_UPPER
# cost         the linear term, the centre's slope included
# weight       the sum of its terms' weights
# share        q(s,a,s') / q(s,a)
# price        cost + potentials + the row's multiplier; for a free entry it equals -phi'(q)
# softness     -d ln q / d price if it were free; not kept for the log barrier
# compliance   its softness if it is free, else 0
# flow         q(s,a,s') in units of the successor's scale
# old_share    its share when the row's level was last right
# base_*       the values at the start of a line search
ENTRY = _record(
    "index slot target",
    "side",
    "lower upper cost weight share log_share price softness compliance flow old_share "
    "base_share base_price",
)

# index        position in the flattened pair table, and `slot` among the live rows
# first, last  its slice of the links
# pinned       its shares cannot move
# full         its shares sum to 1
# even         its regularizer is entropy with one weight, so its shares ignore its mass
# cost         over a known kernel, the linear term
# level        the mean of cost + potentials under the shares
# mass         q(s,a); kept for the log barrier, and `log_mass` for the others
# stiffness    -d level / d ln mass
# free_share   the sum of the free shares, and `compliance` that of share * compliance
# flow         q(s,a) in units of its state's scale
# anchor       ln mass at the start, and `anchor_level` the level at which that is stationary
# safe_fall    a fall from that level after which the row is still bounded
ROW = _record(
    "index slot first last",
    "pinned full even",
    "cost weight level mass log_mass stiffness free_share compliance flow base_level base_mass "
    "anchor anchor_level safe_fall",
)

# first, last  its slice of the rows, empty if it is cut off
# source       its chance of being the start
# rebate       what was taken from its layer's costs, and `offset` from its layer's potentials
# path_length  the size of its potential at the start, plus that of every move since
# log_scale    the unit of its flows: 0 unless some mass is near underflow
# log_surplus  ln of the largest flow in over the largest flow out, where scales are in use
# ratio        its mass if the policy were played from the start, over its outflow; clamped
# secant       the factor on its curvature that follows from the ratio
# intake       the like, on the curvature of a box's entries that lead to it
STATE = _record(
    "first last",
    "reachable",
    "source rebate offset path_length log_scale log_surplus inflow outflow ratio secant intake",
)

# A stored row of a known kernel: its slice of the links, once it has been read.
STORED = _record("first last", "loaded full", "")

# A row in the Newton system. `first` and `last` are its links, and `place` is where its arrivals
# begin. `curvature` is x / k of `system.py`, less the part x that divided arrivals hold, and
# `policy` its part pi(a | s) of its state's. `expected` is scratch: a vector's mean r . v ahead.
LINE = _record("first last place index", "", "policy curvature expected")

# A state in the Newton system. `diagonal` is d(s), its rows' curvature in units of exp(`log_unit`).
# An error in its equation is measured against `norm`. `mean` and `place` are the iteration's.
NODE = _record("first last place", "", "diagonal log_unit norm mean")

# What only the backward pass needs. `softness` is 1 / stiffness, and `force` is how fast the
# row's stationarity residual grows with the entry's bound.
ROW_NOTE = _record("", "full", "mass log_mass softness")
ENTRY_NOTE = _record("index", "side", "q log_q share compliance force")


class Traits(NamedTuple):
    """What stays fixed during one solve."""

    horizon: int
    width: int
    boxed: bool  # the points are triples within bounds, not pairs under a known kernel
    stochastic: bool  # no row loses mass, so a constant may be taken from a layer's costs
    barrier: bool  # the regularizer is a log barrier alone
    bounded: bool  # it has no entropy term, so the dual has a boundary
    steepness: float  # -phi'(q) grows like q ** -steepness near 0; for entropy alone, 0
    tolerance: float


class Members(NamedTuple):
    """A batch of polytopes. A table's first axis is the member, unless all share the table."""

    pattern: Pattern
    lower: Array
    upper: Array  # a known kernel is both bounds
    start: Array
    boxed: int
    slack: float  # by which the bounds may miss a distribution


class Objectives(NamedTuple):
    """What each member minimises. Here and below, an array with no columns is absent."""

    cost: Array  # for each point or, if `per_row`, for each pair
    per_row: int
    log_center: Array
    weights: Array  # [members or 1, points or 1, terms]
    powers: Array
    tolerance: float
    usage: Array  # G, as [members or 1, K, points]
    budget: Array


class Guesses(NamedTuple):
    """Each member's warm start: an earlier answer."""

    log_q: Array
    potential: Array  # with nothing taken out; -inf where there is none


class Answers(NamedTuple):
    """A member that fails gets only its report and an empty tape."""

    log_q: Array
    potential: Array
    q: Array  # a tape needs it
    policy: Array
    report: Array
    tally: Array  # adds up solves, steps and fallbacks
    tape: Array
    multipliers: Array


class Workspace(NamedTuple):
    """A thread's memory, with what a `Setup` says of it."""

    memory: Array
    bounds: Array
    tape_bounds: Array
    iterate_below: int


class Costs(NamedTuple):
    """One member's objective as the caller gave it. An empty array is absent."""

    cost: Array  # for each point or, if `per_row`, for each pair
    log_center: Array
    weights: Array  # [points or 1, terms]
    per_row: bool


class Flow(NamedTuple):
    """The records of one member. Vectors have an element for each state."""

    states: Array
    rows: Array
    entries: Array  # empty for a known kernel
    successor: Array  # of each link, within its layer
    share: Array  # of each link of a known kernel
    potential: Array  # the multiplier of the state's flow constraint, less its layer's offset
    step: Array  # the Newton direction
    arrived: Array  # [states, 2]: the inflow, and what playing from the start would bring


class NewtonSystem(NamedTuple):
    """The Newton system at a point. `system.py` explains it."""

    header: Array  # int64, indexed by the names below
    nodes: Array
    lines: Array
    successor: Array
    response: Array
    arrival: Array
    sideways: Array  # in a box alone, as is `soft`
    soft: Array


# Unless each equation is DIVIDED by its state's mass, the responses serve as arrivals too.
# A failed member's tape has no ROWS.
# A system of fewer links than ITERATE_BELOW goes to the iteration first.
HORIZON, WIDTH, BOXED, ROWS, DIVIDED, ITERATE_BELOW = range(6)
HEADER_SIZE = 6
KRYLOV_VECTORS = 64  # few solves need them all, and a restart would double the work of those


class Tape(NamedTuple):
    """All that the backward pass needs of one member's solve."""

    system: NewtonSystem
    row_notes: Array
    entry_notes: Array
    potential: Array  # with nothing taken out


class LinearMemory(NamedTuple):
    """The memory of both linear solvers. Either may be empty, and then is not used."""

    blocks: Array  # [3, L, W, W], padded
    terms: Array  # [2, many, W]: scratch for assembling them
    parts: Array  # [2 L, W]: scratch for substituting
    basis: Array  # [KRYLOV_VECTORS + 4, states]
    small: Array  # [KRYLOV_VECTORS + 4, KRYLOV_VECTORS + 1]: the projected problem
    right_side: Array
    board: Array  # of `crew_jit.py`
    spare: Array  # [2 (pieces - 1), W]: what the other pieces of a layer send to the next


class Border(NamedTuple):
    """One member's K constraints, and the memory that `border.py` needs for them."""

    usage: Array
    budget: Array
    multipliers: Array
    points: Array  # [a few + 2 K, live points]
    potentials: Array  # [K + 1, states]: those that balance each constraint's prices
    small: Array  # [K + a few, K]


class LayeredSolver(NamedTuple):
    """One member's problem, and the memory to solve it in."""

    traits: Traits
    costs: Costs
    powers: Array  # [terms]
    weights: Array  # [live points, terms]
    flow: Flow
    system: NewtonSystem
    algebra: LinearMemory
    border: Border
    bench: Array  # eight rows of a box, side by side
    raised: Array  # the weights of a stage of the central path
    path: Array  # [rows, 2]: ln mass at the last two stages
    wide: Array  # [states + A, 3]: potentials, and one state's levels, in triple precision
