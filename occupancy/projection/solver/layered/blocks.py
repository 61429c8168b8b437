"""The linear solver for narrow layers: the system is block tridiagonal, by layers.

Elimination without pivoting is as stable as for the positive definite matrix that it rescales.
Each block's rows are padded with zeros to whole `Lanes`, and their number to an even one.
"""

import numpy as np

from occupancy._base.jit import Array, inlined, step
from occupancy._base.lanes import LANES, fused, load, spread, store, total
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy.projection.solver.layered.records import (
    BOXED,
    DIVIDED,
    WIDTH,
    LinearMemory,
    NewtonSystem,
)

# The three block diagonals. Factorising replaces OWN by the inverse of its Schur complement.
# AHEAD[k] is layer k on layer k + 1, transposed. BEHIND[k], layer k + 1 on layer k, is replaced by
# its product with that inverse of layer k + 1.
OWN, AHEAD, BEHIND = range(3)
_SHORT = 4  # a row with under 1 / this of a layer as successors is added link by link


@inlined
def _clear(matrix: Array, height: int) -> None:
    for i in range(height):
        for j in range(0, matrix.shape[1], LANES):
            store(matrix, (i, j), 0.0)


@step
def _add_product(block: Array, height: int, left: Array, right: Array, count: int) -> None:
    """block[:height] += left[:count, :height].T @ right[:count]"""
    for j in range(0, block.shape[1], LANES):
        for i in range(0, height, 2):  # one sum would wait for each addition
            upper, lower = load(block, (i, j)), load(block, (i + 1, j))
            for k in range(count):
                factor = load(right, (k, j))
                upper = fused(left[k, np.uint64(i)], factor, upper)
                lower = fused(left[k, np.uint64(i + 1)], factor, lower)
            store(block, (i, j), upper)
            store(block, (i + 1, j), lower)


@step
def _assemble(system: NewtonSystem, algebra: LinearMemory) -> None:
    """The rank-one terms of a layer's long rows are gathered, and added at once."""
    blocks, left, right = algebra.blocks, algebra.terms[0], algebra.terms[1]
    successor, response = system.successor, system.response
    sideways, soft = system.sideways, system.soft
    arrival = system.arrival if system.header[DIVIDED] else response
    horizon, width, boxed = blocks.shape[1], system.header[WIDTH], system.header[BOXED] != 0
    blocks.fill(0.0)
    for layer in range(horizon):
        for s in range(width):
            blocks[OWN, layer, s, s] += system.nodes[layer * width + s].diagonal
        if layer + 1 == horizon:
            break
        ahead, behind = blocks[AHEAD, layer], blocks[BEHIND, layer]
        received, count, place = blocks[OWN, layer + 1], np.uint64(0), np.uint64(0)
        for s in range(width):
            node = system.nodes[layer * width + s]
            for line in owned(system.lines, node):
                shift, leaving = np.uint64(line.place) - line.first, line.policy * node.diagonal
                is_short = _SHORT * (line.last - line.first) < width
                if not is_short:
                    place, count = count, count + np.uint64(1 + boxed)
                    _clear(onward(left, place), 1 + boxed)
                    _clear(onward(right, place), 1 + boxed)
                for link in range(line.first, line.last):
                    j, through = successor[link], line.curvature * arrival[np.uint64(link) + shift]
                    ahead[j, s] -= leaving * response[link]
                    behind[j, s] -= through
                    if boxed:
                        received[j, j] += sideways[link]
                    if is_short:
                        for other in range(line.first, line.last):
                            traded = sideways[link] * soft[other] if boxed else 0.0
                            received[j, successor[other]] += through * response[other] - traded
                    else:
                        left[place, j], right[place, j] = through, response[link]
                        if boxed:
                            trade = place + np.uint64(1)
                            left[trade, j], right[trade, j] = -sideways[link], soft[link]
        _add_product(received, width, left, right, np.int64(count))  # type: ignore[arg-type]


@inlined
def _invert(matrix: Array, size: int) -> None:
    """Gauss-Jordan elimination in place, on the leading `size` rows and columns."""
    for k in range(size):
        inverse, matrix[k, k] = 1.0 / matrix[k, k], 1.0
        for j in range(0, size, LANES):
            store(matrix, (k, j), load(matrix, (k, j)) * inverse)
        for i in range(size):
            factor = matrix[i, k]
            if i != k and factor != 0.0:
                for j in range(0, size, LANES):
                    store(
                        matrix, (i, j), fused(-factor, load(matrix, (k, j)), load(matrix, (i, j)))
                    )
                matrix[i, k] = -factor * inverse


@inlined
def _eliminate(algebra: LinearMemory, layer: int, width: int, before: int) -> None:
    """Fold a layer, whose block is inverted, into the leading `before` states of the one before."""
    blocks, flipped, product = algebra.blocks, algebra.terms[0], algebra.terms[1]
    behind = blocks[BEHIND, layer - 1]
    _clear(product, len(behind))
    for i in range(len(behind)):
        for k in range(width):
            flipped[k, i] = -blocks[OWN, layer, i, k]
    _add_product(product, width, flipped, behind, width)
    _add_product(blocks[OWN, layer - 1], before, blocks[AHEAD, layer - 1], product, width)
    for i in range(width):
        for j in range(0, behind.shape[1], LANES):
            store(behind, (i, j), -load(product, (i, j)))


@on_demand
def factorise(system: NewtonSystem, algebra: LinearMemory) -> None:
    """Assemble the matrix and eliminate the layers from last to first."""
    _assemble(system, algebra)
    size = width = system.header[WIDTH]
    for layer in range(algebra.blocks.shape[1] - 1, -1, -1):
        _invert(algebra.blocks[OWN, layer], size)
        if layer > 0:
            size = width  # the states past the last live one keep their rows of the identity
            while size > 0 and _is_dead(system.nodes[(layer - 1) * width + size - 1]):
                size -= 1
            _eliminate(algebra, layer, width, size)


@inlined
def _is_dead(node: Array) -> bool:
    return node.first == node.last


@step
def _add_times(
    parts: Array, to: int, sign: float, block: Array, flip: bool, of: int, width: int
) -> None:
    """parts[to] += sign * block @ parts[of], with the block transposed if `flip`."""
    if flip:
        for j in range(0, width, LANES):
            sums = load(parts, (to, j))
            for i in range(width):
                sums = fused(sign * parts[of, i], load(block, (i, j)), sums)
            store(parts, (to, j), sums)
        return
    for i in range(width):
        sums = spread(0.0)
        for j in range(0, width, LANES):
            sums = fused(load(block, (i, j)), load(parts, (of, j)), sums)
        parts[to, i] += sign * total(sums)


@on_demand
def substitute(algebra: LinearMemory, width: int, transposed: bool, solution: Array) -> None:
    """Solve the factorised system, or its transpose, for `algebra.right_side`."""
    blocks, parts, horizon = algebra.blocks, algebra.parts, algebra.blocks.shape[1]
    _clear(parts, 2 * horizon)  # each layer's right side, and then each one's solution
    for layer in range(horizon):
        for s in range(width):
            parts[layer, s] = algebra.right_side[layer * width + s]
    for k in range(horizon - 1, -1, -1):
        if k + 1 < horizon:
            kind, later = (BEHIND, k + 1) if transposed else (AHEAD, horizon + k + 1)
            _add_times(parts, k, -1.0, blocks[kind, k], True, later, width)
        if not transposed:
            _add_times(parts, horizon + k, 1.0, blocks[OWN, k], False, k, width)
    for k in range(horizon):
        if k > 0:
            kind, to = (AHEAD, k) if transposed else (BEHIND, horizon + k)
            _add_times(parts, to, -1.0, blocks[kind, k - 1], False, horizon + k - 1, width)
        if transposed:
            _add_times(parts, horizon + k, 1.0, blocks[OWN, k], True, k, width)
        for s in range(width):
            solution[k * width + s] = parts[horizon + k, s]
    onward(solution, horizon * width).fill(0.0)
