"""The fuzzer's cases for L1 balls, `Quadratic` and constrained plans, judged by a duality gap.

q is optimal if no policy is cheaper under the objective's gradient at q. Costs go up to 1e4.
"""

import functools

import fuzz_kinds
import numpy as np
import torch
from dense_model import Model

import occupancy

TERMS = {name: (term, lambda x, f=f: f(x)[0]) for name, (term, f) in fuzz_kinds.TERMS.items()}
TERMS["quadratic"] = occupancy.Quadratic(), np.exp
TERMS["quadratic+entropy"] = (
    occupancy.Quadratic() + occupancy.Entropy(0.1),
    lambda x: np.exp(x) + 0.1 * x,
)


def least_cost(lower, upper, moved, cost, start, discount, cyclic):
    """By value or policy iteration on triples `[H, S, A, S]`, with each row filled in order."""
    values, states = np.zeros(len(start)), np.arange(len(start))
    for layer in [cost[0]] * 100 if cyclic else cost[::-1]:
        worth = layer + discount * values
        order = worth.argsort(-1)
        least, room, worth = (
            np.take_along_axis(t, order, -1) for t in (lower, upper - lower, worth)
        )
        left = (1 - moved - least.sum(-1))[..., None] - (room.cumsum(-1) - room)
        rows = least + np.clip(left, 0, room)
        rows[..., 0] += moved
        best, before = (rows * worth).sum(-1).argmin(1), values
        values = (rows * worth).sum(-1).min(1)
        if cyclic:
            chain = np.take_along_axis(rows, order.argsort(-1), -1)[states, best]
            values = before + np.linalg.solve(
                np.eye(len(start)) - discount * chain, values - before
            )
            if np.allclose(values, before, 1e-14, 1e-14):
                break
    return start @ values


def _error(sets, start, discount, cyclic, q, gradient):
    (lower, upper, moved), mass = sets, q.sum(-1, keepdims=True)
    arriving = discount * q.sum((1, 2))
    inflow = start + arriving if cyclic else np.r_[start[None], arriving[:-1]]
    misses = [abs(q.sum((2, 3)) - inflow), lower * mass - q, -q]
    misses.append((q - upper * mass).clip(0).sum(-1) - moved * mass[..., 0])
    gap = (gradient * q).sum() - least_cost(*sets, gradient, start, discount, cyclic)
    return max(100 * max(m.max() for m in misses) / q.sum(), gap / (q * (1 + abs(gradient))).sum())


@np.errstate(all="ignore")
def gaps(seed, kind):
    rng, members = np.random.default_rng(seed), fuzz_kinds.MEMBERS
    shape = (members, states := rng.choice([1, 2, 3, 5]), rng.choice([1, 2, 3]), states)
    names = ["quadratic"] * 4 + ["quadratic+entropy"]
    form, name = rng.choice(["kernel", "kernel", "box", "ball"]), rng.choice(names)
    if kind == "balls":
        form, name = "ball", rng.choice(["barrier", "entropy", "entropy", "tsallis", "sum"])
    horizon = None if rng.random() < 0.4 else int(rng.choice([1, 2, 5]))
    discount = rng.choice([0.1, 0.9, 0.99, 0.999] + [1.0] * 6 * bool(horizon), members)
    lower = upper = kernel = fuzz_kinds._kernels(rng, shape)
    start, moved = fuzz_kinds._kernels(rng, (members, 1, states))[:, 0], np.zeros(shape[:3])
    build, tables = occupancy.StationaryPolytope, [kernel]
    if form == "box":
        width = rng.choice([2, 0.3, 1e-4]) * rng.random((2, *shape)) * (kernel > 0)
        lower, upper = tables = (kernel - width[0]).clip(0), (kernel + width[1]).clip(0, 1)
        build = occupancy.StationaryBox
    elif form == "ball":
        moved = rng.choice([1e-4, 0.02, 0.2, 0.2, 1.5]) * rng.uniform(0.2, 1, moved.shape)
        moved = (moved * (rng.random(moved.shape) > rng.choice([0, 0, 0.3]))).clip(0, 1)
        lower, build, tables = 0 * kernel, occupancy.L1Ball, [kernel, 2 * moved]
    tensors = list(map(torch.from_numpy, (*tables, start, discount)))
    polytope = build(*tensors[:-1], horizon=horizon, discount=tensors[-1])
    each, is_ordinary = (members, *[1] * len(polytope.point_shape)), rng.random() < 0.7
    cost = rng.uniform(-1, 1, (members, *polytope.point_shape))
    cost = cost * 10 ** rng.uniform(-2, rng.choice([0, 2]) if is_ordinary else 4, each)
    cost = cost.round() if rng.random() < 0.2 else cost  # ties
    weight = 10 ** rng.uniform(-2, 2, each) if rng.random() < 0.5 else np.ones(each)
    layer = occupancy.BregmanProjection(torch.from_numpy(weight) * TERMS[name][0])
    solution = layer.solve(polytope, leaf := torch.from_numpy(cost).requires_grad_())
    labels, results = ("ordinary" if is_ordinary else "hard", str(form), str(name)), []
    try:
        torch.autograd.grad(solution.q, leaf, torch.from_numpy(rng.normal(size=cost.shape)))
    except occupancy.ProjectionError:
        results.append(((*labels, "backward"), 0, occupancy.Status.NOT_CONVERGED, 0.0))
    for n, status in enumerate(solution.status.tolist()):
        log_q = solution.log_q[n].detach().numpy().reshape(horizon or 1, *shape[1:3], -1)
        q, slope = np.exp(log_q), weight[n].item() * TERMS[name][1](log_q)
        gradient = cost[n].reshape(q.shape) + np.where(np.isfinite(slope), slope, 0.0)
        if form == "kernel":
            q, gradient = q * kernel[n], gradient + 0 * kernel[n]
        given = ((lower[n], upper[n], moved[n]), start[n], discount[n], not horizon, q, gradient)
        results.append((labels, n, status, 0.0 if status else _error(*given)))
    return results


def budgets(seed, kind):
    """Constrained plans, with ties, and budgets on kinks. The multipliers must close the gap."""
    rng, results = np.random.default_rng(seed), []
    shape, count = (rng.choice([1, 2, 3, 5]), rng.choice([1, 2, 3])), rng.choice([1, 1, 2, 4])
    horizon = None if rng.random() < 0.5 else int(rng.choice([1, 2, 5]))
    width = rng.choice([0, 0, 0.2])
    for n in range(5):
        discount = rng.choice([0.1, 0.9, 0.99, 0.999] + [1.0] * 6 * bool(horizon))
        kernel = fuzz_kinds._kernels(rng, (*shape, shape[0]))
        ends = (kernel - width).clip(0), (kernel + width * (kernel > 0)).clip(0, 1)
        model = Model(*ends, np.eye(shape[0])[0], True, horizon, discount)
        tables = 3 * rng.uniform(rng.choice([0, -1]), 1, (1 + count, *shape))
        tables = tables.round() if rng.random() < 0.5 else tables
        loss, usage = torch.from_numpy(tables[0]), torch.from_numpy(tables[1:])
        plan = functools.partial(model.polytope().plan, nature="best")
        qs = [plan(rng.choice([0, 1]) * loss + g).q for g in (usage.sum(0), usage[0])]
        q = torch.lerp(*qs, rng.choice([0, 0, 0.4])).view(-1, *shape).sum(0)
        budget = (usage * q).sum((1, 2)).requires_grad_()
        try:
            found = plan(loss, constraints=(usage, budget))
        except occupancy.ProjectionError as error:
            results.append((("ordinary", str(error)), n, occupancy.Status.NOT_CONVERGED, 0.0))
            continue
        slope = torch.autograd.grad(found.value, budget)[0]
        value, prices, q = (table.detach() for table in (found.value, found.multipliers, found.q))
        bound = plan(loss + torch.tensordot(prices, usage, 1)).value - prices @ budget.detach()
        points, (leaving, arriving, start) = q[..., None] * found.kernel.detach(), model.flow()
        q = q.view(-1, *shape).sum(0)
        misses = [
            abs((leaving - arriving) @ points.numpy().ravel() - start).max(),
            ((usage * q).sum((1, 2)) - budget.detach()).max(),
            abs(value - (loss * q).sum()),
            abs(value - bound) / (1 + prices.sum()),
            (slope + prices).abs().max() / (1 + prices.sum()),
        ]
        results.append((("ordinary",), n, 0, float(np.max(misses) / q.sum())))
    return results


KINDS = dict.fromkeys(("balls", "quadratic"), gaps) | {"budgets": budgets}
