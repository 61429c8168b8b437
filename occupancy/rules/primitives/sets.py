"""Primitives on a set of kernels: its extremes, and its dense views, which the torch forms use."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from occupancy._base.checks import require_memory
from occupancy._base.devices import as_array
from occupancy._graph.kernels import Kernels
from occupancy.planning.fill import extreme_mean
from occupancy.planning.reach import reach_room
from occupancy.planning.reach_torch import reach_in_torch
from occupancy.planning.values import induction
from occupancy.rules.ahead import check, uploaded
from occupancy.rules.eager import on_device
from occupancy.rules.language import Like, Operand, Value, lift, machine, map_leaves
from occupancy.rules.primitives import counts_jit
from occupancy.rules.primitives import extremes_jit as compiled
from occupancy.rules.primitives.counts import link_rows
from occupancy.rules.records import Counts, Grouping, Intervals, played_links

_COPIES = 8  # of a dense table, that an operation on it and its backward pass keep


def upper_reach(
    grouping: Grouping,
    bounds: Intervals,
    policy: Value,
    trajectory: Any,
    *,
    everywhere: Operand = 0,
) -> Value:
    """u(s) as `[L, W]`: the largest chance of visiting a state, over the kernels of the set.

    It costs a pass over the layers for each state. So unless it is wanted `everywhere`, it may be
    left at 0 outside the trajectory.
    """
    return _reach(grouping, bounds, policy, trajectory.states, everywhere, 1.0)


def lower_reach(grouping: Grouping, bounds: Intervals, policy: Value, trajectory: Any) -> Value:
    """`[L, W]`: the smallest chance of visiting each state."""
    return _reach(grouping, bounds, policy, trajectory.states, 1, -1.0)


def _reach(
    grouping: Grouping,
    bounds: Intervals,
    policy: Value,
    states: Value,
    everywhere: Operand,
    sign: float,
) -> Value:
    inputs = (grouping, bounds, policy, states, lift(everywhere), sign)
    like, scratch = Like(policy.shape[:2]), (_room(grouping, bounds),)
    return machine().call(compiled.reach_in_set, _reach_torch, inputs, (like,), scratch)


def _reach_torch(
    grouping: Grouping, bounds: Intervals, policy: Tensor, _: Tensor, __: Tensor, sign: float
) -> Tensor:
    """At every state."""
    _require_dense(policy.numel() * policy.shape[2] ** 2)
    box = dense_box(grouping, bounds)
    return reach_in_torch(grouping.available, grouping.widths, *box, policy, largest=sign > 0)


def optimistic_values(
    grouping: Grouping, bounds: Intervals, policy: Value, reward: Value, factor: float
) -> Value:
    """Q(s, a) = reward(s) + factor * the set's largest mean of the policy's next Q."""
    inputs, like = (grouping, bounds, policy, reward, factor), Like(policy.shape)
    scratch = (_room(grouping, bounds)[0], Like((2, policy.shape[1])))
    return machine().call(
        compiled.optimistic_values, _optimistic_values_torch, inputs, (like,), scratch
    )


def _optimistic_values_torch(
    grouping: Grouping, bounds: Intervals, policy: Tensor, reward: Tensor, factor: float
) -> Tensor:
    lower, upper = dense_box(grouping, bounds)

    def largest(k: int, ahead: Tensor) -> Tensor:
        return factor * extreme_mean(lower[:, k], upper[:, k], ahead[:, None, None, :])

    q_values, _ = induction(largest, reward[..., None], lambda k, q: (policy[:, k] * q).sum(-1))
    return q_values * grouping.available


def _room(grouping: Grouping, bounds: Intervals) -> tuple[Any, ...]:
    links = played_links(grouping, bounds.lower.shape[0])
    return reach_room(Like, grouping.available.shape, bounds.unseen.shape[0], links)


def by_function(
    function: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]],
    grouping: Grouping,
    counts: Counts,
    inputs: tuple[Value, Value, Value],
) -> tuple[Value, Value]:
    """Two tables over links, from a torch function of dense ones.

    `inputs` are over links, over rows and one number. The function gets them as `[n, G, A, W]`,
    `[n, G, A, 1]` and `[n, 1, 1, 1]`.
    """
    _, width, actions = grouping.available.shape

    def in_torch(links: Counts, values: Tensor, per_row: Tensor, number: Tensor) -> list[Tensor]:
        table = _by_row(links, values, torch.zeros_like(per_row), width)
        table = table.reshape(len(table), -1, actions, width)
        found = function(table, per_row.reshape(*table.shape[:3], 1), number.reshape(-1, 1, 1, 1))
        full = [part + torch.zeros_like(table) for part in found]
        check(torch.stack(full).isnan(), _refuse_nan)
        return [_of_links(links, part.flatten(1, 2)) for part in full]

    return machine().call_torch(in_torch, (counts, *inputs), (Like(counts.values.shape),) * 2)


def _refuse_nan() -> None:
    raise ValueError("the interval function returned NaN")


# Dense tables of n runs, in torch.


def _by_row(counts: Counts, values: Tensor, others: Tensor, width: int) -> Tensor:
    """`[n, rows, W]`, from the values on the links and each row's for its other successors."""
    places = link_rows(counts.starts, values.shape[1]) * width + counts.successors
    table = pad(others, (0, 1))[..., None].expand(-1, -1, width).flatten(1)
    return table.scatter(1, places, values).unflatten(1, (-1, width))[:, :-1]


def _of_links(counts: Counts, table: Tensor) -> Tensor:
    """`[n, room]`, from `[n, rows, W]`."""
    places = link_rows(counts.starts, counts.values.shape[1]) * table.shape[2] + counts.successors
    return pad(table, (0, 0, 0, 1)).flatten(1).gather(1, places)


def _real_triples(grouping: Grouping) -> Tensor:
    available = grouping.available
    widths = uploaded(grouping.widths[1:], available.device)
    real = torch.arange(available.shape[1], device=available.device) < widths[:, None]
    return available[..., None] & real[:, None, None]


def dense(grouping: Grouping, counts: Counts, values: Tensor, others: Tensor) -> Tensor:
    """`_by_row`, as `[n, L, W, A, W]` with zero padding."""
    rows, width = grouping.row_of, grouping.available.shape[1]
    _require_dense(len(values) * rows.numel() * width)
    table = _by_row(counts, values, others, width).index_select(1, rows.flatten())
    return table.unflatten(1, rows.shape) * _real_triples(grouping)


def _require_dense(size: int) -> None:
    what = "a confidence set as dense tables, which other devices and gradients use,"
    require_memory(what, 8 * _COPIES * size)


def dense_box(grouping: Grouping, bounds: Intervals) -> tuple[Tensor, Tensor]:
    lower = dense(grouping, bounds.counts, bounds.lower, torch.zeros_like(bounds.unseen))
    return lower, dense(grouping, bounds.counts, bounds.upper, bounds.unseen)


# For reading n runs' tensors from outside a rule.


def by_group(grouping: Grouping, counts: Counts) -> Tensor:
    """`[n, G, A, W]`."""
    _, width, actions = grouping.available.shape
    table = _by_row(counts, counts.values, _zero_per_row(counts), width)
    return table.unflatten(1, (-1, actions)).contiguous()


def dense_counts(grouping: Grouping, counts: Counts) -> Tensor:
    """`[n, L, W, A, W]`."""
    grouping = on_device(grouping, counts.values.device)
    return dense(grouping, counts, counts.values, _zero_per_row(counts))


def dense_bounds(grouping: Grouping, bounds: Intervals) -> tuple[Tensor, Tensor]:
    """`[n, L, W, A, W]` each."""
    return dense_box(on_device(grouping, bounds.lower.device), bounds)


def _zero_per_row(counts: Counts) -> Tensor:
    return counts.values.new_zeros(len(counts.starts), counts.starts.shape[1] - 1)


def covers(grouping: Grouping, bounds: Intervals, kernels: Kernels, slack: float) -> Tensor:
    """`[n]`: whether kernel i, or the only one, lies in set i."""
    row_of, starts, successors, chances = kernels.packed()
    arrays, found = map_leaves(as_array, bounds), []
    for i in range(len(bounds.lower)):
        own = map_leaves(lambda table, i=i: table[i], arrays)
        rows = row_of[i % len(row_of)]
        found.append(counts_jit.covers(grouping, own, rows, starts, successors, chances, slack))
    return torch.tensor(found, dtype=torch.bool, device=bounds.lower.device)
