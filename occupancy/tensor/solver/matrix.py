"""A layer's links as a sparse matrix, with one diagonal block for each member.

Vectors are flat: `[B * W]` of states, and `[B * W * A]` of rows.
"""

import functools
import itertools
import warnings

import torch
from torch import Tensor

from occupancy.structure.pattern import Links

_HAS_SPARSE_PRODUCTS = ("cpu", "cuda")
_FEWEST_TO_COMPRESS = 1024  # links; fewer do not repay the sorting


@functools.cache
def _silence_notice() -> None:
    """Torch says once in a process that compressed rows are in beta."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.zeros(1, 1, device="cpu").to_sparse_csr()


class Wiring:
    """Where the links of all members lie. Matrices on the same links share it."""

    def __init__(self, links: Links, members: int, width: int, actions: int) -> None:
        self.members, self.rows, self.states = members, members * width * actions, members * width
        self.row, self.successor = links.row, links.successor
        if members > 1:
            first = torch.arange(members, device=links.row.device)[:, None] * width
            self.row = (links.row + first * actions).flatten()
            self.successor = (links.successor + first).flatten()
        count = len(self.row)
        self.is_compressed = (
            self.row.device.type in _HAS_SPARSE_PRODUCTS
            and count >= _FEWEST_TO_COMPRESS
            and max(count, self.rows) < 2**31
        )

    @functools.cached_property
    def by_row(self) -> tuple[Tensor, Tensor]:
        return _starts(self.row, self.rows), self.successor.int()

    @functools.cached_property
    def by_successor(self) -> tuple[Tensor, Tensor, Tensor]:
        successor, order = self.successor.int().sort(stable=True)
        return _starts(successor, self.states), self.row.int().index_select(0, order), order


def _starts(ascending: Tensor, size: int) -> Tensor:
    numbers = torch.arange(size + 1, dtype=ascending.dtype, device=ascending.device)
    return torch.searchsorted(ascending, numbers, out_int32=True)


def _compressed(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    _silence_notice()
    shape = (len(starts) - 1, width)
    return torch.sparse_csr_tensor(
        starts, columns, values, shape, device=values.device, check_invariants=False
    )


class Matrix:
    """`values` is `[B or 1, links]`."""

    def __init__(self, wiring: Wiring, values: Tensor) -> None:
        self.wiring, self.values = wiring, values

    @functools.cached_property
    def _flat(self) -> Tensor:
        return self.values.expand(self.wiring.members, -1).contiguous().flatten()

    @functools.cached_property
    def _by_row(self) -> Tensor:
        return _compressed(*self.wiring.by_row, self._flat, self.wiring.states)

    @functools.cached_property
    def _by_successor(self) -> Tensor:
        starts, rows, order = self.wiring.by_successor
        return _compressed(starts, rows, self._flat.index_select(0, order), self.wiring.rows)

    def gather_into(self, rows: Tensor, ahead: Tensor) -> Tensor:
        """Set each row to its sum of value * ahead over its links."""
        wiring = self.wiring
        if wiring.is_compressed:
            return rows.addmv_(self._by_row, ahead, beta=0)
        terms = self._flat * ahead.index_select(0, wiring.successor)
        return rows.zero_().scatter_add_(0, wiring.row, terms)

    def spread_onto(self, states: Tensor, amounts: Tensor) -> Tensor:
        """Add to each successor its sum of value * amount over the links that reach it."""
        wiring = self.wiring
        if wiring.is_compressed:
            return states.addmv_(self._by_successor, amounts)
        terms = self._flat * amounts.index_select(0, wiring.row)
        return states.scatter_add_(0, wiring.successor, terms)

    def for_layers(self, table: Tensor, spreads: bool) -> Tensor:
        """`gather` or `spread` of each vector in a table, in one pass over the links if it can."""
        if len(table) == 1 or not self.wiring.is_compressed:
            return torch.stack(list(map(self.spread if spreads else self.gather, along(table, 0))))
        return torch.mm(self._by_successor if spreads else self._by_row, table.T.contiguous()).T

    def gather(self, ahead: Tensor) -> Tensor:
        return self.gather_into(ahead.new_zeros(self.wiring.rows), ahead)

    def spread(self, amounts: Tensor) -> Tensor:
        return self.spread_onto(amounts.new_zeros(self.wiring.states), amounts)


def flat_layers(table: Tensor) -> list[Tensor]:
    """`[B, L, ...]` as a flat vector for each layer."""
    return along(table.transpose(0, 1).reshape(table.shape[1], -1).contiguous(), 0)


def stacked(layers: list[Tensor], members: int) -> Tensor:
    """`[B, L, n]`, from a flat vector for each layer."""
    return torch.cat(layers).reshape(len(layers), members, -1).transpose(0, 1).contiguous()


def along(tensor: Tensor, axis: int) -> list[Tensor]:
    """`Tensor.unbind`, whose results lose their device on torch's lazy back end."""
    if tensor.device.type != "lazy":
        return list(tensor.unbind(axis))
    return [tensor.select(axis, index) for index in range(tensor.shape[axis])]


def _through_layers(matrices: list[Matrix], table: Tensor, spreads: bool) -> list[Tensor]:
    """From `[B, layers, n]`, a `[B, layers, m]` for each stretch of layers that share a matrix."""
    parts, first = [], 0
    for matrix, stretch in itertools.groupby(matrices):
        count = len(list(stretch))
        layers = table[:, first : first + count].transpose(0, 1).reshape(count, -1)
        parts.append(matrix.for_layers(layers, spreads).reshape(count, len(table), -1))
        first += count
    return [part.transpose(0, 1) for part in parts]


def gather_all(matrices: list[Matrix], values: Tensor) -> Tensor:
    """`[B, rows]`, from the states' values `[B, L, W]`. Past the last layer they are 0."""
    last = values.new_zeros(matrices[0].wiring.rows).reshape(len(values), 1, -1)
    return torch.cat([*_through_layers(matrices[:-1], values[:, 1:], False), last], 1).flatten(1)


def spread_all(matrices: list[Matrix], amounts: Tensor) -> Tensor:
    """`[B, L, W]`, from the rows' amounts `[B, rows]`. Nothing reaches the first layer."""
    first = amounts.new_zeros(matrices[0].wiring.states).reshape(len(amounts), 1, -1)
    by_layer = amounts.reshape(len(amounts), len(matrices), -1)
    return torch.cat([first, *_through_layers(matrices[:-1], by_layer, True)], 1)
