"""The kernel that an agent is told, kept sparse."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from agents.base.arguments import without_gradient
from agents.base.store import Store
from occupancy import KernelPolytope, Layout
from occupancy._graph.inputs import checked_kernels
from occupancy._graph.kernels import Kernels
from occupancy._graph.pattern import Pattern, sparse_pattern
from occupancy.rules.language import WHOLE, Value, by_name, constant, pick
from occupancy.rules.primitives.polytopes import RunPolytope, known
from occupancy.rules.records import Counts, counts_named, row_widths

KERNEL_NAMES = counts_named("kernel")
_SAME = 1e-12  # how far rounding may set two copies of a chance apart


class KnownKernel(NamedTuple):
    """All that `OREPS` knows of the transitions. It stays on the host."""

    pattern: Pattern
    values: np.ndarray  # [1 or runs, N]

    @classmethod
    def of(cls, kernels: Kernels) -> Self:
        pattern, values = kernels.on_one_pattern()
        return cls(pattern, values.reshape(-1, values.shape[-1]).numpy().copy())

    def polytope(self, run: Value) -> RunPolytope:
        is_shared = len(self.values) == 1
        return known(
            self.pattern, constant(self.values[0]) if is_shared else pick(self.values, run)
        )

    def packed(self) -> Tensor:
        """One vector: the numbers of stored rows and of links, the pattern, and the values."""
        row_of, starts, successors = self.pattern[:3]
        counts = starts.new_tensor([len(starts) - 1, len(successors)])
        parts = (counts, row_of, starts, successors, torch.from_numpy(self.values))
        return torch.cat([part.flatten().double() for part in parts])

    @classmethod
    def unpacked(cls, saved: Tensor, layout: Layout, runs: int) -> Self:
        """From `packed`."""
        saved = saved.cpu().double()
        try:
            rows, count = map(int, saved[:2])
            ends = np.cumsum([2, layout.available.numel(), rows + 1, count])
            _, row_of, starts, successors, listed = np.split(saved.numpy(), ends)
            row_of, table = row_of.reshape(layout.pair_shape), listed.reshape(-1, count)
            is_whole = (
                len(table) in (1, runs)
                and np.array_equal(row_of >= 0, layout.available)
                and ((row_of >= -1) & (row_of < rows)).all()
                and (np.diff(starts, prepend=0, append=count) >= 0).all()
                and ((successors >= 0) & (successors < layout.width)).all()
            )
        except (TypeError, ValueError, OverflowError):
            is_whole = False
        if not is_whole:  # compiled code would read out of bounds
            raise ValueError("the state dict's kernel is damaged")
        pattern = sparse_pattern(row_of.astype(int), starts, successors, layout.widths)
        return cls(pattern, table.copy())


def told_kernels(store: Store, kernel: Tensor | KernelPolytope) -> Kernels:
    """The argument `kernel`: one, or one for each run."""
    dense = kernel._as_given() if isinstance(kernel, KernelPolytope) else kernel
    without_gradient("kernel", dense, others_pass=store.differentiable)
    kernels = checked_kernels("kernel", store.layout, kernel)
    if kernels.shape not in ((), (1,), (store.runs,)):
        raise ValueError(
            f"kernel must be one kernel, or one for each of the {store.runs} runs, "
            f"got shape {[*kernels.shape, *store.layout.triple_shape]}"
        )
    return kernels


def hold_kernel(store: Store, kernel: Tensor | KernelPolytope) -> None:
    """Keep the argument `kernel` as tables over links, under `KERNEL_NAMES`."""
    rows = [_by_row(store, member) for member in told_kernels(store, kernel).members]
    store.room = room = max(store.room, *(matrix.nnz for matrix in rows))
    tables = Counts(
        np.stack([matrix.indptr for matrix in rows]).astype(WHOLE),
        np.stack([np.pad(m.indices, (0, room - m.nnz)) for m in rows]).astype(WHOLE),
        np.stack([np.pad(m.data, (0, room - m.nnz)) for m in rows]),
    )
    for name, table in by_name(KERNEL_NAMES, tables).items():
        store.tensors[name] = torch.from_numpy(table).repeat(store.runs // len(rows), 1)


def _by_row(store: Store, kernel: Any) -> csr_array:
    """`[rows, W]`."""
    available, _, own = store.grouping
    of_pairs, rows = kernel.rows[kernel.row_of[available]], own[available]
    used, first = np.unique(rows, return_index=True)
    shape = (len(row_widths(store.grouping)), len(rows))
    matrix = csr_array((np.ones(len(used)), (used, first)), shape) @ of_pairs
    if abs(matrix[rows] - of_pairs).max() > _SAME:
        raise ValueError("kernel differs among the layers' copies of a state: pass pool=False")
    matrix.sort_indices()
    return matrix
