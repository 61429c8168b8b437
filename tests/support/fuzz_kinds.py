"""The fuzzer's cases with a discount, causal entropy, constraints or a user's regularizer."""

import numpy as np
import torch
from dense_model import random_model

import occupancy

MEMBERS = 4


# Each with its slope and its stiffness, of ln q.
REGULARIZERS = {
    "barrier": (occupancy.LogBarrier(), lambda x: (-np.exp(-x), np.exp(-x))),
    "entropy": (occupancy.Entropy(), lambda x: (x, 1 + 0 * x)),
    "tsallis": (occupancy.Tsallis(), lambda x: (-0.5 * np.exp(-x / 2), 0.25 * np.exp(-x / 2))),
    "sum": (
        0.1 * occupancy.LogBarrier() + occupancy.Entropy(),
        lambda x: (x - 0.1 * np.exp(-x), 1 + 0.1 * np.exp(-x)),
    ),
    "own": (
        occupancy.Separable(lambda q: torch.xlogy(q, q) - q + q * q),
        lambda x: (x + 2 * np.exp(x), 1 + 2 * np.exp(x)),
    ),
    "causal": (
        occupancy.PolicyEntropy(),
        lambda x: (x - np.logaddexp.reduce(x, -1, keepdims=True), 1 + 0 * x),
    ),
}


def _model(rng, name, is_constrained):
    needs_discount = name not in ("own", "causal") and not is_constrained
    span = {"discount": float(rng.choice([0.1, 0.5, 0.9, 0.99, 0.999]))}
    return random_model(
        rng,
        boxed=name != "causal" and rng.random() < (0.05 if name == "own" else 0.4),
        states=rng.choice([1, 2, 3, 5, 9]),
        actions=rng.choice([1, 2, 2, 3]),
        kept=rng.choice([0.0, 0.3, 1.0]),
        width=rng.choice([2.0, 0.3, 0.1, 1e-4, 0.0]),
        leak=rng.choice([0, 0, 0.3]),
        **span if needs_discount or rng.random() < 0.4 else {"horizon": int(rng.choice([1, 3, 6]))},
    )


@np.errstate(all="ignore")
def case(seed):
    """As `fuzz.case`. An answer of INFEASIBLE is checked by a linear programme."""
    rng = np.random.default_rng(seed)
    name, count = (
        rng.choice(list(REGULARIZERS), p=[0.2, 0.25, 0.15, 0.15, 0.05, 0.2]),
        rng.choice([0, 0, 0, 1, 3]),
    )
    (regularizer, derivatives), model = REGULARIZERS[name], _model(rng, name, count)
    polytope, layer = model.polytope(), occupancy.BregmanProjection(regularizer)
    shape, size = (
        (MEMBERS, *polytope.point_shape),
        rng.choice([0, 1, 1, 10, 100, 1e4][: 4 if count else 6]),
    )
    center = rng.uniform(-6, 0, shape) if rng.random() < 0.4 else None
    options = {} if center is None else {"log_center": torch.from_numpy(center)}
    usage = rng.random((MEMBERS, count, *shape[1:]))
    if count:  # around what some policy uses, so that some bind, some do not and some cannot be met
        q = occupancy.BregmanProjection()(polytope, torch.from_numpy(10 * rng.normal(size=shape)))
        budget = (usage * q.numpy()[:, None]).reshape(MEMBERS, count, -1).sum(-1)
        budget *= rng.uniform(0.9, 1.2, budget.shape)
        options["constraints"] = torch.from_numpy(usage), torch.from_numpy(budget)
    cost, solution, results = size * rng.normal(size=shape), None, []
    for start in ("cold", "warm"):
        solution = layer.solve(polytope, torch.from_numpy(cost), warm=solution, **options)
        kind = (type(polytope).__name__, str(name), *model.span, f"{count} constraints", start)
        for n, status in enumerate(solution.status.tolist()):
            log_q, residual = solution.log_q[n].numpy(), 0.0
            if status == occupancy.Status.INFEASIBLE and count:
                status, residual = (
                    0,
                    float(model.minimise(0 * cost[n], None, usage[n], budget[n])[2] < np.inf),
                )
            elif not status:
                slope, stiffness = derivatives(log_q)
                slope = slope + cost[n] - (0 if center is None else derivatives(center[n])[0])
                if count:
                    multipliers = solution.multipliers[n].numpy()
                    slope = slope + np.tensordot(multipliers, usage[n], 1)
                    excess = usage[n].reshape(count, -1) @ np.exp(log_q).ravel() / budget[n] - 1
                    residual = max(excess.max(), -multipliers.min(), *abs(excess[multipliers > 0]))
                residual = max(model.residual(log_q, slope, stiffness), residual)
            results.append((kind, n, status, residual))
        cost = cost + rng.normal(size=shape)
    return results
