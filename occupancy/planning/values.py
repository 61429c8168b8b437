"""Backward induction and the forward pass, for any form of a kernel.

Tables `[..., L, W, A]` have zero padding, and the batch axes of the kernel. Nothing is checked.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from occupancy._base.segments import each, sums, taken
from occupancy._graph.graph import Graph
from occupancy._graph.kernels import Kernels
from occupancy._graph.pattern import Pattern
from occupancy.planning.values_jit import masses_ahead, means_ahead

Backup = Callable[[int, Tensor], Tensor]


class Means(Protocol):
    """A kernel, or nature's choice of one, as backward induction sees it."""

    def expected(self, layer: int, values: Tensor) -> Tensor:
        """`[..., W, A]`: each pair's mean of the next layer's values `[..., W]`."""


class Steps(Means, Protocol):
    def pushed(self, layer: int, q: Tensor) -> Tensor:
        """`[..., W]`: the mass that the pairs' masses `[..., W, A]` bring the next layer."""


class DenseSteps:
    """Of a kernel `[..., L, W, A, W]` with zero padding."""

    def __init__(self, kernel: Tensor) -> None:
        self._kernel = kernel

    def expected(self, layer: int, values: Tensor) -> Tensor:
        return expected(self._kernel.select(-4, layer), values)

    def pushed(self, layer: int, q: Tensor) -> Tensor:
        return (q[..., None] * self._kernel.select(-4, layer)).sum((-3, -2))


class Moves(NamedTuple):
    """One layer's `Links` with their chances. All but `row` may have batch axes."""

    row: Tensor
    successor: Tensor
    position: Tensor
    chance: Tensor

    def means(self, values: Tensor, pairs: tuple[int, ...]) -> Tensor:
        terms = self.chance * taken(values, self.successor)
        return sums(terms, self.row, math.prod(pairs)).reshape(*terms.shape[:-1], *pairs)


class SparseSteps(NamedTuple):
    """Of each layer's moves, which may be made on demand."""

    moves: Callable[[int], Moves]
    pairs: tuple[int, ...]  # (W, A)
    discount: Tensor | float = 1.0  # [..., 1]

    def expected(self, layer: int, values: Tensor) -> Tensor:
        return self.moves(layer).means(self.discount * values, self.pairs)

    def pushed(self, layer: int, q: Tensor) -> Tensor:
        moves = self.moves(layer)
        terms = moves.chance * each(q.flatten(-2), moves.row)
        return self.discount * sums(terms, moves.successor, self.pairs[0])


def sparse_steps(pattern: Pattern, values: Tensor) -> SparseSteps:
    """Of the values `[..., N]` on a pattern."""
    graph = Graph(pattern, False, np.ones(values.shape[-1], bool), values.device)
    layers = graph.once_each(lambda links: Moves(*links, each(values, links.position)))
    return SparseSteps(layers.__getitem__, graph.shape[1:])


def occupancies(steps: Steps, policy: Tensor, start: Tensor | None = None) -> Tensor:
    """q(s, a), by default from the first state."""
    if start is None:
        start = (torch.arange(policy.shape[-2], device=policy.device) == 0).to(policy.dtype)
    layers: list[Tensor] = []
    for k, rule in enumerate(_layers(policy)):
        layers.append((steps.pushed(k - 1, layers[-1]) if k else start)[..., None] * rule)
    return torch.stack(torch.broadcast_tensors(*layers), -3)


def _layers(table: Tensor) -> Sequence[Tensor]:
    """The backward pass of `select` would fill a whole table for each layer."""
    if table.requires_grad:
        return table.unbind(-3)
    return [table.select(-3, k) for k in range(table.shape[-3])]


def induction(expected: Backup, loss: Tensor, value_of: Backup) -> tuple[Tensor, Tensor]:
    """From the last layer, Q = loss + expected(k, the next V) and V = value_of(k, Q)."""
    q_values: list[Tensor] = []
    values = [torch.zeros_like(loss[..., 0, :, 0])]
    for k, own in reversed(list(enumerate(_layers(loss)))):
        q_values.append(own + expected(k, values[-1]))
        values.append(value_of(k, q_values[-1]))
    return torch.stack(q_values[::-1], -3), torch.stack(values[:0:-1], -2)


def values_of(steps: Means, policy: Tensor, loss: Tensor) -> tuple[Tensor, Tensor]:
    """A policy's expected loss to go: Q `[..., L, W, A]` and V `[..., L, W]`."""
    rules = _layers(policy)
    return induction(steps.expected, loss, lambda k, q: (rules[k] * q).sum(-1))


def least_values(steps: Means, available: Tensor, loss: Tensor) -> tuple[Tensor, Tensor]:
    """The least expected loss to go: Q* `[..., L, W, A]` and V* `[..., L, W]`."""
    barred = ~available & available.any(-1, keepdim=True)
    return induction(
        steps.expected, loss, lambda k, q: q.masked_fill(barred[k], torch.inf).amin(-1)
    )


def greedy(q_values: Tensor, available: Tensor) -> Tensor:
    """One-hot `[..., A]` on the first available action of least value; zero where there is none."""
    best = q_values.masked_fill(~available, torch.inf).argmin(-1, keepdim=True)
    actions = torch.arange(q_values.shape[-1], device=q_values.device)
    return ((actions == best) & available).to(q_values.dtype)


def expected(rows: Tensor, values: Tensor) -> Tensor:
    """The mean of successors' `values` `[..., W]` under `rows` `[..., W, A, W]`: `[..., W, A]`."""
    return (rows * values[..., None, None, :]).sum(-1)


class KernelSteps:
    """The `Steps` of a table of sparse kernels, compiled.

    Tables are float64 on the CPU, without gradients. They have the kernels' axes first, and may
    have more after those.
    """

    def __init__(self, kernels: Kernels) -> None:
        arrays, widths = (kernel.arrays() for kernel in kernels.members), kernels.layout._arrays[1]
        self._arrays = [
            (Pattern._make([*rows, widths, 0, 0]), chances) for *rows, chances in arrays
        ]
        self._pairs = kernels.layout.pair_shape[1:]

    def expected(self, layer: int, values: Tensor) -> Tensor:
        return self._each(means_ahead, layer, values).reshape(*values.shape[:-1], *self._pairs)

    def pushed(self, layer: int, q: Tensor) -> Tensor:
        return self._each(masses_ahead, layer, q.flatten(-2)).reshape(q.shape[:-1])

    def _each(self, compiled: Callable, layer: int, table: Tensor) -> Tensor:
        parts = table.contiguous().numpy().reshape(len(self._arrays), -1, table.shape[-1])
        results = [
            torch.from_numpy(compiled(*arrays, layer, part))
            for arrays, part in zip(self._arrays, parts, strict=True)
        ]
        return torch.stack(results)
