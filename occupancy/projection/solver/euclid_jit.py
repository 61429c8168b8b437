"""A quadratic regularizer on one kernel, over a horizon: a semismooth Newton method on the dual.

With `level` = c - A' v, a row has the mass max(-level, 0) / w, and the dual's Hessian is A D A' on
the rows with mass. A state with none would make that singular. So its potential is first raised
until its best row is on the verge, and that row counts too (Qi and Sun, 1993, for the method).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from occupancy._base.jit import Array, entry_point, inlined, step, unsigned
from occupancy._base.threads_jit import next_member
from occupancy._graph.pattern import ROUNDING
from occupancy.projection.solver.constants import NO_MASS
from occupancy.projection.solver.soft_jit import Steady, member_of

_MOST_STEPS, _MOST_PRODUCTS = 100, 500


class FlatRows(NamedTuple):
    """Some rows of all layers, in order, compressed. Those of a last layer have no links."""

    pair: Array
    state: Array
    starts: Array
    targets: Array
    chances: Array
    give: Array  # 1 / w
    merged: Any  # the `starts`, `targets` and `chances` of each state's mean row


@inlined
def _mean(rows: FlatRows, i: int, values: Array) -> float:
    total = 0.0
    for link in range(rows.starts[i], rows.starts[i + unsigned(1)]):
        total += rows.chances[link] * values[rows.targets[link]]
    return total


@inlined
def _send(rows: FlatRows, i: int, amount: float, values: Array) -> None:
    for link in range(rows.starts[i], rows.starts[i + unsigned(1)]):
        values[rows.targets[link]] += rows.chances[link] * amount


@step
def _unroll(model: Steady, is_kept: Array, reached: Array, rows: FlatRows) -> int:
    """The kept rows of the states that they reach. `reached` comes as the start."""
    links, chances, _, discount, weights = model[:5]
    (horizon, width, actions), count, end = links.row_of.shape, 0, 0
    for k in range(horizon):
        for s in range(width):
            for a in range(actions if reached[k * width + s] else 0):
                row, pair = links.row_of[k, s, a], (k * width + s) * actions + a
                if row < 0 or not is_kept[pair]:
                    continue
                for link in range(links.starts[row], links.starts[row + 1] * (k + 1 < horizon)):
                    if chances[link] and links.successors[link] < links.widths[k + 1]:
                        rows.targets[end] = target = (k + 1) * width + links.successors[link]
                        rows.chances[end], reached[target], end = (
                            discount * chances[link],
                            1,
                            end + 1,
                        )
                rows.pair[count], rows.state[count] = pair, k * width + s
                rows.give[count] = 1 / weights[pair if len(weights) > 1 else 0]
                rows.starts[count + 1], count = end, count + 1
    return count


@step
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for s in range(unsigned(len(first))):
        total += first[s] * second[s]
    return total


@step
def _merge(rows: FlatRows, active: Array, inverse: Array) -> None:
    """Each state's mean row, and the inverse of its rows' total give."""
    (starts, targets, chances), i, end = rows.merged, 0, unsigned(0)
    for s in range(len(inverse)):
        give = 0.0
        while i < len(active) and rows.state[active[i]] == s:
            row, give, i = active[i], give + rows.give[active[i]], i + 1
            for link in range(rows.starts[row], rows.starts[row + unsigned(1)]):
                place = max(starts[s], end - min(end, unsigned(4)))  # a recent one may be the same
                while place < end and targets[place] != rows.targets[link]:
                    place += unsigned(1)
                if place == end:
                    targets[end], chances[end], end = rows.targets[link], 0.0, end + unsigned(1)
                chances[place] += rows.give[row] * rows.chances[link]
        inverse[s], starts[s + 1] = 1 / give if give else 0.0, end


@step
def _solve(rows: FlatRows, active: Array, work: Array, forcing: float) -> bool:
    """A D A' v = r, by conjugate gradients. r is `work[0]`, and v is left in `work[1]`.

    The preconditioner has each state's mean row in place of its rows, and so takes two sweeps.
    """
    residual, found, direction, image, inverse = work[0], work[1], work[2], work[3], work[4]
    found[:], direction[:], before, goal = 0.0, 0.0, 1.0, -1.0
    (starts, targets, chances), states = rows.merged, unsigned(len(image))
    _merge(rows, active, inverse)
    for _ in range(_MOST_PRODUCTS):
        for s in range(states):
            image[s] = residual[s]
        for s in range(states):
            sent = inverse[s] * image[s]
            for link in range(starts[s], starts[s + unsigned(1)]):
                image[targets[link]] += chances[link] * sent
        for turn in range(states):
            s = states - unsigned(1) - turn
            total = image[s]
            for link in range(starts[s], starts[s + unsigned(1)]):
                total += chances[link] * image[targets[link]]
            image[s] = inverse[s] * total
        size = _dot(image, residual)
        goal = forcing * forcing * size if goal < 0 else goal
        if not size > goal:
            return size <= goal
        for s in range(unsigned(len(image))):
            direction[s], image[s] = image[s] + size / before * direction[s], 0.0
        for i in active:
            flow = rows.give[i] * (direction[rows.state[i]] - _mean(rows, i, direction))
            image[rows.state[i]] += flow
            _send(rows, i, -flow, image)
        length, before = size / _dot(direction, image), size
        for s in range(unsigned(len(image))):
            found[s] += length * direction[s]
            residual[s] -= length * image[s]
    return False


@step
def _tighten(rows: FlatRows, level: Array, raised: Array, mass: Array) -> float:
    """From the last state back, move each potential until the outflow is `mass`. Returns the most.

    With no masses, only those of states with no outflow rise, until a row is on the verge.
    """
    last, most = len(level), 0.0
    while last:
        first, lowest, state = last, math.inf, rows.state[last - 1]
        while first and rows.state[first - 1] == state:
            first -= 1
            level[first] += _mean(rows, unsigned(first), raised)
            lowest = min(lowest, level[first])
        rise = math.inf if len(mass) else max(lowest, 0.0)
        for _ in range(last - first if len(mass) else 0):  # Michelot's projection on a simplex
            flow, give = mass[state], 0.0
            for i in range(first, last):
                if level[i] <= rise:
                    flow, give = flow + rows.give[i] * (level[i] - lowest), give + rows.give[i]
            rise, before = lowest + flow / give, rise
            if rise >= before:
                break
        for i in range(first, last):
            level[i] -= rise
        raised[state], last, most = rise, first, max(most, abs(rise))
    return most


@step
def _spread(rows: FlatRows, count: int, mass: Array, choices: Array) -> None:
    """From the start to the masses of the uniform policy."""
    for i in range(unsigned(count)):
        choices[rows.state[i]] += 1
    for i in range(unsigned(count)):
        _send(rows, i, mass[rows.state[i]] / choices[rows.state[i]], mass)


@step
def _length(rows: FlatRows, level: Array, fall: Array, slope: float) -> float:
    """Near the dual's maximum along a step, by Newton's method in a bracket."""
    length, low, high = 1.0, 0.0, math.inf
    for _ in range(30):
        rate, curvature = slope, 0.0
        for i in range(unsigned(len(level))):
            mass = max(length * fall[i] - level[i], 0.0)
            rate -= rows.give[i] * fall[i] * (mass - max(-level[i], 0.0))
            curvature += rows.give[i] * fall[i] * fall[i] * (mass > 0)
        if abs(rate) <= 0.1 * slope:
            break
        low, high = (length, high) if rate > 0 else (low, length)
        length += rate / curvature
        length = length if low < length < high else min(0.5 * (low + high), 2 * low + 1)
    return length


@step
def _newton(
    rows: FlatRows, level: Array, start: Array, chosen: Array, fall: Array, work: Array
) -> bool:
    """False if it fails, or if rounding may have moved a mass."""
    travel, residual, found, most_give = 0.0, work[0], work[1], 0.0
    _spread(rows, len(level), work[5], work[4])
    count = 0
    for steps in range(_MOST_STEPS):
        work[:2] = 0.0
        travel += _tighten(rows, level, found, work[5, : 0 if steps else len(found)])
        for s in range(len(start)):
            residual[s] = start[s]
        before, count, error = count, 0, 0.0
        for i in range(unsigned(len(level))):
            if level[i] <= 0:
                chosen[count], count, most_give = i, count + 1, max(most_give, rows.give[i])
                residual[rows.state[i]] += rows.give[i] * level[i]
                _send(rows, i, -rows.give[i] * level[i], residual)
        for s in range(len(residual)):
            error, work[5, s] = max(error, abs(residual[s])), residual[s]
        if not ROUNDING * travel * most_give < 1e-9:
            break
        if error < 1e-12:
            return True
        _solve(rows, chosen[:count], work, max(1e-13 / error, 1e-4) if count == before else 0.1)
        for i in range(unsigned(len(level))):
            fall[i] = found[rows.state[i]] - _mean(rows, i, found)
        length, most = _length(rows, level, fall, _dot(found, work[5])), 0.0
        for i in range(unsigned(len(level))):
            level[i], most = level[i] - length * fall[i], max(most, abs(found[rows.state[i]]))
        travel += length * most
    return False


@step
def _play(rows: FlatRows, level: Array, mass: Array, q: Array, log_q: Array) -> bool:
    """The exact flow of the policy, from the start. False if a mass underflows."""
    first, is_plain, q[:], log_q[:] = 0, True, 0.0, -math.inf
    while first < len(level):
        last, lowest, total, own = first, math.inf, 0.0, mass[rows.state[first]]
        while last < len(level) and rows.state[last] == rows.state[first]:
            lowest, last = min(lowest, level[last]), last + 1
        for i in range(first, last):
            part = -rows.give[i] * level[i]
            is_kept = part > NO_MASS or part > 1e-3 * own or level[i] == lowest
            level[i] = max(part, 1e-50) if is_kept else 0.0
            total += level[i]
        for i in range(first, last):
            q[rows.pair[i]] = own * (level[i] / total)
            if q[rows.pair[i]]:
                log_q[rows.pair[i]] = math.log(q[rows.pair[i]])
                _send(rows, unsigned(i), q[rows.pair[i]], mass)
        first, is_plain = last, is_plain & (own == 0 or own > 1e-200)
    return is_plain


@step
def _adjoint(rows: FlatRows, seed: Array, active: Array, gradient: Array, work: Array) -> bool:
    """The Jacobian is symmetric, so the gradient is the response to the seed as a price."""
    for i in active:
        work[0, rows.state[i]] += rows.give[i] * seed[i]
        _send(rows, i, -rows.give[i] * seed[i], work[0])
    is_solved, gradient[:] = _solve(rows, active, work, 1e-10), 0.0
    for i in active:
        fall = work[1, rows.state[i]] - _mean(rows, i, work[1])
        gradient[rows.pair[i]] = rows.give[i] * (fall - seed[i])
    return is_solved


@step
def _begin(start: Array, work: Array) -> None:
    work[:] = 0.0
    for s in range(len(start)):
        work[5, s] = start[s]


@entry_point
def euclid_passes(batch: Steady, queue: Array, tables: Array, is_adjoint: bool) -> bool:
    """As `soft_passes`."""
    table, q, log_q = tables
    pairs, room, index = q.shape[1], batch.room, np.uint32
    rows = FlatRows(
        np.empty(pairs, index), np.empty(pairs, index), np.zeros(pairs + 1, np.uint64),
        np.empty(room, index), np.empty(room), np.empty(pairs),
        (np.zeros(pairs + 1, np.uint64), np.empty(room, index), np.empty(room)),
    )  # fmt: skip
    work = np.empty((6, pairs // batch.links.row_of.shape[2]))
    level, fall, chosen, is_kept = (
        np.empty(pairs),
        np.empty(pairs),
        np.empty(pairs, np.uint64),
        np.empty(pairs, np.bool_),
    )
    for turn in range(len(q)):
        n = next_member(queue, turn)
        if n >= len(q):
            break
        model = member_of(batch, n)
        for pair in range(pairs):
            is_kept[pair] = not is_adjoint or log_q[n, pair] > -math.inf
        _begin(model.start, work)
        count, total = _unroll(model, is_kept, work[5], rows), 0.0
        for i in range(count):
            level[i], chosen[i] = table[n, rows.pair[i]], i
            total += level[i]
        _begin(model.start, work)
        if is_adjoint:
            is_plain = _adjoint(rows, level, chosen[:count], q[n], work)
        else:
            is_plain = math.isfinite(total) and _newton(
                rows, level[:count], model.start, chosen, fall, work
            )
            _begin(model.start, work)
            is_plain = is_plain and _play(rows, level[:count], work[5], q[n], log_q[n])
        if not is_plain:
            return False
    return True
