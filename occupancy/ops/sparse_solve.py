"""Sparse linear systems, solved by SuperLU on the host, with derivatives of any order."""

import copy
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array
from torch import Tensor

from occupancy.ops.implicit import ImplicitProblem, Tensors, solved
from occupancy.ops.transforms import constants
from occupancy.structure.host import as_array
from occupancy.tensor.segments import each

_latest = threading.local()  # a derivative solves with the same matrix again, often many times


def factorised(matrix: Any, *, pivots: bool = True) -> Any:
    """SuperLU's factors, or None if the matrix is singular or not finite.

    That of a policy's evaluation needs no pivots, and without them its tiny entries stay accurate.
    """
    from scipy.sparse.linalg import splu  # slow to import

    try:
        return splu(csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01 * pivots)
    except RuntimeError:
        return None


class _Factors:
    """Of a matrix whose leading block is diagonal, and is eliminated first."""

    def __init__(self, matrix: csr_array, leading: int) -> None:
        matrix.eliminate_zeros()
        self._leading = leading
        if leading:
            top, bottom = matrix[:leading], matrix[leading:]
            self._inverse = 1 / top.diagonal()[:, None]
            self._right, self._below = top[:, leading:], bottom[:, :leading]
            scaled = self._below.copy()
            scaled.data *= self._inverse[scaled.indices, 0]
            matrix = bottom[:, leading:] - scaled @ self._right
        self._lu = factorised(matrix, pivots=leading > 0)

    def solve(self, sides: np.ndarray, transposed: bool) -> np.ndarray:
        if self._lu is None:
            return np.full_like(sides, np.nan)
        if not self._leading:
            return self._lu.solve(sides, "NT"[transposed])
        right, below = (self._below.T, self._right.T) if transposed else (self._right, self._below)
        first = self._inverse * sides[: self._leading]
        rest = self._lu.solve(sides[self._leading :] - below @ first, "NT"[transposed])
        return np.concatenate([first - self._inverse * (right @ rest), rest])


def _factors_of(entries: tuple[np.ndarray, ...], size: int, leading: int) -> _Factors:
    key, (values, *places) = getattr(_latest, "key", None), entries
    if key is None or key[0] != (size, leading) or not all(map(np.array_equal, key[1], entries)):
        _latest.factors = _Factors(csr_array((values, places), (size, size)), leading)
        _latest.key = (size, leading), [array.copy() for array in entries]
    return _latest.factors


def _solve(
    rows: Tensor, columns: Tensor, values: Tensor, sides: Tensor, leading: int, transposed: bool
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
        found[chosen] = (
            _factors_of((own, *places), size, leading).solve(found[chosen].T, transposed).T
        )
    return torch.from_numpy(found.reshape(*axes, size)).to(sides.device)


# An operator, since the batched gradients of `jacobian(vectorize=True)` can loop over those alone.
_LIBRARY = torch.library.Library("occupancy", "FRAGMENT")
_LIBRARY.define(
    "sparse_solve(Tensor rows, Tensor columns, Tensor values, Tensor sides, int leading, "
    "bool transposed) -> Tensor"
)
_LIBRARY.impl("sparse_solve", _solve, "CompositeExplicitAutograd")


class SparseSystem(ImplicitProblem):
    """A pattern of matrices: entry i lies at `rows[i]`, `columns[i]`. Those at one place add up.

    Args:
        leading: the size of a leading block that is diagonal, with no zero on it. Without one, the
            matrices must be those of a policy's evaluation.
    """

    def __init__(
        self, rows: Tensor, columns: Tensor, leading: int = 0, transposed: bool = False
    ) -> None:
        self._places = constants((rows, columns))
        self._leading, self._transposed = leading, transposed

    def __call__(self, values: Tensor, sides: Tensor) -> Tensor:
        """The solutions, NaN for a singular matrix. Leading axes broadcast."""
        return solved(self, values, sides)[0]

    def solve(self, *inputs: Tensor) -> Tensors:
        solve = torch.ops.occupancy.sparse_solve
        return (solve(*self._places, *inputs, self._leading, self._transposed),)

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
