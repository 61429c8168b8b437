"""The largest or smallest probability of reaching each state, over a box of kernels."""

import numpy as np

from occupancy._base.jit import Array, entry_point, step
from occupancy._base.threads_jit import next_member


@step
def _sort_successors(values: Array, count: int, largest: bool, order: Array) -> None:
    """Insertion sort, most wanted first; ties keep the order of the states."""
    sign = 1.0 if largest else -1.0
    for j in range(count):
        place = j
        while place > 0 and sign * values[order[place - 1]] < sign * values[j]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = j


@step
def _reach_target(
    lower: Array,
    room: Array,
    spare: Array,
    policy: Array,
    widths: Array,
    depth: int,
    target: int,
    largest: bool,
    values: Array,
    order: Array,
) -> float:
    """Go back from the target. Each row starts at its lower bounds and fills up greedily."""
    actions = policy.shape[2]
    ahead, here = values[0], values[1]
    for j in range(widths[depth]):
        ahead[j] = j == target
    for layer in range(depth - 1, -1, -1):
        count = widths[layer + 1]
        _sort_successors(ahead, count, largest, order)
        while largest and count > 0 and ahead[order[count - 1]] == 0.0:
            count -= 1
        for s in range(widths[layer]):
            value = 0.0
            for a in range(actions):
                if policy[layer, s, a] != 0.0:
                    left, mean = spare[layer, s, a], 0.0
                    for place in range(count):
                        j = order[place]
                        extra = min(room[layer, s, a, j], left)
                        left -= extra
                        mean += (lower[layer, s, a, j] + extra) * ahead[j]
                    value += policy[layer, s, a] * mean
            here[s] = value
        ahead, here = here, ahead
    return min(ahead[0], 1.0)


@entry_point
def reach_states(
    lower: Array,
    upper: Array,
    policy: Array,
    available: Array,
    widths: Array,
    largest: bool,
    queue: Array,
    out: Array,
) -> None:
    """Comp-UOB of Jin et al. (2020). Bounds lie in [0, 1]; `out` is [B, L, W]."""
    members, horizon, width, actions = policy.shape
    room, spare = np.empty(lower.shape[1:]), np.empty(policy.shape[1:])
    played, values = np.zeros(policy.shape[1:]), np.empty((2, width))
    order = np.empty(width, np.int64)
    for turn in range(members):
        n = next_member(queue, turn)
        if n >= members:
            break
        for layer in range(horizon - 1):
            for s in range(widths[layer]):
                for a in range(actions):
                    if available[layer, s, a]:
                        left = 1.0
                        for j in range(widths[layer + 1]):
                            low = lower[n, layer, s, a, j]
                            room[layer, s, a, j] = max(upper[n, layer, s, a, j] - low, 0.0)
                            left -= low
                        spare[layer, s, a] = max(left, 0.0)
                        played[layer, s, a] = policy[n, layer, s, a]
        for layer in range(horizon):
            for s in range(width):
                out[n, layer, s] = 0.0
            for s in range(widths[layer]):
                out[n, layer, s] = _reach_target(
                    lower[n], room, spare, played, widths, layer, s, largest, values, order
                )
