"""A discounted policy's evaluation, by SuperLU on the host, with derivatives of any order."""

import copy
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csc_array
from torch import Tensor

from occupancy.ops.implicit import ImplicitProblem, Tensors, solved
from occupancy.ops.transforms import constants
from occupancy.structure.host import as_array
from occupancy.tensor.segments import each

_latest = threading.local()  # a derivative solves with the same matrix again, often many times


def factorised(matrix: Any) -> Any:
    """SuperLU's factors of a policy's evaluation. Without pivots, tiny values stay accurate."""
    from scipy.sparse.linalg import splu  # slow to import

    return splu(csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)


def _factors_of(entries: tuple[np.ndarray, ...], size: int) -> Any:
    key, (values, *places) = getattr(_latest, "key", None), entries
    if key is None or key[0] != size or not all(map(np.array_equal, key[1], entries)):
        matrix = csc_array((values, places), (size, size))
        matrix.eliminate_zeros()
        _latest.factors = factorised(matrix)
        _latest.key = size, [array.copy() for array in entries]
    return _latest.factors


def _solve(
    rows: Tensor, columns: Tensor, values: Tensor, sides: Tensor, transposed: bool
) -> Tensor:
    places, size = (as_array(rows), as_array(columns)), sides.shape[-1]
    axes = np.broadcast_shapes(values.shape[:-1], sides.shape[:-1])
    matrices = as_array(values)
    shared = [
        1 if step == 0 else n for n, step in zip(matrices.shape, matrices.strides, strict=True)
    ]
    matrices = matrices[tuple(map(slice, shared[:-1]))]
    owner = np.arange(np.prod(shared[:-1], dtype=int)).reshape(shared[:-1])
    owner = np.broadcast_to(owner, axes).ravel()
    found = np.broadcast_to(as_array(sides), (*axes, size)).reshape(-1, size).copy()
    for number, own in enumerate(matrices.reshape(-1, len(rows))):
        chosen = owner == number
        found[chosen] = _factors_of((own, *places), size).solve(found[chosen].T, "NT"[transposed]).T
    return torch.from_numpy(found.reshape(*axes, size)).to(sides.device)


# An operator, since the batched gradients of `jacobian(vectorize=True)` can loop over those alone.
_LIBRARY = torch.library.Library("occupancy", "FRAGMENT")
_LIBRARY.define(
    "sparse_solve(Tensor rows, Tensor columns, Tensor values, Tensor sides, bool transposed) "
    "-> Tensor"
)
_LIBRARY.impl("sparse_solve", _solve, "CompositeExplicitAutograd")


class SparseSystem(ImplicitProblem):
    """A pattern of matrices: entry i lies at `rows[i]`, `columns[i]`. Those at one place add up."""

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        self._places, self._transposed = constants((rows, columns)), False

    def __call__(self, values: Tensor, sides: Tensor) -> Tensor:
        """The solutions. Leading axes broadcast."""
        return solved(self, values, sides)[0]

    def solve(self, *inputs: Tensor) -> Tensors:
        solve = torch.ops.occupancy.sparse_solve
        return (solve(*self._places, *inputs, self._transposed),)

    def gradients(
        self, found: Tensors, inputs: Sequence[Any], seeds: Sequence[Any], wanted: Sequence[bool]
    ) -> Sequence[Any]:
        rows, columns = self._places[:: -1 if self._transposed else 1]
        (x,), (values, sides) = found, inputs
        other = copy.copy(self)
        other._transposed = not self._transposed
        adjoint = other(values, seeds[0])
        of_values = None
        if wanted[0]:
            of_values = (-each(adjoint, rows) * each(x, columns)).sum_to_size(values.shape)
        return of_values, adjoint.sum_to_size(sides.shape)
