"""One Newton step on the optimality conditions, in 90 digits and from the original data.

From a near answer the step is that answer's error, and its derivative in the data is the true
answer's. It shares no code with the solver, and takes every kind of problem.
"""

import collections
import decimal
import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

DIGITS = decimal.Context(90, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
ZERO, ONE = Decimal(0), Decimal(1)
LIGHT = -600.0  # below this ln mass, a row's shares are coarse and its mass is nearly 0 in float64
exact = np.vectorize(lambda number: Decimal(float(number)), otypes=[object])


class Data(NamedTuple):
    """A time-homogeneous model. Points are [H, S, A] or [H, S, A, S], with H = 1 if cyclic."""

    lower: np.ndarray  # or the kernel
    upper: np.ndarray | None
    start: np.ndarray
    discount: np.ndarray
    cost: np.ndarray
    centre: np.ndarray  # minus the regularizer's slope there
    usage: np.ndarray  # [K, *points]
    budget: np.ndarray


def eliminated(equations):
    """Solves {unknown: {unknown or None: coefficient}} = 0, with None for the constant.

    Each equation settles its own unknown, in the order given. One that cannot leaves it at 0.
    """
    users = collections.defaultdict(set)
    for name, terms in equations.items():
        for unknown in terms:
            users[unknown].add(name)
    done = {}
    for name, terms in equations.items():
        pivot = terms.pop(name, ZERO)
        done[name] = terms = {u: -c / pivot for u, c in terms.items()} if pivot else {}
        for other in users[name] - done.keys():
            target = equations[other]
            factor = target.pop(name)
            for unknown, coefficient in terms.items():
                target[unknown] = target.get(unknown, ZERO) + factor * coefficient
                users[unknown].add(other)
    values = {None: ONE}
    for name, terms in reversed(done.items()):
        values[name] = sum((c * values[u] for u, c in terms.items()), ZERO)
    return values


def _add(terms, other, factor=ONE):
    for unknown, coefficient in other.items():
        terms[unknown] = terms.get(unknown, ZERO) + factor * coefficient
    return terms


def _parts(logs, factors=None):
    """factor * exp(log) over the sum of all, for each, and ln of that sum."""
    top = max(logs)
    parts = [(log - top).exp() if log - top > -400 else ZERO for log in logs]
    parts = list(map(Decimal.__mul__, parts, factors)) if factors else parts
    total = sum(parts)
    return [part / total for part in parts], top + total.ln()


def _shares(logs, lower, upper, ranks, near):
    """A row's exact shares, and which of them could give and could take mass."""
    shares, log_mass = _parts(logs)
    if sum(lower) >= 1 - 2.0**-50 or sum(upper) <= 1 + 2.0**-50:
        ends = lower if sum(lower) >= 1 - 2.0**-50 else upper
        return [end / sum(ends) for end in ends], [(False, False)] * len(ends)
    if log_mass < 100 * LIGHT and ranks:  # the shares are lost in the logarithm: fill in order
        shares, left = list(lower), 1 - sum(lower)
        for k in sorted(
            range(len(logs)), key=lambda k: (1000 * logs[k] < 1001 * log_mass, ranks[k])
        ):
            shares[k] += (added := min(upper[k] - lower[k], left))
            left -= added
        return shares, [(False, False)] * len(logs)
    near = Decimal(near) * (1 + abs(log_mass) / 1000)
    sides = [
        (not low or share > low * (1 + near), high == 1 or share < high * (1 - near))
        for share, low, high in zip(shares, lower, upper, strict=True)
    ]
    for k, (gives, takes) in enumerate(sides):
        if not (gives and takes):
            at_upper = gives or (not takes and 2 * shares[k] > lower[k] + upper[k])
            shares[k] = upper[k] if at_upper else lower[k]
    main = max(range(len(logs)), key=lambda k: (all(sides[k]) and shares[k] > 1e-14, shares[k]))
    shares[main] += 1 - sum(shares)
    return shares, sides


def step(data, cyclic, log_q, slope, stiffness, causal, multipliers, ranks=None, near=1e-11):
    """The change of each ln q, that of each multiplier, and the most that a held entry could gain.

    `slope` and `stiffness` are the separable terms', and `causal` is the causal entropy's weight.
    `data` holds decimals. The last result ranks a box's entries, for another call.
    """
    boxed, x = (
        data.upper is not None,
        {p: Decimal(v) for p, v in np.ndenumerate(log_q) if v > -math.inf},
    )
    rows, states = collections.defaultdict(list), collections.defaultdict(list)
    for point in x:
        rows[point[:3]].append(point)
    for row in rows:
        states[row[:2]].append(row)
    binding, discount, causal = np.flatnonzero(multipliers > 0), data.discount[()], Decimal(causal)
    shares, sides, log_row, arriving = {}, {}, {}, collections.defaultdict(list)
    marginal, equations, of_rows, of_states = {}, {}, {}, {}
    for row, points in rows.items():
        log_row[row] = _parts([x[p] for p in points])[1] if boxed else x[row]
        if boxed:
            ends = ([end[p[1:]] for p in points] for end in (data.lower, data.upper))
            found = _shares(
                [x[p] for p in points], *ends, ranks and [ranks[p] for p in points], near
            )
            shares.update(zip(points, found[0], strict=True))
            sides.update(zip(points, found[1], strict=True))
        chances = data.lower[row[1:]]
        total = sum(chances) if not boxed and sum(chances) >= 1 - 1e-12 else ONE
        for point in points:
            terms = {("v", row[:2]): -ONE, point: Decimal(stiffness[point])}
            terms[None] = data.cost[point] + data.centre[point] + Decimal(slope[point])
            terms |= {("m", k): data.usage[k][point] for k in binding}
            links = [(point[3], ONE)] if boxed else [(j, p / total) for j, p in enumerate(chances)]
            for successor, chance in links:
                target = (0 if cyclic else row[0] + 1, successor)
                if chance and discount and target[0] < len(log_q):
                    _add(terms, {("v", target): discount * chance})
                    arriving[target].append((point, discount * chance))
            marginal[point] = terms
    if states.keys() != arriving.keys() | {(0, s) for s, p in enumerate(data.start) if p}:
        return None

    for state, own in states.items():
        policy, log_mass = _parts([log_row[row] for row in own])
        mass = {("x", row) if boxed else row: part for row, part in zip(own, policy, strict=True)}
        for row, unknown in zip(own, mass, strict=True):
            for point in rows[row] if causal else ():
                _add(
                    marginal[point],
                    {None: log_row[row] - log_mass, unknown: ONE, ("X", state): -ONE},
                    causal,
                )
        sent = arriving[state] + [(None, data.start[state[1]])] * (
            state[0] == 0 and data.start[state[1]] > 0
        )
        parts, gap = _parts([x.get(p, ZERO) - log_mass for p, _ in sent], [c for _, c in sent])
        if abs(gap) < Decimal("1e-14") * -log_mass and log_mass < LIGHT:  # the logarithms' rounding
            parts, gap = [part * min(gap, ZERO).exp() for part in parts], ZERO
        flow = {None: gap, ("X", state): -ONE}
        for (point, _), part in zip(sent, parts, strict=True):
            _add(flow, {point: part} if point else {})
        of_states["X", state] = _add({("X", state): -ONE}, mass)
        of_states["v", state] = flow
        if causal and not any(stiffness[p] for row in own for p in rows[row]):
            # The policy's sum then settles the potential, and the flow the mass.
            of_states["X", state], of_states["v", state] = flow, of_states["X", state]

    for row, points in rows.items():
        if not boxed:
            equations[row] = dict(marginal[row])
            continue
        free = [p for p in points if all(sides[p])] or [max(points, key=shares.get)]
        of_rows["u", row], of_rows["x", row] = {("x", row): -ONE}, {}
        for point in points:
            miss = (
                shares[point].ln() - (x[point] - log_row[row])
                if log_row[row] > 100 * LIGHT and shares[point]
                else ZERO
            )
            if point in free:
                equations[point] = _add({("u", row): ONE}, marginal[point])
            else:
                equations[point] = {point: ONE, ("x", row): -ONE, None: -miss}
            _add(of_rows["u", row], {point: ONE, None: -miss}, shares[point])
            _add(of_rows["x", row], marginal[point], shares[point])
    equations |= of_rows | {n: e for n, e in of_states.items() if n[0] == "X"}
    equations |= dict(reversed([(n, e) for n, e in of_states.items() if n[0] == "v"]))
    for k in binding:
        terms = {p: data.usage[k][p] * x[p].exp() for p in x if x[p] > -1e5}
        equations["m", k] = terms | {None: sum(terms.values()) - data.budget[k]}
    values = eliminated(equations)
    marginal = {p: sum(c * values[u] for u, c in terms.items()) for p, terms in marginal.items()}
    gain = 0.0
    for row, points in rows.items() if boxed else ():
        room = {p: stiffness[p] * (1 + 1e-4 * abs(log_q[p])) for p in points}
        for giver in (p for p in points if sides[p][0] and log_row[row] > LIGHT):
            for taker in (p for p in points if sides[p][1]):
                gain = max(
                    gain, float(marginal[giver] - marginal[taker]) / (room[giver] + room[taker])
                )
    found = [values.get(("m", k), ZERO) for k in range(len(multipliers))]
    return {point: values[point] for point in x}, found, gain, marginal


def error(*answer):
    """The largest relative error of q, a constraint, a multiplier, or ln q where q underflows.

    Logarithms do not tell whether a share is at its bound or next to it. So later looks have more
    digits, and take a share for free though it is nearer. Each tests all the conditions.
    """
    least = math.inf
    for digits, near in ((DIGITS.prec, 1e-11), (400, 1e-13), (400, 1e-14)):
        if (least := min(least, _error(*answer, digits, near))) <= 1e-9:
            break
    return least


def _error(data, cyclic, log_q, slope, stiffness, causal, multipliers, digits, near):
    q = np.exp(log_q)
    used, gross = (
        (table * q).reshape(len(table), q.size).sum(1) for table in (data.usage, abs(data.usage))
    )
    excess = np.where(multipliers > 0, abs(used - data.budget), used - data.budget)
    worst = (excess / (gross + 1e-300)).max(initial=0.0) * 100
    with decimal.localcontext(DIGITS, prec=digits):
        data = data._make(None if table is None else exact(table) for table in data)
        for k in np.flatnonzero(multipliers > 0):  # the tolerance on a budget is judged above
            data.budget[k] = sum(
                data.usage[k][p] * Decimal(v).exp() for p, v in np.ndenumerate(log_q) if v > -1e5
            )
        arguments, ranks = (data, cyclic, log_q, slope, stiffness, causal, multipliers), None
        is_coarse = data.upper is not None and log_q[log_q > -np.inf].min() < 100 * LIGHT
        for _ in range(1 + 3 * is_coarse):
            if (found := step(*arguments, ranks, near)) is None:
                return math.inf
            change, found, gain, ranks = found
    for point, delta in change.items():
        delta, x = float(delta), log_q[point]
        if not (is_coarse and max(x, x + delta) < LIGHT):
            worst = max(worst, abs(delta) / (1 if x > -700 else -x) if delta == delta else math.inf)
    for multiplier, value in zip(multipliers, found, strict=True):
        worst = max(worst, -float(value) / multiplier if multiplier else 0.0)
    return max(worst, gain)


def derivative(data, direction, cyclic, log_q, *rest):
    """Of q, along a direction in the data."""
    with decimal.localcontext(DIGITS, prec=140):
        ends, size = [], Decimal(10) ** -45
        for factor in (size, -size):
            moved = (
                t if t is None else np.asarray(exact(t) + factor * exact(d))
                for t, d in zip(data, direction, strict=True)
            )
            ends.append(step(data._make(moved), cyclic, log_q, *rest)[0])
        found = np.zeros(log_q.shape)
        for point, above in ends[0].items():
            found[point] = (above - ends[1][point]) / (2 * size)
    return np.where(found != 0, np.exp(log_q) * found, 0.0)


def _filled(lower, upper, moved, values, sign):
    """Nature's row."""
    shares, left = list(lower), 1 - moved - sum(lower)
    for j in (order := sorted(range(len(values)), key=lambda j: -sign * values[j])):
        shares[j] += (added := min(upper[j] - lower[j], left) if left > 2.0**-50 else ZERO)
        left -= added
    shares[order[0]] += moved
    total = sum(shares)
    return [share / total for share in shares]


def plan_error(lower, upper, moved, sign, loss, horizon, discount, start, value, policy):
    """Of a plan's value, against policy iteration, relative to the losses that it meets."""
    with decimal.localcontext(DIGITS):
        lower, upper, moved, loss, discount = map(exact, (lower, upper, moved, loss, discount))
        states, actions, discount = range(len(loss)), range(loss.shape[1]), discount[()]

        def backup(s, a, ahead, sizes):
            row = _filled(lower[s, a], upper[s, a], moved[s, a], ahead, sign)
            mean, size = (discount * sum(map(Decimal.__mul__, row, t)) for t in (ahead, sizes))
            return loss[s, a] + mean, abs(loss[s, a]) + size, a, row

        def valued(choice):
            tables = []
            for size in (False, True):
                equations = {
                    s: {j: discount * p for j, p in enumerate(choice[s][3])} for s in states
                }
                for s in states:
                    cost = loss[s, choice[s][2]]
                    _add(equations[s], {s: -ONE, None: abs(cost) if size else cost})
                tables.append(list(map(eliminated(equations).get, states)))
            return tables

        true, sizes = [ZERO] * len(loss), [ZERO] * len(loss)
        for _ in range(horizon or 0):
            best = [min(backup(s, a, true, sizes) for a in actions) for s in states]
            true, sizes = ([entry[i] for entry in best] for i in range(2))
        chosen = policy.argmax(-1).tolist()
        for _ in range(0 if horizon else 50):
            before, choice = true, [backup(s, chosen[s], true, sizes) for s in states]
            true, sizes = valued(choice)
            if all(
                abs(a - b) <= size / 10**40 for a, b, size in zip(true, before, sizes, strict=True)
            ):
                best = [min(backup(s, a, true, sizes) for a in actions) for s in states]
                if all(
                    entry[0] >= v - size / 10**40
                    for entry, v, size in zip(best, true, sizes, strict=True)
                ):
                    break
                chosen = [entry[2] for entry in best]
        return float(abs(Decimal(value) - true[start]) / sizes[start])
