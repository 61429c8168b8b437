"""The linear systems in the states' potentials, in one form that every linear solver reads.

Newton's matrix is A D A', with D = -dq / dprice. With each state's equation in units of its own
mass, which keeps all coefficients in range when masses underflow, that is

    (I - forth arrival)' diag(own) (I - back response)  +  C.

`response` is how a change of a row's mass is shared among its successors, and `arrival` is that
in the successors' units. `back` is each row's part of its state's compliance. C is the covariance
of the rows' responses, plus what a box's entries trade among themselves.

Without arrivals the system is I - P, which evaluates a policy.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from occupancy.ops.general.matrix import Matrix
from occupancy.structure.graph import Graph


class System(NamedTuple):
    """Vectors are `[..., B, states]`. `back`, `forth` and `give` are `[B, states, A]`."""

    back: Tensor
    response: Matrix
    modes: tuple[Tensor, Tensor]  # a discount near 1 nearly puts these in its two null spaces
    arrival: Any = None
    forth: Any = None
    own: Any = None
    give: Any = None  # each row's compliance
    total: Any = None  # their mean, which is `own` unless there is a causal entropy
    trade: Any = None  # a box adds diag(trade[0]) - trade[1]' trade[2]

    @property
    def graph(self) -> Graph:
        return self.response.graph

    def transposed(self) -> "System":
        """Of Newton's matrix."""
        trade = self.trade and (self.trade[0], self.trade[2], self.trade[1])
        swapped = (self.forth, self.arrival, self.modes[::-1], self.response, self.back)
        return System(*swapped, self.own, self.give, self.total, trade)

    def product(self, vector: Tensor, transposed: bool) -> Tensor:
        if self.arrival is None and transposed:
            return vector - self.response.spread((self.back * vector[..., None]).flatten(-2))
        system = self.transposed() if transposed else self
        pull = self.graph.by_state(system.response.gather(vector))
        mean = (system.back * pull).sum(-1)
        if self.arrival is None:
            return vector - mean
        outflow = self.own * (vector - mean)
        sent = system.forth * (outflow + self.total * mean)[..., None] - self.give * pull
        return outflow - system.arrival.spread(sent.flatten(-2)) + system.traded(vector)

    def traded(self, vector: Tensor) -> Tensor | float:
        if self.trade is None:
            return 0.0
        diagonal, left, right = self.trade
        return diagonal * vector - left.spread(right.gather(vector))


class Solver(Protocol):
    """A linear solver, made from one system."""

    def solve(self, sides: Tensor, transposed: bool, goal: "Goal | None" = None) -> Tensor:
        """`sides` is `[..., B, states]`. Only an iteration reads the goal."""


class Goal(NamedTuple):
    """An iteration ends once its residual, in units of `norm`, has shrunk by the `forcing`."""

    forcing: Tensor | float = 1e-12  # [B, 1]
    norm: Tensor | float = 1.0


def _of_layer(graph: Graph, table: Tensor, layer: int) -> Tensor:
    return table.narrow(1, layer * graph.width, graph.width)


def dense_blocks(system: System, layer: int) -> tuple[Any, Any, Any]:
    """What a layer's rows add above the diagonal, below it, and on it in the next layer."""
    graph = system.graph

    def in_states(parts: Tensor, dense: Tensor) -> Tensor:
        rows = dense.reshape(len(dense), graph.width, graph.actions, graph.width)
        return (_of_layer(graph, parts, layer)[..., None, :] @ rows)[..., 0, :]

    response = system.response.dense(layer)
    mean = in_states(system.back, response)
    if system.arrival is None:
        return -mean, None, None
    arrival, own = system.arrival.dense(layer), _of_layer(graph, system.own, layer)[..., None]
    sent = in_states(system.forth, arrival)
    received = (_of_layer(graph, system.give, layer).flatten(1)[..., None] * arrival).mT @ response
    if system.own is not system.total:
        received = received + sent.mT @ (
            (own - _of_layer(graph, system.total, layer)[..., None]) * mean
        )
    if system.trade is not None:
        received = received - system.trade[1].dense(layer).mT @ system.trade[2].dense(layer)
    return -own * mean, -(own * sent).mT, received


def diagonal_of(system: System) -> Tensor:
    """The part of the diagonal that `dense_blocks` leaves out."""
    if system.arrival is None:
        return torch.ones_like(system.back[..., 0])
    return system.own if system.trade is None else system.own + system.trade[0]


def dense_matrix(system: System) -> Tensor:
    """Of a cyclic graph."""
    above, below, received = dense_blocks(system, 0)
    matrix = above if below is None else above + below + received
    return matrix + torch.diag_embed(diagonal_of(system))
