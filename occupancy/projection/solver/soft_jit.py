"""Causal entropy over a horizon: soft Bellman passes and their adjoint.

The first axis of each table is the member. A layer is held as `[A, W]`, with W padded, so that
eight states are taken at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from occupancy._base.jit import NO, YES, Array, entry_point, inlined, step, unsigned
from occupancy._base.lanes import (
    LANES,
    Lanes,
    bits,
    exp,
    larger,
    load,
    log,
    smaller,
    spread,
    store,
    where,
)
from occupancy._base.threads_jit import next_member
from occupancy._base.views import flat_from, onward
from occupancy.projection.solver.constants import START_SLACK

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


@entry_point
def is_valid(batch: Steady) -> bool:
    """Whether all is plainly so. A chance below 1e-30 could lose a row's least flow."""
    starts, found = batch.links.starts, True
    for chances in batch.chances:
        for row in range(len(starts) - 1):
            total = 0.0
            for link in range(starts[row], starts[row + 1]):
                total += chances[link]
                found &= (chances[link] == 0.0) | (chances[link] > 1e-30)
            found &= total <= 1 + batch.slack
    for start in batch.start:
        total = 0.0
        for chance in start:
            total += chance if chance >= 0.0 else math.nan
        found &= 0.0 < total <= 1 + START_SLACK
    for discount in batch.discount:
        found &= 1e-20 < discount <= 1.0
    for weight in batch.weights.flat:
        found &= 0.0 < weight < math.inf
    return found


class Layer(NamedTuple):
    """The layer in hand, with each row's first link beside it. Many rows have no other."""

    rows: Array  # [W, A]: the stored rows that it was read from
    is_offered: Array  # [A, padded W], as are the next two
    successor: Array
    chance: Array  # times the discount
    longer: Array  # the place, the second link and the end of each row that has more
    count: Array  # [1]: of those, or -1 if no layer has been read
    states: Array  # [2, padded W]: the next layer's values or masses, and the weights


_AHEAD, _WEIGHT = range(2)


@step
def _read_layer(model: Steady, k: int, layer: Layer) -> None:
    rows, (_, width, actions), starts = (
        model.links.row_of[k],
        model.links.row_of.shape,
        model.links.starts,
    )
    is_new, wanted, held = layer.count[0] < 0, flat_from(rows, (0,)), flat_from(layer.rows, (0,))
    for s in range(unsigned(width if is_new or len(model.weights) > 1 else 0)):
        layer.states[_WEIGHT, s] = model.weights[(k * width + np.int64(s)) % len(model.weights)]
    for i in range(unsigned(width * actions)):
        is_new |= wanted[i] != held[i]
    if not is_new:
        return
    count = 0
    for s in range(width):
        for a in range(actions):
            row = layer.rows[s, a] = rows[s, a]
            first, last = (starts[row], starts[row + 1]) if row >= 0 else (0, 0)
            layer.is_offered[a, s] = row >= 0
            layer.successor[a, s] = model.links.successors[first] if first < last else 0
            layer.chance[a, s] = model.discount * model.chances[first] if first < last else 0.0
            if first + 1 < last:
                longer, count = layer.longer[count], count + 1
                longer[0], longer[1], longer[2] = a * layer.chance.shape[1] + s, first + 1, last
    layer.count[0] = count


@step
def _transpose(table: Array, layer: Layer, by_action: Array, is_read: bool) -> None:
    """Between a layer of one of the caller's tables, and the layout here."""
    width, actions = unsigned(layer.rows.shape[0]), unsigned(layer.rows.shape[1])
    for a in range(actions):
        own, theirs = by_action[a], onward(table, a)
        for s in range(width if is_read else unsigned(0)):
            own[s] = theirs[s * actions]
        for s in range(unsigned(0) if is_read else width):
            theirs[s * actions] = own[s]


@step
def _add_means(model: Steady, layer: Layer, table: Array) -> None:
    ahead, successors, own = layer.states[_AHEAD], model.links.successors, flat_from(table, (0,))
    successor, chance = flat_from(layer.successor, (0,)), flat_from(layer.chance, (0,))
    for i in range(unsigned(table.size)):
        own[i] += chance[i] * ahead[successor[i]]
    for row in layer.longer[: layer.count[0]]:
        total = 0.0
        for link in range(row[1], row[2]):
            total += model.chances[link] * ahead[np.uint32(successors[link])]
        own[row[0]] += model.discount * total


@step
def _send(model: Steady, layer: Layer, table: Array) -> None:
    ahead, successors, own = layer.states[_AHEAD], model.links.successors, flat_from(table, (0,))
    successor, chance = flat_from(layer.successor, (0,)), flat_from(layer.chance, (0,))
    ahead.fill(0.0)
    for i in range(unsigned(table.size)):
        ahead[successor[i]] += chance[i] * own[i]
    for row in layer.longer[: layer.count[0]]:
        amount = model.discount * own[row[0]]
        for link in range(row[1], row[2]):
            ahead[np.uint32(successors[link])] += model.chances[link] * amount


@inlined
def _exp(x: Lanes) -> Lanes:
    """An underflow takes the processor a hundred times as long."""
    return where(x < -708.0, 0.0, exp(larger(x, -708.0)))


@step
def _soft_policy(model: Steady, layer: Layer, cost: Array, layers: Array) -> bool:
    """Leaves ln pi and pi in `layers`. False if some value is too large."""
    (horizon, width, actions), states, faults = model.links.row_of.shape, layer.states, 0
    states[_AHEAD].fill(0.0)
    for k in range(horizon - 1, -1, -1):
        logs, policy = layers[k, 0], layers[k, 1]
        _read_layer(model, k, layer)
        _transpose(onward(cost, k * width * actions), layer, logs, YES)
        _add_means(model, layer, logs)
        for s in range(0, width, LANES):
            least, total, weight = spread(1e300), spread(1e-300), load(states, (_WEIGHT, s))
            for a in range(actions):
                value, is_offered = load(logs, (a, s)), load(layer.is_offered, (a, s)) > 0.0
                faults |= bits(is_offered & ~(abs(value) < 1e290))
                value = where(is_offered, value, math.inf)
                store(logs, (a, s), value)
                least = smaller(least, value)
            inverse, is_live = 1.0 / weight, least < 1e300
            faults |= bits(is_live & ~(abs(least) * inverse < _STEEPEST))
            for a in range(actions):
                score = (least - load(logs, (a, s))) * inverse
                part = _exp(score)
                store(logs, (a, s), score)
                store(policy, (a, s), part)
                total += part
            share, log_total = 1.0 / total, log(total)
            store(states, (_AHEAD, s), where(is_live, least - weight * log_total, 0.0))
            for a in range(actions):
                store(logs, (a, s), load(logs, (a, s)) - log_total)
                store(policy, (a, s), load(policy, (a, s)) * share)
    return not faults


@step
def _play(model: Steady, layer: Layer, layers: Array, q: Array, log_q: Array) -> bool:
    """From the policy to its occupancy. False if a state's mass underflows."""
    (horizon, width, actions), states, faults = model.links.row_of.shape, layer.states, 0
    for s in range(states.shape[1]):
        states[_AHEAD, s] = model.start[s] if s < width else 0.0
    for k in range(horizon):
        logs, flows = layers[k, 0], layers[k, 1]
        _read_layer(model, k, layer)
        for s in range(0, width, LANES):
            mass = load(states, (_AHEAD, s))
            log_mass = where(mass > 0.0, log(larger(mass, 1e-300)), -math.inf)
            faults |= bits((mass > 0.0) & (mass <= _LEAST_MASS))
            for a in range(actions):
                store(logs, (a, s), load(logs, (a, s)) + log_mass)
                store(flows, (a, s), load(flows, (a, s)) * mass)
        _transpose(onward(q, k * width * actions), layer, flows, NO)
        _transpose(onward(log_q, k * width * actions), layer, logs, NO)
        for a in range(actions):  # a little more than nothing, so that a reached state never has 0
            for s in range(0, width, LANES):
                least = where(load(states, (_AHEAD, s)) > 0.0, 1e-4 * _LEAST_MASS, 0.0)
                store(flows, (a, s), larger(load(flows, (a, s)), least))
        _send(model, layer, flows)
    return not faults


@step
def _values(model: Steady, layer: Layer, log_q: Array, of_q: Array, layers: Array) -> bool:
    """Of the gradient in q as a reward. Leaves q times the advantage, and pi, in `layers`."""
    (horizon, width, actions), states, faults = model.links.row_of.shape, layer.states, 0
    states[_AHEAD].fill(0.0)
    for k in range(horizon - 1, -1, -1):
        gains, flows = layers[k, 0], layers[k, 1]
        _read_layer(model, k, layer)
        _transpose(onward(log_q, k * width * actions), layer, flows, YES)
        _transpose(onward(of_q, k * width * actions), layer, gains, YES)
        _add_means(model, layer, gains)
        for s in range(0, width, LANES):
            total, mass, largest = spread(0.0), spread(0.0), spread(-math.inf)
            for a in range(actions):
                log_flow = where(
                    load(layer.is_offered, (a, s)) > 0.0, load(flows, (a, s)), -math.inf
                )
                flow = _exp(log_flow)
                gain = where(flow > 0.0, flow * load(gains, (a, s)), 0.0)
                store(flows, (a, s), flow)
                store(gains, (a, s), gain)
                total, mass, largest = total + gain, mass + flow, larger(largest, log_flow)
            faults |= bits((largest > -math.inf) & ~(mass > _LEAST_MASS))
            inverse = where(mass > 0.0, 1.0 / mass, 0.0)
            store(states, (_AHEAD, s), total * inverse)
            for a in range(actions):
                share = load(flows, (a, s)) * inverse
                store(flows, (a, s), share)
                store(gains, (a, s), load(gains, (a, s)) - share * total)
    return not faults


@step
def _shift(model: Steady, layer: Layer, layers: Array, gradient: Array) -> None:
    """Play forward how the advantages move q."""
    (horizon, width, actions), states = model.links.row_of.shape, layer.states
    states[_AHEAD].fill(0.0)
    for k in range(horizon):
        gains, policy = layers[k, 0], layers[k, 1]
        _read_layer(model, k, layer)
        for s in range(0, width, LANES):
            arrived, inverse = load(states, (_AHEAD, s)), 1.0 / load(states, (_WEIGHT, s))
            for a in range(actions):
                store(gains, (a, s), load(policy, (a, s)) * arrived - load(gains, (a, s)) * inverse)
        _transpose(onward(gradient, k * width * actions), layer, gains, NO)
        _send(model, layer, gains)


@entry_point
def soft_passes(batch: Steady, queue: Array, tables: Array, is_adjoint: bool) -> bool:
    """`tables` are the cost, q and ln q. For the adjoint they are the gradient in q, that in the
    cost, and ln q. False if a result is not finite, or not accurate.
    """
    (table, q, log_q), (horizon, width, actions) = tables, batch.links.row_of.shape
    shape = (actions, -(-width // LANES) * LANES)
    layer = Layer(
        np.empty((width, actions), np.int32), np.zeros(shape), np.zeros(shape, np.uint32),
        np.zeros(shape), np.empty((width * actions, 3), np.uint64), np.empty(1, np.int64),
        np.ones((2, shape[1])),
    )  # fmt: skip
    layers = np.empty((horizon, 2, actions, shape[1]))
    for turn in range(len(q)):
        n = next_member(queue, turn)
        if n >= len(q):
            break
        model, layer.count[0] = member_of(batch, n), -1
        if is_adjoint and _values(model, layer, log_q[n], table[n], layers):
            _shift(model, layer, layers, q[n])
        elif is_adjoint or not (
            _soft_policy(model, layer, table[n], layers)
            and _play(model, layer, layers, q[n], log_q[n])
        ):
            return False
    return True
