"""Bounds on the probability of reaching each state, over a box of kernels."""

import numpy as np
import torch
from torch import Tensor

from occupancy._base.threads import from_queue
from occupancy._graph.layout import Layout
from occupancy.planning.reach_jit import reach_states
from occupancy.planning.reach_torch import reach_in_torch


def reach(
    layout: Layout,
    lower: Tensor,
    upper: Tensor,
    policy: Tensor,
    *,
    largest: bool = True,
) -> Tensor:
    """The largest (or smallest) chance of visiting each state, `[n, L, W]`, with no gradient.

    Nothing is checked. The inputs are contiguous float64 with one batch axis, bounds in [0, 1].
    """
    if not policy.is_cpu:
        return reach_in_torch(
            layout.available, layout.widths, lower, upper, policy, largest=largest
        )
    low, high, played = lower.numpy(), upper.numpy(), policy.numpy()
    available, widths = layout._arrays
    out = np.empty(played.shape[:3])

    def work(queue: np.ndarray) -> None:
        reach_states(low, high, played, available, widths, largest, queue, out)

    from_queue(work, len(out), 5e-4 * layout.states * available.size * layout.width)
    return torch.from_numpy(out)
