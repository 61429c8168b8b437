"""A strictly feasible dual point from a guess of each row's mass, by one backward pass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.tensor.regularizer import price_at
from occupancy.tensor.solver.graph import per_member
from occupancy.tensor.solver.load import Bounds, Loaded, Settings
from occupancy.tensor.solver.rows import Box, Rows, improve_shares, linearise

_TURNS = 3  # a start need not be exact, so the host does not wait to learn whether it is


class Origin(NamedTuple):
    """Where a solve began."""

    offset: Tensor  # [B, L], taken from each layer's potentials
    anchor_level: Tensor


def _settle_known(
    loaded: Loaded, settings: Settings, layer: int, here: slice, anchor: Tensor, ahead: Tensor
) -> tuple[Rows, Tensor, Tensor]:
    """A layer's rows at their anchors, their stationary levels, and their least stiffness."""
    none, future = anchor[:, :0], loaded.kernel[layer].gather(ahead.flatten())
    level = loaded.cost[:, here] + future.reshape(anchor.shape)
    stationary, stiffness = price_at(loaded.weights[:, here], settings.powers, anchor)
    return Rows(none, none, none, none, none > 0, level, anchor, stiffness), stationary, stiffness


def _settle_box(
    loaded: Loaded, settings: Settings, layer: int, here: slice, anchor: Tensor, ahead: Tensor
) -> tuple[Rows, Tensor, Tensor]:
    """`_settle_known` for a box."""
    graph = loaded.graph
    part = slice(graph.ends[layer], graph.ends[layer + 1])
    bounds = Bounds(*(t[:, part] for t in loaded.box[:4]), *(t[:, here] for t in loaded.box[4:]))
    live, segments = loaded.live[:, part], graph.segments_of(layer)
    box = Box(segments, bounds, live, loaded.live_rows[:, here], loaded.weights[:, part])
    price = loaded.cost[:, part] + ahead.index_select(1, graph.layers[layer].successor)
    price, at_upper = torch.where(live, price, 0.0), live & ~segments.each(bounds.full)
    rows = Rows(
        price, bounds.share, bounds.log_share, torch.zeros_like(price), at_upper, *[anchor] * 3
    )
    for _ in range(_TURNS):
        rows, _ = improve_shares(box, settings, rows)
    stationary, stiffness, curvature = linearise(box, settings, rows)
    rows = rows._replace(level=segments.total(rows.share * price), stiffness=stiffness)
    return rows, stationary, segments.least(torch.where(live, curvature, math.inf))


def _level_states(
    live: Tensor, rows: Rows, stationary: Tensor, least: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The levels of one layer's `live` rows `[B, W, A]`, and its potentials in two parts."""
    level, anchor, stiffness, stationary, least = (
        table.reshape(live.shape)
        for table in (rows.level, rows.log_mass, rows.stiffness, stationary, least)
    )
    lowest = torch.where(live, level, math.inf).amin(2, keepdim=True)
    level = level - lowest
    excess = torch.where(live, level - stationary, 0.0)
    give = torch.where(live, anchor - stiffness.log(), -math.inf).softmax(2)
    ceiling = torch.where(live, excess + 0.5 * least, math.inf).amin(2, keepdim=True)
    rest = torch.minimum((give * excess).sum(2, keepdim=True), ceiling)
    return torch.where(live, level - rest, 1.0).flatten(1), lowest[..., 0], rest[..., 0]


def start(
    loaded: Loaded, settings: Settings, anchor: Tensor
) -> tuple[Rows, Tensor, Tensor, Origin]:
    """The rows, and each state's potential and travel."""
    horizon, width, actions = loaded.graph.shape
    settle = _settle_box if loaded.graph.boxed else _settle_known
    anchor, ahead = torch.where(loaded.live_rows, anchor, 0.0), torch.zeros_like(loaded.source)
    layers = []
    for layer in range(horizon - 1, -1, -1):
        here = slice(layer * width * actions, (layer + 1) * width * actions)
        rows, stationary, least = settle(loaded, settings, layer, here, anchor[:, here], ahead)
        live = loaded.live_rows[:, here].reshape(-1, width, actions)
        level, lowest, rest = _level_states(live, rows, stationary, least)
        reachable, potential = live.any(2), lowest + rest
        heaviest = torch.where(live, rows.log_mass.reshape(live.shape), -math.inf).amax(2)
        heaviest = heaviest == heaviest.amax(1, keepdim=True)
        offset = torch.where(heaviest, potential, math.inf).amin(1, keepdim=True)
        offset = torch.where(per_member(loaded.stochastic, offset) & offset.isfinite(), offset, 0.0)
        ahead = torch.where(reachable, potential - offset, 0.0)
        travel = torch.where(reachable, lowest.abs() + rest.abs(), 0.0)
        layers.append(
            (*rows._replace(level=level), ahead[:, None], travel[:, None], offset, stationary)
        )
    *fields, potential, travel, offset, stationary = (
        torch.cat(parts[::-1], 1) for parts in zip(*layers, strict=True)
    )
    return Rows(*fields), potential, travel, Origin(offset, stationary)
