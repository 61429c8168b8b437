"""Backward induction on counts: a layer at a time, for a rule's own planning, and UCBVI's pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from occupancy.planning import values as planning
from occupancy.rules.language import Like, Operand, Value, constant, lift, machine, maximum, stack
from occupancy.rules.primitives import backups_jit as compiled
from occupancy.rules.primitives.counts import link_rows, row_totals_torch
from occupancy.rules.records import TIE, Counts, Grouping, ValueBonus


def induce(grouping: Grouping, backup: Callable[[int, Value], Operand]) -> tuple[Value, Value]:
    """From the last layer to the first, Q = `backup(layer, the next V)` and V = max(0, min Q).

    Returns the greedy policy, and V of the first layer.
    """
    horizon, width, _ = grouping.available.shape
    values, policies = constant(np.zeros(width)), list[Value]()
    for layer in reversed(range(horizon)):
        best, greedy = least(grouping, layer, backup(layer, values))
        values = maximum(best, 0)
        policies.insert(0, greedy)
    return stack(policies), values


def ahead(grouping: Grouping, weights: Counts, layer: int, values: Value) -> Value:
    """`[W, A]`: for each pair of a layer, its links' sum of weight * `values[successor]`."""
    inputs, like = (grouping, weights, layer, values), Like(grouping.available.shape[1:])
    return machine().call(compiled.ahead, _ahead_torch, inputs, (like,))


def _ahead_torch(grouping: Grouping, weights: Counts, layer: int, values: Tensor) -> Tensor:
    sums = row_totals_torch(weights.starts, weights.values * values.gather(1, weights.successors))
    return _in_layer_torch(grouping, sums, layer)


def in_layer(grouping: Grouping, per_row: Value, layer: int) -> Value:
    """`[W, A]`: the value of each pair's row, in one layer."""
    inputs, like = (grouping, per_row, layer), Like(grouping.available.shape[1:])
    return machine().call(compiled.in_layer, _in_layer_torch, inputs, (like,))


def _in_layer_torch(grouping: Grouping, per_row: Tensor, layer: int) -> Tensor:
    rows = grouping.row_of[layer]
    return per_row.index_select(1, rows.flatten()).reshape(-1, *rows.shape)


def least(grouping: Grouping, layer: int, q_values: Value) -> tuple[Value, Value]:
    """V `[W]` and the greedy policy `[W, A]` of a layer. A tie goes to the first action."""
    outputs = (Like(q_values.shape[:1]), Like(q_values.shape))
    return machine().call(compiled.least, _least_torch, (grouping, layer, q_values), outputs)


def _least_torch(grouping: Grouping, layer: int, q_values: Tensor) -> tuple[Tensor, Tensor]:
    offered = grouping.available[layer]
    best = q_values.masked_fill(~offered, torch.inf).amin(-1).masked_fill(~offered.any(-1), 0)
    ties = offered & (q_values <= best[..., None] + TIE)
    # A greedy policy is constant between ties. It stays in the graph, to give the gradient 0.
    return best, (ties & (ties.cumsum(-1) == 1)) + 0 * q_values


class Rewards(NamedTuple):
    """Sums over each pair's visits, `[L, W, A]`."""

    visits: Operand
    sums: Operand
    squares: Operand


def plan_optimistically(
    grouping: Grouping,
    counts: Counts,
    seen: Rewards,
    previous: Value,
    bonus: ValueBonus,
    *,
    monotone: bool,
    tight_ranges: bool,
) -> tuple[Value, Value]:
    """Q = the empirical mean of the reward and the next V + bonus, and its greedy policy.

    A pair with no visit counts as having had the reward 1 once, and one with no count has an
    infinite Q. V is capped at L, and a reward's variance is 1 / 4. With `tight_ranges` they are the
    steps that remain, and an estimate. If `monotone`, Q is capped too, and never exceeds the
    `previous` one.
    """
    flags, like = (int(monotone), int(tight_ranges)), Like(previous.shape)
    inputs = (grouping, counts, seen, previous, lift(bonus), *flags)
    scratch = (Like((3, previous.shape[1])),)
    return machine().call(
        compiled.plan_optimistically, _plan_optimistically_torch, inputs, (like, like), scratch
    )


def _plan_optimistically_torch(
    grouping: Grouping,
    counts: Counts,
    seen: Rewards,
    previous: Tensor,
    bonus: Any,
    monotone: int,
    tight_ranges: int,
) -> tuple[Tensor, Tensor]:
    horizon, m = previous.shape[1], seen.visits.clamp_min(1)
    mean, variance = torch.where(seen.visits > 0, seen.sums / m, 1.0), torch.full_like(m, 0.25)
    if tight_ranges:
        variance = ((seen.squares - mean * seen.sums + 1) / m).clamp_max(0.25)
    of_noise, of_count = (constant.reshape(-1, 1, 1, 1) for constant in bonus[:2])
    reward = mean + of_noise * (variance / m).sqrt() + of_count / m
    owners = link_rows(counts.starts, counts.values.shape[1])
    noise, correction, linear, unsettled = (constant.detach()[:, None] for constant in bonus[2:])

    def summed(values: Tensor | float) -> Tensor:
        return reward.new_zeros(counts.starts.shape).scatter_add(1, owners, counts.values * values)

    counted = summed(1.0)
    n, arrivals = counted.clamp_min(1), seen.visits.sum(-1).roll(-1, 1)  # the last is the first
    capped, policies = list[Tensor](), list[Tensor]()

    def future(k: int, ahead: Tensor) -> Tensor:
        span, values = (
            horizon - 1 - k if tight_ranges else horizon,
            ahead.gather(1, counts.successors),
        )
        mean = summed(values) / n
        spread = summed((values - mean.gather(1, owners)).square())
        doubt = summed((unsettled / arrivals[:, k]).clamp_max(span**2).gather(1, counts.successors))
        found = mean + (noise * spread.sqrt() + correction * doubt.sqrt() + span * linear) / n
        return _in_layer_torch(grouping, found.masked_fill(counted == 0, torch.inf), k)

    def value_of(k: int, q: Tensor) -> Tensor:
        cap = horizon - k if tight_ranges else horizon
        q = torch.minimum(q, previous[:, k]).clamp_max(cap) if monotone else q
        policies.insert(0, planning.greedy(-q, grouping.available[k]))
        capped.insert(0, q.clamp_max(cap) * grouping.available[k])
        return capped[0].amax(-1)

    planning.induction(future, reward.detach(), value_of)
    # A greedy policy is constant between ties. It stays in the graph, to give the gradient 0.
    inputs = reward + torch.stack(bonus).sum(0).reshape(-1, 1, 1, 1)
    return torch.stack(capped, 1), torch.stack(policies, 1) + 0 * inputs
