"""Check a batch and mask out all that cannot carry mass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.structure.batch import Batch, weights_of_points
from occupancy.structure.constants import (
    COARSEST_TOLERANCE,
    ENTROPY,
    INFEASIBLE,
    INVALID,
    ROUNDING,
    SOLVED,
    START_SLACK,
)
from occupancy.structure.pattern import Links
from occupancy.tensor.ahead import uploaded
from occupancy.tensor.regularizer import price_at
from occupancy.tensor.solver.graph import Graph, any_in_member, summed
from occupancy.tensor.solver.matrix import Matrix


class Bounds(NamedTuple):
    """What limits the shares of some rows' links."""

    lower: Tensor
    upper: Tensor
    share: Tensor  # where the row is pinned; 0 for a link that can carry no mass
    log_share: Tensor
    pinned: Tensor  # of each row: its shares cannot move
    full: Tensor  # its lower bounds sum to 1


class Loaded(NamedTuple):
    """The fixed data of a batch."""

    graph: Graph
    layers: list[Bounds]  # of a known kernel, with 1 for B if all members share it
    kernel: list[Matrix]  # their shares
    box: Bounds  # of a box, in all layers
    live: Tensor  # its entries that can carry mass
    live_rows: Tensor
    reachable: Tensor  # [B, L, W], the states that have a live row
    live_points: Tensor  # what the regularizer acts on: a box's live entries, or else the live rows
    source: Tensor  # [B, W]
    cost: Tensor  # of the points, the centre's slope included
    weights: Tensor
    rebate: Tensor  # [B, L]
    stochastic: Tensor  # [B]
    cost_range: Tensor  # [B]


class Settings(NamedTuple):
    """What all members share."""

    powers: tuple[float, ...]
    tolerance: float
    blocks: bool  # whether each linear solver is in use
    iteration: bool

    @property
    def steepness(self) -> float:
        return 1.0 - min(self.powers)

    @property
    def bounded(self) -> bool:
        return ENTROPY not in self.powers


def attainable(tolerance: float, powers: tuple[float, ...]) -> float:
    floors = (min(8e-15 / (1 - power), COARSEST_TOLERANCE) for power in powers if power < ENTROPY)
    return max([tolerance, *floors])


def link_bounds(batch: Batch, links: Links) -> tuple[Bounds, Tensor, Tensor, Tensor]:
    """A layer's bounds, the members with NaN or too much in them, and the rows with too little."""
    boxed, pairs = batch.objective.boxed, batch.pattern.row_of[0].numel()
    lower, upper = torch.broadcast_tensors(
        batch.lower.index_select(1, links.position).clamp_min(0),
        batch.upper.index_select(1, links.position).clamp_max(1),
    )
    undefined = any_in_member(lower.isnan() | upper.isnan())
    crossed, upper = any_in_member(lower > upper + batch.slack), upper.clamp_min(0)
    lower = torch.minimum(lower, upper)
    least, most = summed(lower, links.row, pairs), summed(upper, links.row, pairs)
    full = least >= 1 - (ROUNDING if boxed else batch.slack)
    total = torch.where(full, least, most) if boxed else torch.where(full, least, 1.0)
    share = torch.where(full.index_select(1, links.row), lower, upper)
    share = torch.where(share > 0, share / total.index_select(1, links.row), 0.0)
    bounds = Bounds(lower, upper, share, share.log(), full | (most <= 1 + ROUNDING), full)
    excess = crossed | any_in_member(least > 1 + batch.slack)
    return bounds, undefined, excess, most < 1 - batch.slack


def _live_rows(kernel: list[Matrix], source: Tensor, offered: Tensor) -> Tensor:
    reached, rows = source > 0, []
    for layer, matrix in enumerate(kernel):
        rows.append((reached[..., None] & offered[layer]).flatten(1))
        reached = matrix.spread(rows[-1].double().flatten()).reshape(source.shape) > 0
    return torch.cat(rows, 1)


def _objective(
    batch: Batch, graph: Graph, points: Tensor, stochastic: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The points' costs and weights, each layer's rebate, and the members whose input is bad."""
    powers, boxed, per_row, _ = batch.objective
    weights = weights_of_points(batch.weights, batch.places)
    weights = weights if batch.places is None else graph.of_points(weights)
    weights = torch.where(points[..., None], weights, 1.0)
    cost = graph.rows.each(batch.cost) if boxed and per_row else graph.of_points(batch.cost)
    cost = torch.where(points, cost, 0.0)
    invalid = ~(weights.isfinite() & (weights >= 0)).all(-1)
    rebate = cost.new_zeros(len(cost), graph.shape[0])
    if batch.log_center is not None:
        log_center = torch.where(points, graph.of_points(batch.log_center), 0.0)
        invalid = invalid | ~log_center.isfinite()
        slope = price_at(weights, powers, log_center)[0]
        lowest = torch.where(points, slope.detach(), math.inf)
        lowest = graph.by_state(graph.rows.least(lowest) if boxed else lowest).flatten(2).amin(2)
        rebate = torch.where(stochastic[:, None], lowest, 0.0)
        taken = graph.of_rows(rebate[..., None])
        cost = torch.where(
            points, (slope - (graph.rows.each(taken) if boxed else taken)) + cost, 0.0
        )
    return cost, weights, rebate, any_in_member(invalid)


def load(batch: Batch, graph: Graph) -> tuple[Loaded, Tensor]:
    """The batch as the solver holds it, and each member's status so far."""
    members, (horizon, width, actions) = len(batch.cost), graph.shape
    offered = uploaded(batch.pattern.row_of >= 0, batch.cost.device)
    layers, undefined, excess, short = zip(
        *graph.once_each(lambda links: link_bounds(batch, links)), strict=True
    )
    infeasible = torch.stack(excess).any(0)
    if graph.boxed:
        infeasible = infeasible | any_in_member(torch.cat(short, 1) & offered.flatten())
    source = batch.start
    if source is None:
        source = (torch.arange(width, device=offered.device) == 0).double()
    source = source.expand(members, width)
    total = torch.where(source >= 0, source, math.nan).sum(1)
    kernel = graph.matrices([bounds.share for bounds in layers], members)
    live_rows = _live_rows(kernel, source, offered)
    full = torch.cat([bounds.full for bounds in layers], 1)
    stochastic = (
        ~any_in_member((live_rows & ~full)[:, : (horizon - 1) * width * actions]) | graph.boxed
    )

    none = source[:, :0]
    box, live = Bounds(none, none, none, none, live_rows, full), none > 0
    if graph.boxed:
        box = Bounds(*(torch.cat(parts, 1) for parts in zip(*layers, strict=True)))
        live = (box.share > 0) & graph.rows.each(live_rows)
        lower, upper, share = (torch.where(live, table, 0.0) for table in box[:3])
        box = Bounds(
            lower, upper, share, share.log(), box.pinned | ~live_rows, full.expand(members, -1)
        )
    points = live if graph.boxed else live_rows
    cost, weights, rebate, invalid = _objective(batch, graph, points, stochastic)
    cost_range = torch.nn.functional.pad(cost.abs() / weights.sum(-1), (0, 1)).amax(1)

    status = torch.where(invalid | ~cost_range.isfinite(), INVALID, SOLVED)
    status = torch.where(infeasible, INFEASIBLE, status)
    is_undefined = torch.stack(undefined).any(0) | ~((total > 0) & (total <= 1 + START_SLACK))
    loaded = Loaded(
        graph=graph,
        layers=list(layers),
        kernel=kernel,
        box=box,
        live=live,
        live_rows=live_rows,
        reachable=graph.by_state(live_rows).any(3),
        live_points=points,
        source=source,
        cost=cost,
        weights=weights,
        rebate=rebate,
        stochastic=stochastic,
        cost_range=cost_range,
    )
    return loaded, torch.where(is_undefined, INVALID, status)
