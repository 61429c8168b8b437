"""Nature's choice of a kernel, in differentiable tensor operations. See `bellman_jit.py`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy._base.segments import each, joined, normalised, taken
from occupancy._graph.graph import Graph
from occupancy._graph.pattern import Links
from occupancy.planning.fill import filled
from occupancy.planning.values import Moves


class Inputs(NamedTuple):
    """What is planned, with one flat axis after any batch axes. Pairs have L layers or one."""

    upper: Tensor  # or the kernel
    loss: Tensor
    lower: Tensor | None = None  # of a box
    radius: Tensor | None = None  # [pairs of one layer], for a ball
    discount: Tensor | None = None  # [1]
    policy: Tensor | None = None  # None to find the best
    link_loss: Tensor | None = None  # on a box's points, with no derivative


class Nature:
    """`sign` is 1 if it raises the loss, -1 if it lowers it, and 0 if it has no choice.

    A graph of one layer serves every step.
    """

    def __init__(self, graph: Graph, inputs: Inputs, sign: float, slack: float) -> None:
        self._inputs, self._sign, self._slack, self._graph = inputs, sign, slack, graph
        self.pairs, self._count = graph.shape[1:], graph.width * graph.actions
        self.discount = 1.0 if inputs.discount is None else inputs.discount
        self._moved = None
        if inputs.radius is not None:
            self._moved = torch.where(graph.offered, inputs.radius / 2, 0.0).clamp_max(1)
        self._layers = graph.once_each(self._of_set if sign else self._of_kernel)

    def _of_kernel(self, links: Links) -> Callable[[Tensor], Moves]:
        chance = each(self._inputs.upper, links.position)
        moves = Moves(*links, normalised(chance, links.row, self._count, self._slack))
        return lambda ahead: moves

    def _of_set(self, links: Links) -> Callable[[Tensor], Moves]:
        inputs, moved, blocks = self._inputs, self._moved, []
        for rows, place, is_real in self._graph.blocks[id(links)]:
            position, shape = each(links.position, place.flatten()), place.shape
            upper = each(inputs.upper, position).unflatten(-1, shape)
            upper = torch.where(is_real, torch.where(upper > 1, 1.0, upper), 0.0)
            lower = torch.zeros_like(upper)
            if inputs.lower is not None:
                lower = each(inputs.lower, position).unflatten(-1, shape)
                lower = torch.where(is_real & (lower >= 0), lower, 0.0)
            mass = 1.0 if moved is None else 1 - each(moved, rows)[..., None]
            listed = (each(links.successor, place.flatten()).view(shape), position.view(shape))
            blocks.append((rows[:, None].expand(shape).flatten(), listed, lower, upper, mass))

        def moves(ahead: Tensor) -> Moves:
            worth, parts = self._sign * ahead.detach(), []
            for row, listed, lower, upper, mass in blocks:
                order = each(worth, listed[0].flatten()).unflatten(-1, listed[0].shape)
                order = order.sort(dim=-1, descending=True, stable=True).indices
                tables = [*(taken(t, order) for t in listed), filled(lower, upper, order, mass)]
                parts.append(Moves(row, *(table.flatten(-2) for table in tables)))
            if moved is not None:
                row = torch.arange(self._count, device=moved.device)
                parts.append(Moves(row, worth.argmax(-1, keepdim=True) + 0 * row, row, moved))
            return Moves._make(joined(*tables) for tables in zip(*parts, strict=True))

        return moves

    def moves(self, layer: int, ahead: Tensor) -> Moves:
        """Given the next layer's values."""
        return self._layers[layer % len(self._layers)](ahead)

    def expected(self, layer: int, values: Tensor) -> Tensor:
        return self.moves(layer, values).means(self.discount * values, self.pairs)
