"""Nature's kernel on a graph's links, and a policy's value under it. Both are differentiable."""

from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.ops.sparse_solve import SparseSystem
from occupancy.structure.constants import ROUNDING
from occupancy.structure.graph import Graph
from occupancy.tensor.segments import each, joined, sums


class Reply(NamedTuple):
    graph: Graph
    share: Tensor  # of each link
    moved: Tensor | None  # of each pair: what goes to the state that nature likes best
    liked: Tensor | None  # [..., L]: that state


def over_pairs(table: Tensor, graph: Graph) -> Tensor:
    """With all layers, and 0 for the actions that are not on offer."""
    repeats = graph.rows // table.shape[-1]
    return torch.where(graph.offered, torch.cat([table] * repeats, -1), 0.0)


def filled(room: Tensor, spare: Tensor, worth: Tensor, row: Tensor) -> Tensor:
    """What each link gets of its row's spare mass, if the links of most worth are filled first."""
    room, worth = torch.broadcast_tensors(room, worth)
    order = worth.sort(dim=-1, descending=True, stable=True).indices
    order = order.gather(
        -1, row.expand(order.shape).gather(-1, order).sort(dim=-1, stable=True).indices
    )
    ranked = room.gather(-1, order)
    # Each row takes its total back out, so that the running sum stays small and keeps its digits.
    is_last = torch.nn.functional.pad(row[1:] != row[:-1], (0, 1), value=True)
    steps = ranked - is_last * each(sums(room, row, spare.shape[-1]), row)
    left = each(spare, row) - (steps.cumsum(-1) - steps)
    added = torch.where(left > ROUNDING, torch.where(left >= ranked, ranked, left), 0.0)
    return added.gather(-1, order.argsort(-1))


def values_under(reply: Reply, policy: Tensor, loss: Tensor, discount: Tensor | None) -> Tensor:
    """`[..., W]`: of the first layer."""
    graph, (horizon, width, actions) = reply.graph, reply.graph.shape

    def in_states(table: Tensor) -> Tensor:
        return (policy * table).unflatten(-1, (horizon * width, actions)).sum(-1)

    factor = 1.0 if discount is None else discount
    reward, moves = in_states(loss), factor * each(policy, graph.row) * reply.share
    moved = None if reply.moved is None else factor * in_states(reply.moved)
    if graph.cyclic:
        states = torch.arange(width, device=policy.device)
        system = SparseSystem(torch.cat([states, graph.source]), torch.cat([states, graph.target]))
        matrix = joined(torch.ones_like(reward), -moves)
        values = system(matrix, reward)
        if moved is None or reply.liked is None:
            return values
        pull = system(matrix, moved)  # Sherman and Morrison's formula for the one added column
        return values + pull * _at(values, reply.liked) / (1 - _at(pull, reply.liked))
    values = torch.zeros_like(reward[..., :width])
    for k, links in reversed(list(enumerate(graph.spans))):
        here = slice(k * width, (k + 1) * width)
        future = sums(
            moves[..., links] * each(values, graph.successor[links]),
            graph.source[links] % width,
            width,
        )
        if moved is not None and reply.liked is not None:
            future = future + moved[..., here] * _at(values, reply.liked[..., k : k + 1])
        values = reward[..., here] + future
    return values


def _at(values: Tensor, state: Tensor) -> Tensor:
    is_it = torch.arange(values.shape[-1], device=values.device) == state
    return (values * is_it).sum(-1, keepdim=True)
