"""Bounds on the probability of reaching each state, over a box of kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy._base.lanes import LANES
from occupancy._base.threads import from_queue
from occupancy._graph.layout import Layout
from occupancy._graph.pattern import packed
from occupancy.planning.reach_jit import Mixed, RowBounds, Spare, Targets, reach_members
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
    width, (available, widths) = layout.width, layout._arrays
    is_real = available[..., None] & (np.arange(width) < widths[1:, None, None, None])
    (links, places), rows = packed(layout._pattern, is_real.ravel()), available.size
    bounds = [np.ascontiguousarray(b.flatten(1).numpy()[:, places]) for b in (lower, upper)]
    boxes = RowBounds._make([links, *bounds, np.zeros(rows)])
    out = np.empty(policy.shape[:3])

    def work(queue: np.ndarray) -> None:
        room = reach_room(np.empty, layout.pair_shape, rows, len(links.successors))
        sign, no_path = 1.0 if largest else -1.0, np.empty(0, np.int64)
        reach_members(boxes, policy.numpy(), no_path, sign, room, queue, out)

    from_queue(work, len(out), 5e-4 * layout.states * rows * width)
    return torch.from_numpy(out)


def reach_room(
    table: Callable[..., Any], pairs: tuple[int, ...], rows: int, links: int
) -> tuple[Spare, Mixed, Targets]:
    """The work space of `reach_jit.py`, made by `table(shape, dtype)`. `links` are those played."""
    (horizon, width, _), real, whole = pairs, np.dtype(np.float64), np.dtype(np.int64)
    spare = Spare(table((rows,), real), table((rows,), whole), table((width + 1,), whole))
    mixed = Mixed(
        starts=table((horizon * width + 1,), whole),
        successors=table((links,), whole),
        weights=table((links,), real),
        spare=table((horizon, width), real),
        hard=table((horizon, width), whole),
        listed=table((horizon, width), whole),
    )
    values = table((2, width + 2, LANES), real)
    return spare, mixed, Targets(table((2, LANES), whole), values, table((width,), real))
