"""Causal entropy over a horizon: soft Bellman passes and their adjoint.

The first axis of each table is the member. A layer's exponentials and logarithms are taken eight
at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from occupancy._base.jit import Array, entry_point, inlined, step
from occupancy._base.lanes import LANES, exp, larger, load, log, store, where
from occupancy._base.threads_jit import next_member

_LEAST_MASS = 1e-250
_STEEPEST = 1e6  # a value that is larger, in units of the weight, has lost digits that matter


class Steady(NamedTuple):
    """All of a problem but its costs. In a batch, each table has an axis of members, or of 1."""

    links: Any  # a `Pattern` of arrays
    chances: Array
    radius: Array  # of a ball's stored rows
    discount: Array
    weights: Array  # one for all points, or for each that may differ
    start: Array
    room: int  # for the links of all layers
    slack: float


@entry_point
def member_of(batch: Steady, n: int) -> Steady:
    return Steady(
        batch.links,
        batch.chances[n % len(batch.chances)],
        batch.radius[n % len(batch.radius)],
        batch.discount[n % len(batch.discount)],
        batch.weights[n % len(batch.weights)],
        batch.start[n % len(batch.start)],
        batch.room,
        batch.slack,
    )


@inlined
def _mean(links: Any, chances: Array, row: int, ahead: Array) -> float:
    total = 0.0
    for link in range(
        np.uint64(links.starts[np.uint32(row)]), np.uint64(links.starts[np.uint32(row + 1)])
    ):
        total += chances[link] * ahead[np.uint32(links.successors[link])]
    return total


@inlined
def _send(links: Any, chances: Array, row: int, amount: float, ahead: Array) -> None:
    for link in range(
        np.uint64(links.starts[np.uint32(row)]), np.uint64(links.starts[np.uint32(row + 1)])
    ):
        ahead[np.uint32(links.successors[link])] += chances[link] * amount


@step
def _exponentials(table: Array, result: Array) -> None:
    whole = len(table) - len(table) % LANES
    for i in range(0, whole, LANES):  # an underflow takes the processor a hundred times as long
        x = load(table, (i,))
        store(result, (i,), where(x < -708.0, 0.0, exp(larger(x, -708.0))))
    for i in range(whole, len(table)):
        result[i] = math.exp(table[i])


@step
def _logarithms(table: Array, result: Array) -> None:
    """Both are padded to whole `Lanes`."""
    for i in range(0, len(table), LANES):
        store(result, (i,), log(larger(load(table, (i,)), 1e-300)))


@step
def _soft_policy(
    links: Any,
    chances: Array,
    discount: float,
    weights: Array,
    cost: Array,
    policy: Array,
    logs: Array,
    scratch: Array,
) -> bool:
    """Leaves ln pi in `logs`, and pi in `policy`. False if some value is too large."""
    (horizon, width, actions), is_plain = links.row_of.shape, True
    ahead, least, totals, log_totals = scratch[0], scratch[1], scratch[2], scratch[3]
    pairs, shared = np.uint64(width * actions), len(weights) == 1
    ahead[:] = 0.0
    for k in range(horizon - 1, -1, -1):
        first, rows = np.uint64(k) * pairs, links.row_of[k]
        costs, scores, parts = cost[first:], logs[first : first + pairs], policy[first:]
        for s in range(np.uint64(width)):
            here, lowest = s * np.uint64(actions), 1e300
            for a in range(np.uint64(actions)):
                value = math.inf
                if rows[s, a] >= 0:
                    value = costs[here + a] + discount * _mean(links, chances, rows[s, a], ahead)
                    is_plain &= abs(value) < 1e290
                scores[here + a], lowest = value, min(lowest, value)
            least[s], inverse = lowest, 1.0 / weights[0 if shared else k * width + np.int64(s)]
            is_plain &= (abs(lowest) * inverse < _STEEPEST) | (lowest == 1e300)
            for a in range(np.uint64(actions)):
                scores[here + a] = (lowest - scores[here + a]) * inverse
        _exponentials(scores, parts)
        for s in range(np.uint64(width)):
            total = 1e-300
            for a in range(np.uint64(actions)):
                total += parts[s * np.uint64(actions) + a]
            totals[s] = total
        _logarithms(totals, log_totals)
        for s in range(np.uint64(width)):
            weight = weights[0 if shared else k * width + np.int64(s)]
            share, log_total = 1.0 / totals[s], log_totals[s]
            ahead[s] = least[s] - weight * log_total if least[s] < 1e300 else 0.0
            for a in range(np.uint64(actions)):
                parts[s * np.uint64(actions) + a] *= share
                scores[s * np.uint64(actions) + a] -= log_total
    return is_plain


@step
def _play(
    links: Any,
    chances: Array,
    discount: float,
    start: Array,
    q: Array,
    log_q: Array,
    scratch: Array,
) -> bool:
    """From the policy to its occupancy. False if a state's mass underflows.

    Each row sends a little more than nothing, so that a state which can be reached never has 0.
    """
    (horizon, width, actions), is_plain = links.row_of.shape, True
    mass, log_mass, ahead = scratch[0], scratch[1], scratch[2]
    for s in range(width):
        ahead[s] = start[s]
    for k in range(horizon):
        for s in range(np.uint64(width)):
            mass[s], ahead[s] = ahead[s], 0.0
        _logarithms(mass, log_mass)
        rows = links.row_of[k]
        for s in range(np.uint64(width)):
            here, own, log_own = (
                (np.uint64(k * width) + s) * np.uint64(actions),
                mass[s],
                log_mass[s],
            )
            is_plain &= (own == 0.0) | (own > _LEAST_MASS)
            for a in range(np.uint64(actions)):
                if own > 0.0 and rows[s, a] >= 0:
                    q[here + a] = flow = q[here + a] * own
                    log_q[here + a] += log_own
                    _send(
                        links, chances, rows[s, a], discount * max(flow, 1e-4 * _LEAST_MASS), ahead
                    )
                else:
                    q[here + a], log_q[here + a] = 0.0, -math.inf
    return is_plain


@step
def _adjoint(
    links: Any,
    chances: Array,
    discount: float,
    weights: Array,
    log_q: Array,
    of_q: Array,
    gradient: Array,
    q: Array,
    scratch: Array,
) -> bool:
    """`scratch` is `[3, L + 1, W]`, and holds zeros."""
    (horizon, width, actions), is_plain = links.row_of.shape, True
    of_mass, of_value, mass = scratch[0], scratch[1], scratch[2]
    _exponentials(log_q, q)
    for k in range(horizon - 1, -1, -1):  # `gradient` first holds that in ln pi
        rows, ahead = links.row_of[k], of_mass[k + 1]
        for s in range(np.uint64(width)):
            here = (np.uint64(k * width) + s) * np.uint64(actions)
            total, outflow, is_reached = 0.0, 0.0, False
            for a in range(np.uint64(actions)):
                own = 0.0
                if log_q[here + a] > -math.inf:
                    own = discount * _mean(links, chances, rows[s, a], ahead)
                    own = (own + of_q[here + a]) * q[here + a] if q[here + a] > 0.0 else 0.0
                    outflow, is_reached = outflow + q[here + a], True
                gradient[here + a], total = own, total + own
            is_plain &= (outflow > _LEAST_MASS) | (not is_reached)
            mass[k, s], of_mass[k, s] = outflow, total / outflow if is_reached else 0.0
    for k in range(horizon):
        rows, ahead = links.row_of[k], of_value[k + 1]
        for s in range(np.uint64(width)):
            if mass[k, s] > 0.0:
                here = (np.uint64(k * width) + s) * np.uint64(actions)
                inverse = 1.0 / weights[0 if len(weights) == 1 else k * width + np.int64(s)]
                of_choice = of_mass[k, s] * inverse + of_value[k, s] / mass[k, s]
                for a in range(np.uint64(actions)):
                    if rows[s, a] >= 0:
                        own = q[here + a] * of_choice - gradient[here + a] * inverse
                        gradient[here + a] = own
                        _send(links, chances, rows[s, a], discount * own, ahead)
    return is_plain


@entry_point
def soft_passes(batch: Steady, queue: Array, tables: Array, is_adjoint: bool) -> bool:
    """`tables` are the cost, q and ln q. For the adjoint they are the gradient in q, that in the
    cost, and ln q. False if a result is not finite, or not accurate.
    """
    (table, q, log_q), (horizon, width, _) = tables, batch.links.row_of.shape
    scratch, flows = np.ones((4, -(-width // LANES) * LANES)), np.empty(q.shape[1] * is_adjoint)
    for turn in range(len(q)):
        n = next_member(queue, turn)
        if n >= len(q):
            break
        model = member_of(batch, n)
        own, weights = (model.links, model.chances, model.discount), model.weights
        if is_adjoint:
            states = np.zeros((3, horizon + 1, width))
            is_plain = _adjoint(*own, weights, log_q[n], table[n], q[n], flows, states)
        else:
            is_plain = _soft_policy(*own, weights, table[n], q[n], log_q[n], scratch)
            is_plain = is_plain and _play(*own, model.start, q[n], log_q[n], scratch)
        if not is_plain:
            return False
    return True
