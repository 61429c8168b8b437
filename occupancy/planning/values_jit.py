"""One layer's step of dynamic programming, over a sparse kernel."""

import numpy as np

from occupancy._base.jit import Array, entry_point
from occupancy._graph.pattern import Pattern
from occupancy._graph.rows_jit import plus_mean, send


@entry_point
def means_ahead(pattern: Pattern, chances: Array, layer: int, values: Array) -> Array:
    """`[n, W * A]`: each pair's mean of the next layer's values `[n, W]`."""
    means = np.zeros((len(values), pattern.row_of[layer].size))
    for n, own in enumerate(values):
        for pair, row in enumerate(pattern.row_of[layer].flat):
            means[n, pair] = plus_mean(0.0, pattern, chances, row, own)
    return means


@entry_point
def masses_ahead(pattern: Pattern, chances: Array, layer: int, q: Array) -> Array:
    """`[n, W]`: the mass that the pairs' masses `[n, W * A]` bring each state of the next layer."""
    masses = np.zeros((len(q), pattern.row_of.shape[1]))
    for n, own in enumerate(masses):
        for pair, row in enumerate(pattern.row_of[layer].flat):
            send(q[n, pair], pattern, chances, row, own)
    return masses
