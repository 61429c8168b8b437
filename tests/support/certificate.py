"""Whether ln q is optimal, checked in 70-digit arithmetic from the original data.

It shares no code with the solver. Each error is measured against the curvature of the entries that
it would move, never against the size of a cost-to-go, so a lost digit of a huge cost shows.
"""

import decimal
import itertools
import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

ROUNDING = 2.0**-50
NEAR = 1e-11  # a share this close to its bound may be held by it
# Logarithms beyond these show a row's shares coarsely, or not at all. Its mass is 0 in float64.
COARSE, UNREADABLE = 1e3, 1e12


class Row(NamedTuple):
    state: int
    pair: int  # among the layer's points, for a known kernel; for a box, that of its first entry
    successors: list
    lower: list
    upper: list


class Entry(NamedTuple):
    place: int
    share: float
    marginal: Decimal  # the objective's slope, with the successor's value
    wiggle: float  # how far that moves as masses change by a factor
    gives: bool  # whether it is above its lower bound
    takes: bool


class Problem(NamedTuple):
    """`layers` lists the rows on offer. `cost` and `log_center` are [L, points of a layer]."""

    layers: list
    start: dict
    boxed: bool
    cost: np.ndarray
    terms: list  # (power, weight), with weights that broadcast against the cost
    log_center: np.ndarray | None = None


def rows_of(lower, upper, actions, boxed, offered=None):
    """One layer's rows, from SciPy bounds [S * A, S] that store the same entries."""
    ends, successors = upper.indptr.tolist(), upper.indices.tolist()
    low, high = lower.data.clip(0, 1).tolist(), upper.data.clip(0, 1).tolist()
    return [
        Row(r // actions, a if boxed else r, successors[a:b], low[a:b], high[a:b])
        for r, (a, b) in enumerate(itertools.pairwise(ends))
        if offered is None or offered[r]
    ]


def dense_layers(layout, lower, upper, boxed):
    """The rows of each layer, from arrays [L, W, A, W]."""
    width, actions, layers = layout.width, layout.actions, []
    low, high, offered = (
        lower.clip(0, 1).tolist(),
        upper.clip(0, 1).tolist(),
        layout.available.tolist(),
    )
    for k, ahead in enumerate(layout.widths[1:]):
        pairs = [(s, a) for s in range(width) for a in range(actions) if offered[k][s][a]]
        stride, successors = width if boxed else 1, list(range(ahead))
        layers.append(
            [
                Row(
                    s,
                    (s * actions + a) * stride,
                    successors,
                    low[k][s][a][:ahead],
                    high[k][s][a][:ahead],
                )
                for s, a in pairs
            ]
        )
    return layers


@np.errstate(all="ignore")
def _prices(terms, log_q):
    """-phi'(q), and q * phi''(q)."""
    price = stiffness = np.zeros(log_q.shape)
    for power, weight in terms:
        part = -log_q if power == 1 else (power or 1) * np.exp((power - 1) * log_q)
        price = price + np.where(weight > 0, weight * part, 0.0)
        stiffness = stiffness + np.where(
            weight > 0, weight * (1 if power == 1 else (1 - power) * part), 0.0
        )
    return price, stiffness


def _log_sum(logs):
    top = max(logs)
    return top + math.log(sum(math.exp(value - top) for value in logs)) if top > -math.inf else top


def _blur(log_mass):
    """ln q is rounded too, which matters where it is huge."""
    return 1 + 1e-4 * abs(log_mass)


def _infeasibility(problem, log_q):
    """The worst relative error in a flow or a bound. Infinite if the wrong points have mass."""
    worst, arriving = 0.0, {state: [math.log(chance)] for state, chance in problem.start.items()}
    for rows, logs in zip(problem.layers, log_q.tolist(), strict=True):
        leaving, ahead, live = {}, {}, 0
        for row in (row for row in rows if row.state in arriving):
            if problem.boxed:
                own = logs[row.pair : row.pair + len(row.successors)]
                mass, open_to = (
                    _log_sum(own),
                    row.lower if sum(row.lower) >= 1 - ROUNDING else row.upper,
                )
                if any(
                    (log > -math.inf) != (end > 0) for log, end in zip(own, open_to, strict=True)
                ):
                    return math.inf
                for log, low, high in zip(own, row.lower, row.upper, strict=True):
                    below = math.log(low) - (log - mass) if low else 0.0
                    outside = max(below, (log - mass) - math.log(high + 1e-14))
                    worst, live = max(worst, outside / _blur(mass)), live + (log > -math.inf)
            else:
                mass, live = logs[row.pair], live + 1
                own = [mass + math.log(chance) if chance else -math.inf for chance in row.lower]
            leaving.setdefault(row.state, []).append(mass)
            for successor, log in zip(row.successors, own, strict=True):
                if log > -math.inf:
                    ahead.setdefault(successor, []).append(log)
        if live != sum(log > -math.inf for log in logs):
            return math.inf
        for state, masses in leaving.items():
            outflow = _log_sum(masses)
            worst = max(worst, abs(outflow - _log_sum(arriving[state])) / _blur(outflow))
        arriving = ahead
    return worst


def _least_mean(row, entries):
    """Of the marginals, over the row's bounds. Among near ties the surer entry is filled first."""
    # In a row with no room the largest takes what rounding leaves, and its logarithm does not tell.
    base = max(entries, key=lambda entry: row.lower[entry.place]).marginal
    left, total = 1 - sum(Decimal(row.lower[entry.place]) for entry in entries), base
    for k, _, marginal, *_ in sorted(entries, key=lambda e: e.marginal + Decimal(1e-9 * e.wiggle)):
        extra = max(min(Decimal(row.upper[k]) - Decimal(row.lower[k]), left), 0)
        left, total = left - extra, total + (Decimal(row.lower[k]) + extra) * (marginal - base)
    return total


def _box_row(row, logs, linear, price, slack, ahead, nearness):
    """The row's cost-to-go, the doubt in it, and the most that a trade among its entries gains."""
    live = [k for k in range(len(row.successors)) if logs[row.pair + k] > -math.inf]
    top = max(logs[row.pair + k] for k in live)
    total = sum(math.exp(logs[row.pair + k] - top) for k in live)
    entries = []
    for k in live:
        point, (value, doubt) = row.pair + k, ahead.get(row.successors[k], (0, 0.0))
        share = math.exp(logs[point] - top) / total
        near = nearness * _blur(4 * logs[point]) * share
        gives = row.lower[k] == 0 or share > row.lower[k] + near
        takes = row.upper[k] == 1 or share < row.upper[k] - near - 1e-15
        marginal, wiggle = linear[point] + value - Decimal(price[point]), slack[point] + doubt
        entries.append(Entry(k, share, marginal, wiggle, gives, takes))
    doubt = sum(entry.share * entry.wiggle for entry in entries)

    def claim(entry):
        """To take what the other shares leave of 1: if none is free, one just off its bounds."""
        inside = min(entry.share - row.lower[entry.place], row.upper[entry.place] - entry.share)
        is_inside = inside > 1e-13 * entry.share and top > -COARSE / 100
        return entry.gives and entry.takes and entry.share > 1e-14, is_inside, entry.share

    main = max(entries, key=claim)
    excess = [float(entry.marginal - main.marginal) for entry in entries]
    gains = [
        (excess[i] - excess[j]) / (giver.wiggle + taker.wiggle)
        for i, giver in enumerate(entries)
        for j, taker in enumerate(entries)
        if giver.gives and taker.takes and top > -UNREADABLE
    ]
    if top < -COARSE:
        return _least_mean(row, entries), doubt, max(gains, default=0.0)
    value = main.marginal
    for k, share, marginal, _, gives, takes in entries:
        exact = share if gives and takes else row.upper[k] if gives else row.lower[k]
        value += Decimal(exact) * (marginal - main.marginal)
        if not (gives or takes):  # it may be at either bound
            doubt += 1e8 * (row.upper[k] - row.lower[k]) * abs(float(marginal - main.marginal))
    return value, doubt, max(gains, default=0.0)


def _known_row(row, linear, price, slack, ahead, chances):
    if id(row) not in chances:
        exact = [(j, Decimal(p), p) for j, p in zip(row.successors, row.lower, strict=True) if p]
        total = sum(chance for _, chance, _ in exact)
        chances[id(row)] = exact, total if total >= 1 - 1e-12 else 1
    (exact, total), future, doubt = chances[id(row)], 0, slack[row.pair]
    for successor, chance, rounded in exact if ahead else ():
        value, unsure = ahead[successor]
        future, doubt = future + chance * value, doubt + rounded * unsure
    return linear[row.pair] - Decimal(price[row.pair]) + future / Decimal(total), doubt, 0.0


def residual(problem, log_q):
    """The least e, about, such that moving each q by a factor 1 +- e would make it optimal.

    A share very near its bound may be held or free, and either reading certifies the answer.
    """
    first = _residual(problem, log_q, NEAR)
    return first if first <= 1e-7 else min(first, _residual(problem, log_q, NEAR / 10))


def _residual(problem, log_q, near):
    log_q = np.asarray(log_q).reshape(problem.cost.shape)
    worst = math.inf if np.isnan(log_q).any() else _infeasibility(problem, log_q)
    if not worst < math.inf:
        return math.inf
    live = log_q > -np.inf
    price, stiffness = _prices(problem.terms, np.where(live, log_q, 0.0))
    slack = stiffness * _blur(np.where(live, log_q, 0.0)) + 1e-6 * abs(price)
    centre = (
        0 * price if problem.log_center is None else _prices(problem.terms, problem.log_center)[0]
    )
    ahead, chances = {}, {}
    with decimal.localcontext(prec=70):
        for k in reversed(range(len(problem.layers))):
            logs, parts = log_q[k].tolist(), (price[k].tolist(), slack[k].tolist())
            (points,) = np.nonzero(live[k])
            terms = zip(
                points.tolist(),
                problem.cost[k, points].tolist(),
                centre[k, points].tolist(),
                strict=True,
            )
            linear, states = {point: Decimal(a) + Decimal(b) for point, a, b in terms}, {}
            for row in problem.layers[k]:
                if (
                    problem.boxed
                    and max(logs[row.pair : row.pair + len(row.successors)]) > -math.inf
                ):
                    value, doubt, gain = _box_row(row, logs, linear, *parts, ahead, near)
                elif not problem.boxed and row.pair in linear:
                    value, doubt, gain = _known_row(row, linear, *parts, ahead, chances)
                else:
                    continue
                states.setdefault(row.state, []).append((doubt, value))
                worst = max(worst, gain)
            ahead = {}
            for state, actions in states.items():  # all of a state's actions have one value
                surest, value = min(actions)
                worst = max(worst, *(abs(float(v - value)) / (d + surest) for d, v in actions))
                ahead[state] = value, surest
    return worst
