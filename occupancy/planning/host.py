"""The compiled planner over threads, and the linear solves with a policy's chain that it offers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from occupancy._base.autograd import ImplicitProblem, Tensors, solved
from occupancy._base.checks import ProjectionError
from occupancy._base.devices import as_array
from occupancy._base.segments import taken
from occupancy._base.threads import from_queue
from occupancy._graph.graph import mixes_well
from occupancy._graph.pattern import Pattern
from occupancy.planning.batch_jit import plan_members
from occupancy.planning.bellman_jit import Chain
from occupancy.planning.iteration_jit import DONE, MOST_SWEEPS, SLOW


def _space(links: Pattern, has_choice: bool) -> tuple[tuple[np.ndarray, ...], ...]:
    """As `plan_members` takes it. Memory that is never touched costs nothing."""
    count, stored, width = len(links.successors), len(links.starts) - 1, links.row_of.shape[1]
    ranked, room = count * has_choice, count + stored + 1
    successors = np.zeros(count, "u4") if has_choice else links.successors.view("u4")
    of_links = (successors, np.empty(count), np.empty(ranked, "u4"), np.empty(ranked))
    rows = (*of_links, np.empty(stored), np.empty(stored), np.zeros(1))
    matrix = (
        np.zeros(width + 1, "u8"),
        np.empty(room, "u4"),
        np.empty(room),
        np.empty(width, "i4"),
    )
    chain = (*matrix, *np.empty((5, width)), np.empty((8, width)))
    return rows, chain, (np.zeros((2, width)), np.zeros(6))


def _factorise(chain: Chain, progress: np.ndarray) -> None:
    """Find the correction by sparse LU. If that would fill in, first allow sweeps of its cost."""
    from scipy.sparse.linalg import splu  # slow to import

    size, starts = len(chain.loss), chain.starts.astype(np.int64)
    targets = chain.successors[: starts[-1]].astype(np.int64)
    sources = np.repeat(np.arange(size), np.diff(starts))
    if progress[MOST_SWEEPS] < size * size // 100 and mixes_well(size, sources, targets):
        progress[MOST_SWEEPS] = size * size // 100
        return
    moves = csr_array((chain.weights[: starts[-1]], targets, starts), (size, size))
    matrix = (diags_array(1 - chain.diagonal) - moves).tocsc()
    # Without pivots, tiny values stay accurate.
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    chain.correction[:], progress[MOST_SWEEPS] = factors.solve(chain.residual), 4


def plan_on_host(
    links: Pattern,
    tables: Sequence[np.ndarray],
    sign: float,
    slack: float,
    values: np.ndarray,
    cyclic: bool,
) -> tuple[np.ndarray, dict[int, int]]:
    """Fill `values` `[B, L, W]`, which under a discount hold a guess. See `plan_members`.

    Returns the actions, and the status of each member that failed.
    """
    choices, failed = np.zeros(values.shape, np.int32), {}
    arrays = (links.row_of, links.starts.view("u8"), links.successors.view("u4"), links.widths)
    model = (arrays, tuple(tables), sign, slack, cyclic)

    def work(queue: np.ndarray) -> None:
        space, paused = _space(links, sign != 0), -1
        while True:
            member, status = plan_members(*model, space, values, choices, queue, paused)
            if status == DONE:
                return
            if status == SLOW:
                _factorise(Chain(*space[1]), space[2][1])
                paused = member
            else:
                failed[member], paused, space[2][1][:] = status, -1, 0.0

    sweeps = 20 if cyclic else values.shape[1] / len(links.row_of)
    from_queue(work, len(values), 1e-3 * sweeps * len(links.successors))
    return choices, failed


def _solve(weights: Tensor, sides: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """A chain is a model with one action."""
    size, entries = sides.shape[-1], [as_array(table) for table in (weights, rows, columns)]
    # As `vmap` leaves a table that it does not map.
    entries = [t[tuple(slice(None if step else 1) for step in t.strides[:-1])] for t in entries]
    entries = list(np.broadcast_arrays(*entries))
    shape = entries[0].shape[:-1]
    axes = np.broadcast_shapes(shape, sides.shape[:-1], weights.shape[:-1])
    owner = np.broadcast_to(np.arange(np.prod(shape, dtype=int)).reshape(shape), axes).ravel()
    found = np.broadcast_to(as_array(sides), (*axes, size)).reshape(-1, size).copy()
    row_of, none = np.arange(size, dtype=np.int32).reshape(1, -1, 1), np.empty((1, 0))
    for number, index in enumerate(np.ndindex(shape)):
        chances, *places = (table[index][entries[0][index] != 0] for table in entries)
        matrix, chosen = csr_array((chances, places), (size, size)), owner == number
        starts, successors = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        links = Pattern(row_of, starts, successors, np.array([size, size]), 0, 0)
        loss, values = found[chosen].reshape(-1, 1, size, 1), np.zeros((chosen.sum(), 1, size))
        tables = (none, matrix.data[None], none, loss, none[..., None], loss[:1, :0], np.ones(1))
        for member in plan_on_host(links, tables, 0.0, np.inf, values, True)[1]:
            if np.isfinite(loss[member]).all():
                raise ProjectionError("a solve with the policy's chain failed: a value overflows")
            values[member] = np.nan  # a NaN that came in goes out, as in any layer
        found[chosen] = values[:, 0]
    return torch.from_numpy(found.reshape(*axes, size)).to(sides.device)


# An operator, since the batched gradients of `jacobian(vectorize=True)` can loop over those alone.
_LIBRARY = torch.library.Library("occupancy", "FRAGMENT")
_LIBRARY.define("chain_solve(Tensor weights, Tensor sides, Tensor rows, Tensor columns) -> Tensor")
_LIBRARY.impl("chain_solve", _solve, "CompositeExplicitAutograd")


class _Resolvent(ImplicitProblem):
    def solve(self, *inputs: Tensor) -> Tensors:
        return (torch.ops.occupancy.chain_solve(*inputs),)

    def gradients(
        self, found: Tensors, inputs: Sequence[Any], seeds: Sequence[Any], wanted: Sequence[bool]
    ) -> Sequence[Any]:
        weights, sides, rows, columns = inputs
        adjoint, of_weights = resolvent(weights, seeds[0], columns, rows), None
        if wanted[0]:
            of_weights = taken(adjoint, rows) * taken(found[0], columns)
            of_weights = of_weights.sum_to_size(weights.shape)
        return of_weights, adjoint.sum_to_size(sides.shape), None, None


def resolvent(weights: Tensor, sides: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """(I - M)^-1 sides, with derivatives of any order. M has `weights` at `rows` and `columns`."""
    return solved(_Resolvent(), weights, sides, rows, columns)[0]
