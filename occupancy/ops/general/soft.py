"""Causal entropy alone, on one kernel, whose policy does not depend on the masses.

It is pi(a | s) = exp((V(s) - Q(s, a)) / w(s)), with V the soft minimum of Q (Ziebart, 2010).
"""

from torch import Tensor

from occupancy.ops.general.linear import Algebra
from occupancy.ops.general.load import Model, log_policy_of
from occupancy.ops.general.masses import chain_of
from occupancy.ops.general.point import Prices

_MOST_STEPS = 100


def soft_policy(
    model: Model, algebra: Algebra, prices: Prices, wanted: Tensor
) -> tuple[Tensor, Prices]:
    """ln policy and its prices, by soft policy iteration. Newton's method checks and ends it."""
    graph, (level, _, potential, travel, _) = model.graph, prices
    weight = graph.by_state(model.causal)[..., 0]
    allowed = 0.5 * model.tolerance / model.steps + 1e-15
    for _ in range(_MOST_STEPS):
        log_policy, log_total = log_policy_of(-level / model.causal, model.live_rows, graph.actions)
        if not (wanted & (log_total.abs() > allowed).any(1)).any():
            break
        step = algebra(chain_of(model, log_policy, None)).solve(-weight * log_total, False)
        level = level + (model.kernel.gather(step) - graph.of_rows(step))
        potential, travel = potential + step, travel + step.abs()
    return log_policy, prices._replace(level=level, potential=potential, travel=travel)
