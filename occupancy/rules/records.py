"""What an agent knows of the transitions, stored for the successors that it has seen alone.

States that share their kernel rows may pool their counts, and then form a group. Row g * A + a
holds the counts of group g under action a. A link is a successor that is listed for a row. Tables
over links have room to spare, where the counts are 0 and other values mean nothing.
"""

from typing import NamedTuple

import numpy as np

from occupancy._base.jit import Array

REMOTE = 1e-150
"""The barrier's slope is 1 / q, so a kernel is cut where no path has a larger chance than this."""

KL_STEPS = 6
"""Newton steps that bring the end of a KL interval to rounding error from its starting bound."""

BINS = 64
"""Of the amortized bonus. The last holds every u below 2^-63; the paper's u is at least 1 / S T."""

SUM_TOLERANCE = 1e-14
"""How far above 1 the weights of a barrier's leader over arms may sum."""


TIE = 1e-12
"""Action values this close count as equal, so that rounding does not pick the greedy action."""

STICKS = 16
"""Atoms in a draw from a row's prior. The last takes what is left: 2^-15 on average."""


class OutOfRoom(Exception):
    """A table over links is full. Nothing has changed, so it can grow and the step be repeated."""


class Grouping(NamedTuple):
    """A layout with its groups. All runs share it."""

    available: Array  # [L, W, A]
    widths: Array  # [L + 1]
    row_of: Array  # [L, W, A], as in a `Pattern`, of which each run's `Counts` are the rest


class Counts(NamedTuple):
    """Compressed rows: the links of row r are `starts[r]` to `starts[r + 1]`, in rising order."""

    starts: Array  # [rows + 1]
    successors: Array  # [room]
    values: Array  # [room]


class Intervals(NamedTuple):
    """A set of kernels: an interval for each link, and one for all of a row's other successors."""

    counts: Counts  # that it was built from
    lower: Array  # [room]
    upper: Array  # [room]
    unseen: Array  # [rows]: the upper bound of a successor that is not listed. Its lower is 0


class ValueBonus(NamedTuple):
    """The factors on the terms of a bonus: m counts a pair's rewards and n its transitions."""

    reward_noise: Array  # on sqrt(variance of the reward / m)
    reward_linear: Array  # on 1 / m
    noise: Array  # on sqrt(variance of the next value / n)
    correction: Array  # on sqrt(mean of min(unsettled / the successor's visits, range^2) / n)
    linear: Array  # on the range of the next value / n
    unsettled: Array


def counts_named(name: str) -> Counts:
    """The names under which some counts are saved."""
    return Counts(f"{name}.starts", f"{name}.successors", f"{name}.counts")


def is_over_links(name: str) -> bool:
    """Whether the table that is saved under this name has an entry for each link."""
    return name.endswith((".successors", ".counts", ".lower", ".upper"))


def grouping_of(
    available: np.ndarray, widths: np.ndarray, state_ids: np.ndarray | None, *, last: bool = False
) -> Grouping:
    """States with equal ids form a group. The last layer's episodes end, so they join if `last`."""
    real = available.any(-1)
    keys = np.arange(real.size).reshape(real.shape)
    if state_ids is not None:
        ids = state_ids if last else state_ids[:-1]
        keys[: len(ids)] = np.unique(ids, return_inverse=True)[1].reshape(ids.shape)
    groups = np.zeros_like(keys)
    groups[real] = np.unique(keys[real], return_inverse=True)[1]
    rows = groups[..., None] * available.shape[2] + np.arange(available.shape[2])
    return Grouping(available, widths, np.where(available, rows, -1).astype(np.int32))


def groups_of(grouping: Grouping) -> np.ndarray:
    """Of the real states, in their order."""
    return grouping.row_of.max(-1)[grouping.available.any(-1)] // grouping.row_of.shape[2]


def row_widths(grouping: Grouping) -> np.ndarray:
    """`[rows]`: how many successors each row can have. It is 0 if no state offers the action."""
    available, widths, row_of = grouping
    actions = available.shape[2]
    sizes = np.zeros((row_of.max() // actions + 1) * actions, np.int64)
    sizes[row_of[available]] = widths[np.nonzero(available)[0] + 1]
    return sizes


def played_links(grouping: Grouping, room: int) -> int:
    """A bound on the links of all pairs, with a pooled row counted once for each of its states."""
    (available, widths, _), sharing = grouping, np.bincount(groups_of(grouping)).max()
    return int(min(sharing * room, available.sum((1, 2)) @ widths[1:]))
