"""The multipliers' step in compiled code: min x'Sx / 2 - side.x, with x at least a floor."""

import math

from occupancy._base.jit import Array, step


@step
def relax(border: Array) -> bool:
    """Gauss and Seidel's method. S comes first, and the last rows are the side, the floor and x."""
    side, floor, found = border[-3], border[-2], border[-1]
    found[:] = 0.0
    for _ in range(300):
        moved = size = 0.0
        for k in range(len(side)):
            rest = side[k]
            for j in range(len(side)):
                rest -= border[k, j] * found[j] if j != k else 0.0
            new, unit = max(rest / (border[k, k] + 1e-300), floor[k]), math.sqrt(border[k, k])
            moved, size = moved + unit * abs(new - found[k]), size + unit * abs(new)
            found[k] = new
        if moved <= 1e-14 * size:
            return True
    return False
