"""Primitives on sparse counts. `records.py` defines the terms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from occupancy._graph.pattern import positions_in
from occupancy.rules.ahead import check
from occupancy.rules.language import WHOLE, Like, Operand, Value, lift, machine, map_leaves
from occupancy.rules.primitives import counts_jit as compiled
from occupancy.rules.records import Counts, Grouping, OutOfRoom, row_widths

_STRIDE = 2**24  # above any width: a link's key is row * this + successor


def no_counts(grouping: Grouping, room: int, *, list_all: bool = False) -> Counts:
    """With no links or, if `list_all`, with one for every successor that a row can have."""
    starts = np.r_[0, np.cumsum(row_widths(grouping) * list_all)]
    successors = np.zeros(room, WHOLE)
    links, owners = positions_in(starts, np.arange(len(starts) - 1))
    successors[links] = links - starts[owners]
    return lift(Counts(starts, successors, np.zeros(room)))


def count(grouping: Grouping, counts: Counts, trajectory: Any) -> Counts:
    """The counts with a trajectory's transitions added."""
    like = map_leaves(lambda table: Like(table.shape, table.dtype), counts)
    inputs = (grouping, counts, trajectory.states, trajectory.actions)
    return machine().call(compiled.count, _count_torch, inputs, (like,))


def _count_torch(grouping: Grouping, counts: Counts, states: Tensor, actions: Tensor) -> Counts:
    rows, room = counts.starts.shape[1] - 1, counts.values.shape[1]
    played = _played_rows(grouping, states, actions) * _STRIDE + states[:, 1:]
    keys, order = torch.cat([_keys(counts), played], 1).sort(1)
    amounts = pad(counts.values, (0, played.shape[1]), value=1.0).gather(1, order)
    places = pad((keys[:, 1:] != keys[:, :-1]).cumsum(1), (1, 0))
    values = torch.zeros_like(amounts).scatter_add(1, places, amounts)
    keys = torch.full_like(keys, rows * _STRIDE).scatter(1, places, keys)
    starts = torch.searchsorted(keys, _numbers(rows + 1, keys) * _STRIDE)
    check(starts[:, -1] > room, _ask_for_room)
    return Counts(starts, keys[:, :room] % _STRIDE, values[:, :room])


def _ask_for_room() -> None:
    raise OutOfRoom


def row_totals(counts: Counts, values: Value | None = None) -> Value:
    """`[rows]`: the sum over each row's links of `values`, or of the counts."""
    inputs = (counts.starts, counts.values if values is None else values)
    like = Like((counts.starts.shape[0] - 1,))
    return machine().call(compiled.row_totals, row_totals_torch, inputs, (like,))


def row_totals_torch(starts: Tensor, values: Tensor) -> Tensor:
    totals = values.new_zeros(starts.shape)
    return totals.scatter_add(1, link_rows(starts, values.shape[1]), values)[:, :-1]


def on_links(counts: Counts, per_row: Value) -> Value:
    """`[room]`: the value of each link's row. It is 1 in the spare room."""
    inputs, like = (counts.starts, per_row, counts.values.shape[0]), Like(counts.values.shape)
    return machine().call(compiled.on_links, on_links_torch, inputs, (like,))


def on_links_torch(starts: Tensor, per_row: Tensor, room: int) -> Tensor:
    return pad(per_row, (0, 1), value=1.0).gather(1, link_rows(starts, room))


def on_pairs(grouping: Grouping, per_row: Value) -> Value:
    """`[L, W, A]`: the value of each pair's row."""
    like = Like(grouping.available.shape)
    return machine().call(compiled.on_pairs, _on_pairs_torch, (grouping, per_row), (like,))


def _on_pairs_torch(grouping: Grouping, per_row: Tensor) -> Tensor:
    rows = grouping.row_of
    return per_row.index_select(1, rows.flatten()).unflatten(1, rows.shape) * grouping.available


def over_copies(labels: np.ndarray, values: Value) -> Value:
    """For each element, the sum of all that have its label. The labels are below their number."""
    like = Like(values.shape)
    inputs = (lift(labels), values)
    return machine().call(compiled.over_copies, _over_copies_torch, inputs, (like,), (like,))


def _over_copies_torch(labels: Tensor, values: Tensor) -> Tensor:
    return torch.zeros_like(values).scatter_add(1, labels, values).gather(1, labels)


def relisted(counts: Counts, other: Counts) -> Value:
    """`[room]`: the values of `other` on the links of `counts`, and 0 where it lists none."""
    like = Like(counts.values.shape)
    return machine().call(compiled.relisted, _relisted_torch, (counts, other), (like,))


def _relisted_torch(counts: Counts, other: Counts) -> Tensor:
    keys, theirs = _keys(counts), _keys(other)
    places = torch.searchsorted(theirs, keys).clamp_max(theirs.shape[1] - 1)
    return other.values.gather(1, places) * (theirs.gather(1, places) == keys)


def without(counts: Counts, part: Counts) -> Counts:
    """The counts less a part of them. A link whose count falls to 0 stays listed."""
    return counts._replace(values=counts.values - relisted(counts, part))


def summed_by_row(grouping: Grouping, trajectory: Any, amounts: Operand) -> Value:
    """`[rows]`: the sum of `amounts` `[L]` over the steps that played each row."""
    like = Like(row_widths(grouping).shape)
    inputs = (grouping, trajectory.states, trajectory.actions, lift(amounts), *like.shape)
    return machine().call(compiled.summed_by_row, _summed_by_row_torch, inputs, (like,))


def _summed_by_row_torch(
    grouping: Grouping, states: Tensor, actions: Tensor, amounts: Tensor, rows: int
) -> Tensor:
    totals = amounts.new_zeros(len(amounts), rows)
    return totals.scatter_add(1, _played_rows(grouping, states, actions), amounts)


# Indices, for the torch forms.


def _numbers(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device).repeat(len(like), 1)


def link_rows(starts: Tensor, room: int) -> Tensor:
    """`[n, room]`: each link's row. The spare room has the row after the last."""
    return torch.searchsorted(starts[:, 1:].contiguous(), _numbers(room, starts), right=True)


def _keys(counts: Counts) -> Tensor:
    return link_rows(counts.starts, counts.values.shape[1]) * _STRIDE + counts.successors


def _played_rows(grouping: Grouping, states: Tensor, actions: Tensor) -> Tensor:
    pairs = states[:, :-1] * grouping.row_of.shape[2] + actions
    return grouping.row_of.flatten(1).gather(1, pairs.T).T
