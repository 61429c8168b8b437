"""The general executor's step, compiled, for one kernel and a regularizer of one term.

It has none of that executor's safeguards. It takes whole steps, applies the same test of
optimality, and gives up on a member that does not soon pass it. The first axis of each table is the
member, or is 1 if all share it.
"""

import math
from typing import NamedTuple

from occupancy._base.jit import NO, Array, inlined, lean_entry_point, step
from occupancy._base.threads_jit import next_member
from occupancy._graph.pattern import ROUNDING
from occupancy.projection.solver.constants import (
    BUDGET_TOLERANCE,
    CAUSAL,
    ITERATIONS,
    LOG_NOISE,
    NOT_CONVERGED,
    POLICY_FALL,
    RESIDUAL,
    SOLVED,
    STATUS,
)
from occupancy.projection.solver.general.chains_jit import (
    Network,
    Scratch,
    balance,
    charge,
    divide,
    factorise_chain,
    factorise_hessian,
    load_kernel,
    normalise,
    play,
    reach,
)
from occupancy.projection.solver.relax_jit import relax
from occupancy.projection.solver.terms_jit import term_price

_MOST_PASSES = 40
_REACH = 4.0  # how far a step of the multipliers may move ln q


class Tables(NamedTuple):
    """Those of rows are `[B, states, A]`."""

    kernel: Array
    discount: Array
    start: Array
    weights: Array
    usage: Array  # [B, K, states, A]
    budget: Array
    power: float
    slack: float


class Work(NamedTuple):
    rows: Array  # [6, states, A]
    states: Array  # [3, states]
    reduced: Array  # [K, states, A]: each constraint's prices, once the flows are balanced
    border: Array  # [K + 3, K]
    error: Array  # [1], in units of what is allowed


@inlined
def dot(own: Scratch, first: Array, second: Array) -> float:
    found = 0.0
    for s in range(first.shape[0]):
        for a in range(first.shape[1]):
            found += first[s, a] * second[s, a] if own.live[s, a] else 0.0
    return found


@step
def combine(own: Scratch, result: Array, kept: float, factor: float, table: Array) -> None:
    """result = kept * result + factor * table, on the live rows, and 0 on the others."""
    for s in range(table.shape[0]):
        for a in range(table.shape[1]):
            old = kept * result[s, a] if kept else 0.0
            result[s, a] = old + factor * table[s, a] if own.live[s, a] else 0.0


@step
def _balanced(net: Network, own: Scratch, work: Work, give: Array, prices: Array) -> float:
    """Move the potentials until the response to these prices keeps the flows. As `charge`."""
    flows, side = work.rows[5], work.states[1]
    for s in range(give.shape[0]):
        for a in range(give.shape[1]):
            flows[s, a] = give[s, a] * prices[s, a]
    balance(net, own, flows, side, NO)
    divide(net, own, side, NO)
    return charge(net, own, side, prices)


@step
def fill_border(net: Network, own: Scratch, work: Work, give: Array, usage: Array) -> float:
    """The constraints' reduced prices, and their matrix. Returns the size of what cancelled."""
    size = 0.0
    for k in range(len(usage)):
        combine(own, work.reduced[k], 0.0, 1.0, usage[k])
        size = max(size, _balanced(net, own, work, give, work.reduced[k]))
        for s in range(give.shape[0]):
            for a in range(give.shape[1]):
                work.rows[5, s, a] = give[s, a] * work.reduced[k, s, a]
        for j in range(k + 1):
            work.border[k, j] = work.border[j, k] = dot(own, work.rows[5], work.reduced[j])
    return size


@step
def _soft_iteration(net: Network, own: Scratch, work: Work, weights: Array, allowed: float) -> int:
    """Soft policy iteration. Sweeps of value iteration stand in while they are as good."""
    level, log_policy, values = work.rows[0], work.rows[1], work.states[1]
    travel, last, sweeps = 0.0, math.inf, len(net.fill.rows) > 400
    for passes in range(_MOST_PASSES):
        error, least, most, leak, lightest = 0.0, math.inf, -math.inf, 0.0, math.inf
        for s in range(len(level)):
            weight, own.mass[s] = 0.0, 0.0
            for a in range(level.shape[1]):
                if own.live[s, a]:
                    weight, leak, own.mass[s] = weights[s, a], max(leak, own.leak[s, a]), 1.0
                    log_policy[s, a] = -level[s, a] / weight
            values[s] = -weight * normalise(own, s, log_policy)
            if weight:
                error, lightest = max(error, abs(values[s]) / weight), min(lightest, weight)
                least, most = min(least, values[s]), max(most, values[s])
        if error <= allowed:
            work.error[0] = error / allowed
            return passes if 0.25 * ROUNDING * travel <= allowed * lightest else -1
        sweeps, last = sweeps and most - least < 0.4 * last, most - least
        if sweeps:
            for s in range(len(level)):
                values[s] += (least + most) / 2 * (1 / leak - 1)
        else:
            factorise_chain(net, own)
            divide(net, own, values, NO)
        travel += charge(net, own, values, level)
    return -1


@step
def _improve(own: Scratch, work: Work, weights: Array, power: float) -> None:
    """Each state's best response to the prices, at the mass that the step predicts."""
    level, log_policy, residual, stiffness, scores = (
        work.rows[0], work.rows[1], work.rows[2], work.rows[3], work.rows[5]
    )  # fmt: skip
    actions, bend = level.shape[1], 1 - power
    for s in range(len(level)):
        change, least, is_floored = 0.0, 0.0, False
        for a in range(actions):
            change -= own.policy[s, a] * residual[s, a] / stiffness[s, a] if own.live[s, a] else 0.0
        change = math.log1p(max(-bend * change, -0.99)) / -bend if bend else min(change, 10.0)
        price, unit = term_price(power, math.log(own.mass[s]) + change + 0.5)
        for a in range(actions):
            scores[s, a] = level[s, a] - weights[s, a] * price
            least = min(least, scores[s, a]) if own.live[s, a] else least
        for a in range(actions):
            depth = (scores[s, a] - least) / (weights[s, a] * unit)
            scores[s, a] = -max(math.log1p(bend * depth) / bend, 0.5) if bend else -depth
        normalise(own, s, scores)
        for a in range(actions):
            old = log_policy[s, a]
            floor = old - POLICY_FALL - (0.0 if bend else old * old)
            log_policy[s, a], is_floored = (
                max(scores[s, a], floor),
                is_floored | (scores[s, a] < floor),
            )
        if is_floored:
            normalise(own, s, log_policy)


@step
def _move_multipliers(
    net: Network, own: Scratch, work: Work, usage: Array, multipliers: Array, bend: float
) -> float:
    """By Newton's step, from the excesses in the border. Returns the size of what cancelled."""
    residual, stiffness, give, prices = work.rows[2], work.rows[3], work.rows[4], work.rows[5]
    size, steps, span = fill_border(net, own, work, give, usage), work.border[-1], 1.0
    for k in range(len(usage)):
        work.border[-2, k] = -multipliers[k]
    relax(work.border)
    for k in range(len(usage)):
        combine(own, prices, min(k, 1.0), steps[k], work.reduced[k])
    for s in range(len(give)):
        for a in range(give.shape[1]):
            change = -prices[s, a] / stiffness[s, a] if own.live[s, a] else 0.0
            span = max(span, abs(change) / _REACH, change * bend / 0.8)
    combine(own, residual, 1.0, 1 / span, prices)
    combine(own, work.rows[0], 1.0, 1 / span, prices)
    travel = 0.0
    for k in range(len(usage)):
        multipliers[k] += steps[k] / span
        travel += abs(steps[k] / span) * size
    return travel if span < 1e3 else math.nan


@step
def _newton(
    net: Network,
    own: Scratch,
    work: Work,
    tables: Tables,
    n: int,
    tolerance: float,
    multipliers: Array,
) -> int:
    """The number of steps. It is -1 for a failure, and -2 if only rounding is in doubt."""
    level, log_policy, residual, stiffness, give, flows = (
        work.rows[0], work.rows[1], work.rows[2], work.rows[3], work.rows[4], work.rows[5]
    )  # fmt: skip
    weights, usage = tables.weights[n % len(tables.weights)], tables.usage[n % len(tables.usage)]
    budget, travel = tables.budget[n % len(tables.budget)], 0.0
    for s in range(len(level)):
        normalise(own, s, log_policy)
    for passes in range(_MOST_PASSES):
        if not (play(net, own, work.states[0]) and travel < math.inf):
            return -1
        is_optimal, is_exact, work.error[0] = True, True, 0.0
        for s in range(len(level)):
            log_mass = math.log(own.mass[s])
            for a in range(level.shape[1]):
                residual[s, a], stiffness[s, a], give[s, a] = 0.0, 1.0, 0.0
                if own.live[s, a]:
                    log_q = log_mass + log_policy[s, a]
                    price, unit = term_price(tables.power, log_q)
                    residual[s, a] = level[s, a] - weights[s, a] * price
                    stiffness[s, a] = weights[s, a] * unit
                    give[s, a] = own.mass[s] * own.policy[s, a] / stiffness[s, a]
                    allowed = stiffness[s, a] * (tolerance + LOG_NOISE * abs(log_q))
                    is_optimal &= abs(residual[s, a]) <= allowed
                    work.error[0] = max(work.error[0], abs(residual[s, a]) / allowed)
                    is_exact &= 0.25 * ROUNDING * travel <= allowed
        for k in range(len(usage)):
            excess, gross = -budget[k], 0.0
            for s in range(len(level)):
                for a in range(level.shape[1]):
                    used = (
                        own.mass[s] * own.policy[s, a] * usage[k, s, a] if own.live[s, a] else 0.0
                    )
                    excess, gross = excess + used, gross + abs(used)
            is_optimal &= (
                abs(excess) if multipliers[k] > 0 else excess
            ) <= BUDGET_TOLERANCE * gross
            work.border[-3, k] = excess
        if is_optimal:
            return passes if is_exact else -2
        factorise_hessian(net, own, give)
        travel += _balanced(net, own, work, give, residual)
        charge(net, own, work.states[1], level)
        if len(usage):
            bulk = doubt = 0.0
            for s in range(len(level)):
                for a in range(level.shape[1]):
                    flows[s, a] = -give[s, a] * residual[s, a]
                    doubt += abs(flows[s, a] * residual[s, a]) / stiffness[s, a]
                bulk += own.mass[s]
            for k in range(len(usage)):
                work.border[-3, k] += dot(own, flows, usage[k])
            if doubt < 0.1 * bulk:  # the step predicts the use of the budgets well
                travel += _move_multipliers(net, own, work, usage, multipliers, 1 - tables.power)
        _improve(own, work, weights, tables.power)
    return -1


@step
def load_member(net: Network, own: Scratch, work: Work, tables: Tables, n: int) -> bool:
    kernel, discount = (
        tables.kernel[n % len(tables.kernel)],
        tables.discount[n % len(tables.discount)],
    )
    is_plain = load_kernel(net, own, kernel, discount, tables.slack)
    return reach(net, own, tables.start[n % len(tables.start)], work.states[0]) and is_plain


@lean_entry_point
def quick_forward(
    net: Network, own: Scratch, work: Work, tables: Tables, queue: Array, tolerance: float,
    cost: Array, log_q: Array, multipliers: Array, report: Array,
) -> None:  # fmt: skip
    """`log_q` holds a guess. A failure leaves NaN, unless only rounding is in doubt."""
    for turn in range(len(cost)):
        n = next_member(queue, turn)
        if n >= len(cost):
            break
        passes, is_plain, discount = (
            -1,
            load_member(net, own, work, tables, n),
            tables.discount[n % len(tables.discount)],
        )
        steps = 1 / (1 - discount) if net.leading == net.offered.size else len(net.offered)
        combine(own, work.rows[0], 0.0, 1.0, cost[n])
        combine(own, work.rows[1], 0.0, 1.0, log_q[n])
        if not math.isfinite(dot(own, work.rows[1], work.rows[1])):
            work.rows[1] = 0.0
        is_plain &= dot(own, work.rows[0], work.rows[0]) < 1e100
        if is_plain and tables.power == CAUSAL:
            passes = _soft_iteration(
                net,
                own,
                work,
                tables.weights[n % len(tables.weights)],
                max(tolerance / steps, 4 * ROUNDING),
            )
            passes = passes if play(net, own, work.states[0]) else -1
        elif is_plain:
            passes = _newton(net, own, work, tables, n, tolerance, multipliers[n])
        for s in range(cost.shape[1]):
            log_mass = math.nan if passes == -1 else math.log(own.mass[s])
            for a in range(cost.shape[2]):
                log_q[n, s, a] = log_mass + work.rows[1, s, a]
        report[n, STATUS] = SOLVED if passes >= 0 else NOT_CONVERGED
        report[n, ITERATIONS], report[n, RESIDUAL] = max(passes, 0), tolerance * work.error[0]
