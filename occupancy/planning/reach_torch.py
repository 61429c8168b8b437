"""Bounds on the probability of reaching each state, over a box of kernels (Comp-UOB)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from occupancy.planning.fill import extreme_mean


def reach_in_torch(
    available: Tensor,
    widths: Sequence[int],
    lower: Tensor,
    upper: Tensor,
    policy: Tensor,
    *,
    largest: bool = True,
) -> Tensor:
    """`reach` in differentiable tensor operations, for any batch axes that broadcast."""
    available, horizon = available.to(policy.device), len(widths) - 1
    batch = torch.broadcast_shapes(lower.shape[:-4], upper.shape[:-4], policy.shape[:-3])
    sign = 1.0 if largest else -1.0
    # values[..., t, s]: the signed chance of reaching target t, in any later layer, from s.
    values = policy.new_zeros((*batch, 0, 1))
    for layer in range(horizon - 1, -1, -1):
        width, ahead = widths[layer], widths[layer + 1]
        targets = sign * torch.eye(width, dtype=policy.dtype, device=policy.device)
        targets = targets.expand(*batch, width, width)
        if layer + 1 < horizon:
            offered = available[layer, :width]
            low, high = (
                torch.where(offered[..., None], bound[..., layer, :width, :, :ahead], 0.0)
                for bound in (lower, upper)
            )
            means = extreme_mean(low.unsqueeze(-4), high.unsqueeze(-4), values[..., None, None, :])
            played = torch.where(offered, policy[..., layer, :width, :], 0.0)
            targets = torch.cat([targets, (played.unsqueeze(-3) * means).sum(-1)], -2)
        values = targets
    chances = sign * values[..., 0]
    chances = chances - (chances.detach() - 1).clamp_min(0)  # only rounding exceeds 1
    padded, first = [], 0
    for width in widths[:-1]:
        layer_chances, first = chances[..., first : first + width], first + width
        padded.append(torch.nn.functional.pad(layer_chances, (0, available.shape[1] - width)))
    return torch.stack(padded, -2)
