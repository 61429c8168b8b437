"""The gradient in the cost, for the problems of `quick_jit.py`. It gives up when in doubt."""

import math

from occupancy._base.jit import NO, YES, Array, lean_entry_point, step
from occupancy._base.threads_jit import next_member
from occupancy.projection.solver.constants import CAUSAL
from occupancy.projection.solver.general.chains_jit import (
    LEAST_MASS,
    Network,
    Scratch,
    balance,
    charge,
    divide,
    factorise_chain,
    factorise_hessian,
    normalise,
)
from occupancy.projection.solver.general.quick_jit import (
    Tables,
    Work,
    combine,
    dot,
    fill_border,
    load_member,
)
from occupancy.projection.solver.relax_jit import relax
from occupancy.projection.solver.terms_jit import term_price


@step
def _soft_adjoint(net: Network, own: Scratch, work: Work, weights: Array, gradient: Array) -> None:
    """From the gradient in ln q to that in the cost, in place: through masses, then values."""
    (states, actions), values, prices = gradient.shape, work.states[1], work.rows[0]
    factorise_chain(net, own)
    for s in range(states):
        values[s] = 0.0
        for a in range(actions):
            values[s] += gradient[s, a] / own.mass[s] if own.live[s, a] else 0.0
    divide(net, own, values, NO)
    prices[:] = 0.0
    charge(net, own, values, prices)
    for s in range(states):
        whole = 0.0
        for a in range(actions):
            gradient[s, a] += own.mass[s] * own.policy[s, a] * prices[s, a]
            whole += gradient[s, a]
        for a in range(actions):
            if own.live[s, a]:
                gradient[s, a] = (own.policy[s, a] * whole - gradient[s, a]) / weights[s, a]
    balance(net, own, gradient, values, NO)
    divide(net, own, values, YES)
    for s in range(states):
        for a in range(actions):
            gradient[s, a] -= own.policy[s, a] * values[s]


@step
def _refined(net: Network, own: Scratch, work: Work, give: Array, flows: Array) -> bool:
    """Take the imbalance out of these flows. False if rounding keeps some in."""
    net_flow, gross, prices = work.states[1], work.states[2], work.rows[0]
    for _ in range(5):
        balance(net, own, flows, net_flow, NO)
        balance(net, own, flows, gross, YES)
        size, bulk, is_balanced = 0.0, 0.0, True
        for s in range(len(flows)):
            size, bulk = size + gross[s], bulk + own.mass[s]
        for s in range(len(flows)):
            is_balanced &= abs(net_flow[s]) <= 1e-13 * (gross[s] + size * own.mass[s] / bulk)
        if is_balanced:
            return True
        divide(net, own, net_flow, NO)
        prices[:] = 0.0
        charge(net, own, net_flow, prices)
        for s in range(len(flows)):
            for a in range(flows.shape[1]):
                flows[s, a] += give[s, a] * prices[s, a]
    return False


@step
def _adjoint(
    net: Network, own: Scratch, work: Work, tables: Tables, n: int, log_q: Array, binds: Array,
    of_multipliers: Array, gradient: Array,
) -> bool:  # fmt: skip
    """As `_soft_adjoint`. The Jacobian is symmetric, so this is the response to a price."""
    weights, usage = tables.weights[n % len(tables.weights)], tables.usage[n % len(tables.usage)]
    give, border = work.rows[4], work.border
    for s in range(len(give)):
        for a in range(give.shape[1]):
            inverse = 1 / (weights[s, a] * term_price(tables.power, log_q[s, a])[1])
            give[s, a] = own.mass[s] * own.policy[s, a] * inverse if own.live[s, a] else 0.0
            gradient[s, a] = -gradient[s, a] * inverse if own.live[s, a] else 0.0
    factorise_hessian(net, own, give)
    fill_border(net, own, work, give, usage)
    for k in range(len(usage)):
        border[-3, k] = (
            -dot(own, gradient, work.reduced[k]) - of_multipliers[k] if binds[k] else -math.inf
        )
        border[-2, k] = -math.inf if binds[k] else 0.0
    is_plain = relax(border)
    for k in range(len(usage)):
        for s in range(len(give)):
            for a in range(give.shape[1]):
                gradient[s, a] += give[s, a] * border[-1, k] * work.reduced[k, s, a]
    is_plain &= _refined(net, own, work, give, gradient)
    for k in range(len(usage)):  # with a tiny curvature, the multipliers' share is noise
        used = gross = 0.0
        for s in range(len(give)):
            for a in range(give.shape[1]):
                term = gradient[s, a] * usage[k, s, a] if own.live[s, a] else 0.0
                used, gross = used + term, gross + abs(term)
        is_plain &= not binds[k] or abs(used + of_multipliers[k]) <= 1e-11 * gross
    return is_plain


@lean_entry_point
def quick_backward(
    net: Network, own: Scratch, work: Work, tables: Tables, queue: Array, log_q: Array,
    binds: Array, of_multipliers: Array, gradient: Array,
) -> bool:  # fmt: skip
    """`gradient` comes as that in ln q, and leaves as that in the cost. False if in doubt."""
    for turn in range(len(log_q)):
        n = next_member(queue, turn)
        if n >= len(log_q):
            break
        is_plain, scores = load_member(net, own, work, tables, n), work.rows[1]
        combine(own, scores, 0.0, 1.0, log_q[n])
        for s in range(len(scores)):
            log_mass, is_reached = normalise(own, s, scores), False
            for a in range(scores.shape[1]):
                is_reached |= own.live[s, a]
            own.mass[s] = math.exp(log_mass) if is_reached else 0.0
            is_plain &= not is_reached or own.mass[s] > math.sqrt(LEAST_MASS)
        if is_plain and tables.power == CAUSAL:
            _soft_adjoint(net, own, work, tables.weights[n % len(tables.weights)], gradient[n])
        elif not (
            is_plain
            and _adjoint(
                net, own, work, tables, n, log_q[n], binds[n], of_multipliers[n], gradient[n]
            )
        ):
            return False
    return True
