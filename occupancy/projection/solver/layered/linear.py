"""Solve the Newton system: by restarted GMRES for wide layers, or else by `blocks.py`.

Let d(s) be the curvature of a state's own rows, and pi(a | s) each row's part of it. The system is

    (I - P_pi)' diag(d) (I - P_pi)  +  C,

where C is the covariance of the rows' responses under pi, plus what a box's entries trade. The
first term is inverted by two sweeps, and those sweeps find C's product on the way. In the unknown
u = d (I - P_pi) v, the change of each state's outflow, the system is u + carry(evaluate(u)).

The transposed system has the same sweeps, with arrivals and responses in each other's places.

Conjugate gradients would measure errors by mass, and not see states of negligible mass. GMRES takes
any norm, so each equation counts relative to its state's `norm`.
"""

import math
from typing import NamedTuple

import numpy as np

from occupancy._base.jit import NO, Array, step
from occupancy._base.lanes import LANES, fused, load, spread, store, total
from occupancy._base.on_demand import on_demand
from occupancy._base.references import by_reference
from occupancy.projection.solver.constants import LOOSEST_FORCING
from occupancy.projection.solver.layered.blocks import factorise, substitute
from occupancy.projection.solver.layered.records import (
    ITERATE_BELOW,
    KRYLOV_VECTORS,
    WIDTH,
    LinearMemory,
    NewtonSystem,
)
from occupancy.projection.solver.layered.sweeps import carry, evaluate, in_pieces

_CYCLES, _EARLY_CYCLES = 4, 1
_STALL = 0.9  # a whole cycle must shrink the residual by more than this
_COSINES, _SINES, _TARGET = range(KRYLOV_VECTORS, KRYLOV_VECTORS + 3)  # rows of `small`
_FLOWS, _RIGHT_SIDE, _UNKNOWN = range(-3, 0)  # the last rows of `basis`


class Update(NamedTuple):
    """result = kept * result + factor * vector. They hold the live states alone, and are padded
    with zeros to whole `Lanes`."""

    result: Array
    kept: float
    factor: float
    vector: Array
    other: Array


@on_demand
def _update_piece(update: Update, first: int, last: int, piece: int) -> float:
    result, vector, other = update.result, update.vector, update.other
    kept, factor, sums = update.kept, update.factor, spread(0.0)
    for i in range(first * LANES, last * LANES, LANES):
        store(result, (i,), fused(factor, load(vector, (i,)), kept * load(result, (i,))))
        sums = fused(load(result, (i,)), load(other, (i,)), sums)
    return total(sums)


@step
def _update(algebra: LinearMemory, update: Update) -> float:
    """Returns the result's product with the other vector."""
    return in_pieces(algebra, _update_piece, by_reference(update), 0, update.result.size // LANES)


@step
def _number_live(system: NewtonSystem) -> int:
    """Give each live state its place in a packed vector. Returns their number."""
    live = 0
    for node in system.nodes:
        node.place, live = live, live + (node.first < node.last)
    return live


@step
def _apply(
    system: NewtonSystem,
    algebra: LinearMemory,
    transposed: bool,
    vector: Array,
    values: Array,
    result: Array,
) -> None:
    """The preconditioned system's product, less the vector."""
    flows = algebra.basis[_FLOWS]
    store(result, (vector.size - LANES,), 0.0)  # its padding
    evaluate(system, algebra, transposed, flows, values, vector)
    carry(system, algebra, transposed, flows, values, result)


@step
def _rotate(small: Array, k: int) -> float:
    """Make column k of the projected problem triangular. Returns the residual's new length."""
    column, cosines, sines, target = small[k], small[_COSINES], small[_SINES], small[_TARGET]
    for i in range(k):
        upper, lower = column[i], column[i + 1]
        column[i] = cosines[i] * upper + sines[i] * lower
        column[i + 1] = cosines[i] * lower - sines[i] * upper
    length = math.hypot(column[k], column[k + 1])
    cosines[k], sines[k], column[k] = column[k] / length, column[k + 1] / length, length
    target[k], target[k + 1] = cosines[k] * target[k], -sines[k] * target[k]
    return abs(target[k + 1])


@step
def _cycle(
    system: NewtonSystem,
    algebra: LinearMemory,
    transposed: bool,
    size: int,
    residual: float,
    goal: float,
    values: Array,
) -> float:
    """Improve the unknown, from the residual in the basis's first vector."""
    basis, small = algebra.basis, algebra.small
    length = small[_TARGET, 0] = residual
    count = 0
    while count < KRYLOV_VECTORS and residual > goal:
        last, latest = basis[count][:size], basis[count + 1][:size]
        _update(algebra, Update(last, 1.0 / length, 0.0, last, last))
        _apply(system, algebra, transposed, last, values, latest)
        product = _update(algebra, Update(latest, 1.0, 1.0, last, basis[0]))
        for i in range(count + 1):  # the last product is with itself
            small[count, i] = product
            product = _update(algebra, Update(latest, 1.0, -product, basis[i], basis[i + 1]))
        length = small[count, count + 1] = math.sqrt(product)
        residual, count = _rotate(small, count), count + 1
    weights, unknown = small[_TARGET], basis[_UNKNOWN][:size]
    for k in range(count - 1, -1, -1):
        weights[k] /= small[k, k]
        for i in range(k):
            weights[i] -= weights[k] * small[k, i]
        _update(algebra, Update(unknown, 1.0, weights[k], basis[k], unknown))
    return residual


@on_demand
def iterate(
    system: NewtonSystem,
    algebra: LinearMemory,
    transposed: bool,
    forcing: float,
    enough: float,
    cycles: int,
    solution: Array,
) -> bool:
    """Solve for `algebra.right_side`. False if the iteration stalls.

    It ends once the residual has shrunk by `forcing`, or is `enough` in units of the norms.
    """
    basis, size = algebra.basis, -(-_number_live(system) // LANES) * LANES
    residual, unknown, target = basis[0][:size], basis[_UNKNOWN][:size], basis[_RIGHT_SIDE][:size]
    for number, side in enumerate(algebra.right_side):
        solution[number] = side
    for vector in (residual, unknown, target):
        vector.fill(0.0)
    carry(system, algebra, transposed, solution, solution[:0], target)
    goal = length = math.inf
    for cycle in range(cycles):
        before = math.sqrt(_update(algebra, Update(residual, -1.0, 1.0, target, residual)))
        goal = goal if cycle else max(forcing * before, enough)
        length = _cycle(system, algebra, transposed, size, before, goal, solution)
        if length <= goal or not length < _STALL * before:
            break
        _apply(system, algebra, transposed, unknown, solution, residual)
        _update(algebra, Update(residual, 1.0, 1.0, unknown, unknown))
    evaluate(system, algebra, transposed, solution, solution, unknown)
    return length <= goal < math.inf


STALLED, ITERATED, FACTORISED = range(3)


@step
def iterates(system: NewtonSystem) -> bool:
    """Decided by a member's own links, so that its answer does not depend on its batch."""
    links = np.int64(0)
    for line in system.lines[: system.nodes[-1].last if system.header[ITERATE_BELOW] else 0]:
        links += np.int64(line.last - line.first)
    return links < system.header[ITERATE_BELOW]


@step
def solve_linear(
    system: NewtonSystem,
    algebra: LinearMemory,
    transposed: bool,
    forcing: float,
    enough: float,
    solution: Array,
) -> int:
    """Solve for `algebra.right_side`, as `iterate` does, and say how.

    An iteration that stalls falls back on the blocks. Without those it leaves its best guess.
    Far from the solution a best guess will do: the caller asks again if it leads downhill.
    """
    if iterates(system):
        is_early = forcing >= LOOSEST_FORCING
        cycles = _EARLY_CYCLES if is_early else _CYCLES
        if iterate(system, algebra, transposed, forcing, enough, cycles, solution) or is_early:
            return ITERATED
    if not algebra.blocks.size:
        return STALLED
    factorise(system, algebra)
    substitute(algebra, system.header[WIDTH], transposed, solution)
    return FACTORISED


@step
def solve_again(
    system: NewtonSystem, algebra: LinearMemory, how: int, forcing: float, solution: Array
) -> None:
    """For another right side, after `solve_linear` has said how it solved the first."""
    if how == FACTORISED:
        substitute(algebra, system.header[WIDTH], NO, solution)
    else:
        iterate(system, algebra, NO, forcing, 0.0, _CYCLES, solution)
