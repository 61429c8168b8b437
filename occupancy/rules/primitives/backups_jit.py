"""Backward induction, for one run. `backups.py` says what each computes."""

import math
from typing import Any

from occupancy._base.jit import Array, inlined, solver_entry_point, unsigned
from occupancy._graph.rows_jit import plus_mean
from occupancy.rules.records import TIE, Counts, Grouping, ValueBonus


@solver_entry_point
def ahead(grouping: Grouping, weights: Counts, layer: int, values: Array, out: Array) -> None:
    width, actions = out.shape
    for s in range(width):
        for a in range(actions):
            row = max(grouping.row_of[layer, s, a], 0)
            out[s, a] = plus_mean(0.0, weights, weights.values, row, values)


@solver_entry_point
def in_layer(grouping: Grouping, per_row: Array, layer: int, out: Array) -> None:
    width, actions = out.shape
    for s in range(width):
        for a in range(actions):
            out[s, a] = per_row[max(grouping.row_of[layer, s, a], 0)]


@solver_entry_point
def least(grouping: Grouping, layer: int, q_values: Array, values: Array, greedy: Array) -> None:
    width, actions = q_values.shape
    for s in range(width):
        best, is_open = math.inf, True
        for a in range(actions):
            best = min(best, q_values[s, a]) if grouping.available[layer, s, a] else best
        for a in range(actions):
            is_chosen = is_open and grouping.available[layer, s, a] and q_values[s, a] <= best + TIE
            greedy[s, a], is_open = is_chosen, is_open and not is_chosen
        values[s] = 0.0 if is_open else best


@inlined
def _optimistic_future(
    counts: Counts, row: Any, ahead: Array, unsettled: Array, span: float, bonus: Any
) -> float:
    """The next value's empirical mean and its bonus, or infinity if there is no count."""
    first, last = unsigned(counts.starts[row]), unsigned(counts.starts[row + unsigned(1)])
    n = mean = variance = doubt = 0.0
    for link in range(first, last):
        n += counts.values[link]
        mean += counts.values[link] * ahead[unsigned(counts.successors[link])]
    if n == 0.0:
        return math.inf
    mean /= n
    for link in range(first, last):
        successor = unsigned(counts.successors[link])
        variance += counts.values[link] * (ahead[successor] - mean) ** 2
        if bonus.correction:
            doubt += counts.values[link] * unsettled[successor]
    noise = bonus.noise * math.sqrt(variance) if variance else 0.0
    if bonus.correction:
        noise += bonus.correction * math.sqrt(doubt)
    return mean + (noise + span * bonus.linear) / n


@inlined
def _optimistic_reward(m: float, total: float, squares: float, bonus: Any, tight: int) -> float:
    """From the sums over m >= 1 visits."""
    mean = total / m
    variance = min((squares - mean * total + 1) / m, 0.25) if tight else 0.25
    return mean + bonus.reward_noise * math.sqrt(variance / m) + bonus.reward_linear / m


@solver_entry_point
def plan_optimistically(
    grouping: Grouping,
    counts: Counts,
    seen: Any,
    previous: Array,
    factors: ValueBonus,
    monotone: int,
    tight: int,
    q_values: Array,
    policy: Array,
    scratch: Array,
) -> None:
    (visits, sums, squares), (horizon, width, actions) = seen, previous.shape
    bonus = ValueBonus(  # numbers, which no store can change, stay in registers
        factors[0][0], factors[1][0], factors[2][0], factors[3][0], factors[4][0], factors[5][0]
    )
    untried = 1.0 + bonus.reward_noise * 0.5 + bonus.reward_linear
    ahead, here, unsettled = scratch[0], scratch[1], scratch[2]
    ahead[0] = 0.0
    for k in range(horizon - 1, -1, -1):
        span = float(horizon - 1 - k if tight else horizon)
        cap = span + 1.0 if tight else span
        for j in range(grouping.widths[k + 1] if bonus.correction else 0):
            arrivals = visits[(k + 1) % horizon, j].sum()  # the last state's are the first's
            unsettled[j] = min(bonus.unsettled / arrivals, span * span)
        layer, policy[k] = unsigned(k), 0.0
        for s in range(unsigned(width)):
            best, choice = -math.inf, unsigned(0)
            for a in range(unsigned(actions)):
                row = grouping.row_of[layer, s, a]
                if row < 0:
                    q_values[layer, s, a] = 0.0
                    continue
                q, m = untried, visits[layer, s, a]
                if m:
                    q = _optimistic_reward(m, sums[layer, s, a], squares[layer, s, a], bonus, tight)
                q += _optimistic_future(counts, unsigned(row), ahead, unsettled, span, bonus)
                if monotone:
                    q = min(q, previous[layer, s, a], cap)
                best, choice = q if q > best else best, a if q > best else choice
                q_values[layer, s, a] = min(q, cap)
            if best > -math.inf:
                here[s], policy[layer, s, choice] = min(best, cap), 1.0
        ahead, here = here, ahead
