"""The links that some member of a batch may use, as index tensors on its device.

Values of states are `[B, L, W]`, of rows `[B, L * W * A]`, and of a box's entries `[B, n]`.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from occupancy.structure.batch import Batch
from occupancy.structure.pattern import Links, links_by_layer
from occupancy.structure.records import Pattern
from occupancy.tensor.ahead import uploaded
from occupancy.tensor.solver.matrix import Matrix, Wiring, along

Result = TypeVar("Result")


def summed(values: Tensor, index: Tensor, size: int) -> Tensor:
    """`[B, size]`: the sum of the values `[B, n]` at each index."""
    return values.new_zeros(len(values), size).scatter_add(1, index.expand(values.shape), values)


def largest(values: Tensor, index: Tensor, size: int) -> Tensor:
    """As `summed`, for the largest value, or -inf if there is none."""
    result = values.new_full((len(values), size), -math.inf)
    return result.scatter_reduce(1, index.expand(values.shape), values, "amax")


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """Give `[B]` values the trailing axes to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.dim() - 1))


def any_in_member(mask: Tensor) -> Tensor:
    return mask.flatten(1).any(1)


class Segments(NamedTuple):
    """Entries grouped by row."""

    owner: Tensor  # [n], ascending
    first: Tensor  # [rows]
    size: Tensor  # [rows]
    longest: int

    def total(self, values: Tensor) -> Tensor:
        return summed(values, self.owner, len(self.size))

    def most(self, values: Tensor) -> Tensor:
        return largest(values, self.owner, len(self.size))

    def least(self, values: Tensor) -> Tensor:
        return -self.most(-values)

    def log_total(self, logs: Tensor) -> Tensor:
        top = self.most(logs).clamp(-1e308, 1e308)
        return top + self.total(torch.exp(logs - self.each(top))).log()

    def each(self, values: Tensor) -> Tensor:
        """The value of each entry's row."""
        return values.index_select(1, self.owner)


class Graph(NamedTuple):
    """From `rows` to `ends`, the fields describe a box's entries. A known kernel has none."""

    shape: tuple[int, int, int]
    boxed: bool
    layers: list[Links]
    rows: Segments
    target: Tensor  # [n], the successor's number among the states of all L + 1 layers
    position: Tensor  # among the stored values
    point: Tensor
    ends: list[int]  # where each layer's entries begin and end
    wirings: dict[int, Wiring]  # of each distinct layer, once it is asked for

    def matrices(self, values: list[Tensor], members: int) -> list[Matrix]:
        """From the values of each layer's links. Layers that share them share the matrix."""
        made: dict[int, Matrix] = {}
        for links, own in zip(self.layers, values, strict=True):
            wiring = self.wirings.get(id(links))
            if wiring is None or wiring.members != members:
                wiring = self.wirings[id(links)] = Wiring(links, members, *self.shape[1:])
            made.setdefault(id(own), Matrix(wiring, own))
        return [made[id(own)] for own in values]

    def by_layer(self, entries: Tensor) -> list[Tensor]:
        return [entries[:, first:last] for first, last in itertools.pairwise(self.ends)]

    def by_state(self, rows: Tensor) -> Tensor:
        """`[B, L, W, A]`."""
        return rows.reshape(len(rows), *self.shape)

    def rows_by_layer(self, rows: Tensor) -> list[Tensor]:
        return along(rows.reshape(len(rows), self.shape[0], -1), 1)

    def of_rows(self, states: Tensor) -> Tensor:
        """The value of each row's state."""
        return states[..., None].expand(-1, *self.shape).flatten(1)

    def of_targets(self, states: Tensor) -> Tensor:
        """The value of each entry's successor, and 0 past the last layer."""
        return torch.nn.functional.pad(states.flatten(1), (0, self.shape[1])).index_select(
            1, self.target
        )

    def of_points(self, table: Tensor) -> Tensor:
        return table.index_select(1, self.point) if self.boxed else table

    def once_each(self, function: Callable[[Links], Result]) -> list[Result]:
        """The result for each layer, computed once for those that share their links."""
        distinct = {id(links): links for links in self.layers}
        results = {key: function(links) for key, links in distinct.items()}
        return [results[id(links)] for links in self.layers]

    def segments_of(self, layer: int) -> Segments:
        pairs = self.shape[1] * self.shape[2]
        here = slice(layer * pairs, (layer + 1) * pairs)
        first = self.rows.first[here] - self.ends[layer]
        return Segments(self.layers[layer].row, first, self.rows.size[here], self.rows.longest)

    def dense(self, layer: int, values: Tensor) -> Tensor:
        """The values of a layer's links as `[B, W * A, W]`."""
        links, (_, width, actions) = self.layers[layer], self.shape
        table = summed(values, links.row * width + links.successor, width * actions * width)
        return table.reshape(len(values), width * actions, width)


def graph_of_batch(batch: Batch) -> Graph:
    return graph_of(batch.pattern, batch.objective.boxed, (batch.lower != 0) | (batch.upper != 0))


def graph_of(pattern: Pattern, boxed: bool, used: Tensor) -> Graph:
    """`used` is `[B, values]`. This is the set-up, and the host waits for it once."""
    layers, device = links_by_layer(pattern, used.any(0).cpu().numpy()), used.device
    horizon, width, actions = pattern.row_of.shape
    listed = layers if boxed else [Links(*(field[:0] for field in layers[0]))] * horizon

    def flat(field: int, stride: int) -> Tensor:
        return torch.cat([links[field] + layer * stride for layer, links in enumerate(listed)])

    owner = flat(0, width * actions)
    count = torch.bincount(owner, minlength=horizon * width * actions)
    segments = (owner, count.cumsum(0) - count, count)
    rows = Segments._make([*(uploaded(table, device) for table in segments), int(count.max())])
    entries = (flat(1, width) + width, flat(2, 0), flat(2, pattern.stride))
    ends = [0, *itertools.accumulate(len(links.row) for links in listed)]
    target, position, point = (uploaded(table, device) for table in entries)
    graph = Graph((horizon, width, actions), boxed, layers, rows, target, position, point, ends, {})
    return graph._replace(
        layers=graph.once_each(lambda links: Links(*(uploaded(f, device) for f in links)))
    )
