"""Nature fills a row, in differentiable tensor operations. `fill_jit.py` has the method."""

import torch
from torch import Tensor

from occupancy._graph.pattern import ROUNDING


def filled(lower: Tensor, upper: Tensor, order: Tensor, mass: Tensor | float = 1.0) -> Tensor:
    """Start at `lower`, and fill up to `upper` in this order. The result is in that order."""
    lower, upper, order = torch.broadcast_tensors(lower, upper, order)
    floor = lower.gather(-1, order)
    room = upper.gather(-1, order) - floor
    before = torch.nn.functional.pad(room[..., :-1].cumsum(-1), (1, 0))
    left = mass - floor.sum(-1, keepdim=True) - before
    # Exactly one entry takes the remainder, so that at a tie the gradient is that of one side.
    is_full = left > room + ROUNDING
    is_last = ~is_full & torch.nn.functional.pad(is_full[..., :-1], (1, 0), value=True)
    rest = torch.where(left > ROUNDING, left, left - left.detach())
    return floor + torch.where(is_full, room, torch.where(is_last, rest, 0.0))


def extreme_mean(lower: Tensor, upper: Tensor, values: Tensor) -> Tensor:
    """The largest mean of `values` over distributions within the bounds, along the last axis."""
    ordered, order = values.sort(dim=-1, descending=True, stable=True)
    return (filled(lower, upper, order) * ordered).sum(-1)
