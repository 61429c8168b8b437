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

import numpy as np

from occupancy._base.jit import NO, YES, Array, inlined, step
from occupancy._base.lanes import LANES, fused, load, spread, store, total
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy._graph.links_jit import gather, scatter
from occupancy.projection.solver.constants import LOOSEST_FORCING
from occupancy.projection.solver.layered.blocks import factorise, substitute
from occupancy.projection.solver.layered.records import (
    BOXED,
    DIVIDED,
    HORIZON,
    ITERATE_BELOW,
    KRYLOV_VECTORS,
    WIDTH,
    LinearMemory,
    NewtonSystem,
)
from occupancy.projection.solver.layered.repeats import (
    NOWHERE,
    UNREAD,
    gather_once,
    is_held,
    is_long,
)


@inlined
def _evaluate(system: NewtonSystem, transposed: bool, outflows: Array, values: Array) -> None:
    horizon, width, successor = system.header[HORIZON], system.header[WIDTH], system.successor
    weights = system.arrival if transposed and system.header[DIVIDED] else system.response
    onward(values, horizon * width).fill(0.0)
    for layer in range(horizon - 1, -1, -1):
        ahead, inner = onward(values, (layer + 1) * width), layer + 1 < horizon
        repeated = UNREAD
        for number in range(np.uint64(layer * width), np.uint64((layer + 1) * width)):
            node, mean = system.nodes[number], 0.0
            if node.first == node.last:
                continue
            for line in owned(system.lines, node):
                place, expected = line.place if transposed else line.first, 0.0
                if inner:
                    expected, repeated = gather_once(
                        line, successor, weights, place, ahead, repeated
                    )
                line.expected = expected
                mean += (line.curvature if transposed else line.policy) * expected
            inverse = 1.0 / node.diagonal
            mean = mean * inverse if transposed else mean
            node.mean, values[number] = mean, outflows[number] * inverse + mean


@step
def evaluate(system: NewtonSystem, transposed: bool, outflows: Array, values: Array) -> None:
    """Go backward: the potentials that change each outflow by so much, were C zero.

    Each row's `expected` and each state's `mean` are left for `carry`. The arrays may be the same.
    """
    if transposed:  # each case gets a loop with no test in it
        _evaluate(system, YES, outflows, values)
    else:
        _evaluate(system, NO, outflows, values)


@inlined
def _carry(system: NewtonSystem, transposed: bool, with_product: bool, flows: Array) -> None:
    horizon, width, successor = system.header[HORIZON], system.header[WIDTH], system.successor
    weights = system.arrival if not transposed and system.header[DIVIDED] else system.response
    for layer in range(horizon - 1):
        arrived = onward(flows, (layer + 1) * width)
        held, held_place, owed = system.lines[0], NOWHERE, 0.0
        for number in range(np.uint64(layer * width), np.uint64((layer + 1) * width)):
            node = system.nodes[number]
            if node.first == node.last:
                continue
            level = flows[number] / node.diagonal - (node.mean if with_product else 0.0)
            outflow = level * node.diagonal
            for line in owned(system.lines, node):
                amount = line.policy * outflow if transposed else line.curvature * level
                amount = amount + line.curvature * line.expected if with_product else amount
                place = line.first if transposed else line.place
                if not is_long(line) or not is_held(place, held_place):
                    scatter(line, successor, weights, place, amount, arrived)
                else:
                    held, held_place, owed = line, place, owed + amount
        if held_place != NOWHERE:
            scatter(held, successor, weights, held_place, owed, arrived)


@step
def _trade(system: NewtonSystem, transposed: bool, values: Array, flows: Array) -> None:
    """Add what a box's entries trade under these potentials."""
    width, successor, sideways = system.header[WIDTH], system.successor, system.sideways
    means, trades = (sideways, system.soft) if transposed else (system.soft, sideways)
    for layer in range(system.header[HORIZON] - 1):
        ahead, arrived = onward(values, (layer + 1) * width), onward(flows, (layer + 1) * width)
        first, last = system.nodes[layer * width].first, system.nodes[(layer + 1) * width - 1].last
        for slot in range(first, last):
            line = system.lines[slot]
            if line.first + 1 == line.last:
                continue
            mean = gather(line, successor, means, line.first, ahead)
            for link in range(line.first, line.last):
                j = successor[link]
                arrived[j] += sideways[link] * ahead[j] - trades[link] * mean


@step
def carry(system: NewtonSystem, transposed: bool, values: Array, flows: Array) -> None:
    """Go forward: add to `flows` all that comes from earlier layers, played on under pi.

    Unless `values` is empty, that includes the product of C with those potentials.
    """
    if not values.size:
        _carry(system, transposed, NO, flows)
        return
    if system.header[BOXED]:
        _trade(system, transposed, values, flows)
    if transposed:
        _carry(system, YES, YES, flows)
    else:
        _carry(system, NO, YES, flows)


_CYCLES, _EARLY_CYCLES = 4, 1
_STALL = 0.9  # a whole cycle must shrink the residual by more than this
_COSINES, _SINES, _TARGET = range(KRYLOV_VECTORS, KRYLOV_VECTORS + 3)  # rows of `small`


@step
def _dot(first: Array, second: Array) -> float:
    """Here and below, vectors hold the live states alone, padded with zeros to whole `Lanes`."""
    sums = spread(0.0)
    for i in range(0, first.size, LANES):
        sums = fused(load(first, (i,)), load(second, (i,)), sums)
    return total(sums)


@step
def _add_multiple(result: Array, factor: float, vector: Array) -> None:
    for i in range(0, result.size, LANES):
        store(result, (i,), fused(factor, load(vector, (i,)), load(result, (i,))))


@step
def _normalise(vector: Array) -> float:
    length = math.sqrt(_dot(vector, vector))
    inverse = 1.0 / length if length > 0.0 else 0.0
    for i in range(0, vector.size, LANES):
        store(vector, (i,), load(vector, (i,)) * inverse)
    return length


@step
def _pack(system: NewtonSystem, full: Array, vector: Array) -> int:
    """Keep the live states, each in units of its norm. Returns their padded number."""
    live = 0
    for number, node in enumerate(system.nodes):
        if node.first < node.last:
            vector[live], live = full[number] / node.norm, live + 1
    while live % LANES:
        vector[live], live = 0.0, live + 1
    return live


@step
def _unpack(system: NewtonSystem, vector: Array, full: Array) -> None:
    live = 0
    for number, node in enumerate(system.nodes):
        full[number] = 0.0
        if node.first < node.last:
            full[number], live = vector[live] * node.norm, live + 1


@step
def _apply(
    system: NewtonSystem, transposed: bool, vector: Array, values: Array, result: Array
) -> None:
    """The preconditioned system's product. `result` has room for all states."""
    _unpack(system, vector, values)
    flows = result[: values.size]
    flows.fill(0.0)
    evaluate(system, transposed, values, values)
    carry(system, transposed, values, flows)
    _add_multiple(result[: _pack(system, flows, result)], 1.0, vector)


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
    goal: float,
    values: Array,
) -> float:
    """Improve the unknown, the basis's last vector, from the residual in its first."""
    basis, small = algebra.basis, algebra.small
    residual = small[_TARGET, 0] = _normalise(basis[0][:size])
    count = 0
    while count < KRYLOV_VECTORS and residual > goal:
        latest = basis[count + 1][:size]
        _apply(system, transposed, basis[count], values, basis[count + 1])
        for i in range(count + 1):
            small[count, i] = _dot(latest, basis[i])
            _add_multiple(latest, -small[count, i], basis[i])
        small[count, count + 1] = _normalise(latest)
        residual, count = _rotate(small, count), count + 1
    weights = small[_TARGET]
    for k in range(count - 1, -1, -1):
        weights[k] /= small[k, k]
        for i in range(k):
            weights[i] -= weights[k] * small[k, i]
        _add_multiple(basis[-1][:size], weights[k], basis[k])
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
    residual, unknown, target = algebra.basis[0], algebra.basis[-1], algebra.basis[-2]
    for number, side in enumerate(algebra.right_side):
        solution[number] = side
    carry(system, transposed, solution[:0], solution)
    size = _pack(system, solution, target)
    for live in range(size):
        residual[live], unknown[live] = target[live], 0.0
    length = math.sqrt(_dot(target[:size], target))
    goal = max(forcing * length, enough)
    for _ in range(cycles):
        before, length = length, _cycle(system, algebra, transposed, size, goal, solution)
        if length <= goal or not length < _STALL * before:
            break
        _apply(system, transposed, unknown, solution, residual)
        for live in range(size):
            residual[live] = target[live] - residual[live]
    _unpack(system, unknown, solution)
    evaluate(system, transposed, solution, solution)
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
