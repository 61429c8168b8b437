"""Empirical Bayes: what the other pairs say about a pair that has had few visits.

The noise of the losses, that of the transitions, and how much a loss differs from layer to layer
are each estimated over all pairs. Each estimate starts at its worst case, which counts as a
pair or two.
"""

from typing import NamedTuple

import numpy as np

from occupancy.rules.language import Operand, Value, maximum, minimum, total, where
from occupancy.rules.primitives.counts import over_copies, row_totals
from occupancy.rules.records import Counts, Grouping, groups_of, row_widths

_LARGEST_VARIANCE = 0.25  # of a number in [0, 1]
_LEAST_NOISE = 0.01  # so that a pair borrows where losses are exact, too


class LossEstimate(NamedTuple):
    mean: Value  # 0 if nothing is known
    visits: Value  # with those that were borrowed
    squared_error: Value


def _variance(summed: Value, pairs: Value) -> Value:
    return (maximum(summed, 0) + _LARGEST_VARIANCE) / (pairs + 1)


def transition_noise(grouping: Grouping, counts: Counts) -> Value:
    """From 0 to 1: twice the chance that two visits of a row lead to different states."""
    n = row_totals(counts)
    is_informative = (n > 1) * (row_widths(grouping) > 1)
    alike = row_totals(counts, counts.values * (counts.values - 1)) / maximum(n * (n - 1), 1)
    differ = total(is_informative * (1 - alike))
    return minimum((2 * differ + 2) / (total(is_informative) + 2), 1)


def copies_of(own: Grouping, pooled: Grouping) -> np.ndarray | None:
    """For each row of `own`, its row in `pooled`. None if no row has a copy."""
    ours, theirs, actions = groups_of(own), groups_of(pooled), own.available.shape[2]
    if ours.max() == theirs.max():
        return None
    groups = np.zeros(ours.max() + 1, np.int64)
    groups[ours] = theirs
    return (groups[:, None] * actions + np.arange(actions)).ravel()


def estimate_losses(
    visits: Value, sums: Value, squares: Value, copies: np.ndarray | None, borrows: Operand
) -> LossEstimate:
    """From each row's count, and its sums of the losses and of their squares."""
    m = maximum(visits, 1)
    mean = sums / m
    scatter = squares - mean * sums
    noise = _variance(total(scatter / maximum(visits - 1, 1)), total(visits > 1))
    prior, bias = where(borrows, minimum(noise / _LARGEST_VARIANCE, 1), 1), 0.0
    variance = scatter / m
    if copies is not None:
        others = over_copies(copies, visits) - visits
        theirs = (over_copies(copies, sums) - sums) / maximum(others, 1)
        is_compared = visits * others > 0
        excess = (mean - theirs) * (mean - theirs) - noise * (1 / m + 1 / maximum(others, 1))
        spread = _variance(total(is_compared * excess), total(is_compared))
        borrowed = borrows * minimum(others, (noise + _LEAST_NOISE) / spread)
        visits = visits + borrowed
        m = maximum(visits, 1)
        mean, share = (sums + borrowed * theirs) / m, borrowed / m
        bias = spread * share * share
        variance = variance + share * (noise - variance)
    return LossEstimate(mean, visits, minimum(variance + prior / m, _LARGEST_VARIANCE) / m + bias)
