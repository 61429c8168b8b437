"""The fuzzer's cases for the general executor, for gradients and for planning.

Each function solves one batch, and lists (labels, member, status, error). Half of the batches are
*ordinary*: their costs and weights lie between 0.01 and 100. The others have costs up to 1e30.
"""

from typing import NamedTuple

import exact_newton
import numpy as np
import torch
from dense_model import Model
from exact_newton import Data

import occupancy

MEMBERS = 50
DISCOUNTS = [0.0, 0.1, 0.5, 0.9, 0.9, 0.99, 0.99, 0.999, 0.9999, 0.99999, 0.999999]
# Each with its slope and its stiffness, of ln q.
TERMS = {
    "barrier": (occupancy.LogBarrier(), lambda x: (-np.exp(-x), np.exp(-x))),
    "entropy": (occupancy.Entropy(), lambda x: (x, 1 + 0 * x)),
    "tsallis": (occupancy.Tsallis(), lambda x: (-0.5 * np.exp(-x / 2), 0.25 * np.exp(-x / 2))),
    "sum": (
        0.125 * occupancy.LogBarrier() + occupancy.Entropy(),
        lambda x: (x - 0.125 * np.exp(-x), 1 + 0.125 * np.exp(-x)),
    ),
    "own": (
        occupancy.Separable(lambda q: torch.xlogy(q, q) - q + q * q),
        lambda x: (x + 2 * np.exp(x), 1 + 2 * np.exp(x)),
    ),
    "none": (None, lambda x: (np.zeros(x.shape), np.zeros(x.shape))),
}


def _kernels(rng, shape):
    """Dense, sparse or deterministic rows, and sometimes twin actions, which make ties."""
    order = rng.random(shape)
    kept = (order == order.max(-1, keepdims=True)) | (rng.random(shape) < rng.choice([0, 0.3, 1]))
    kernel = (rng.gamma(rng.choice([1.0, 0.25]), size=shape) + 1e-9) * kept
    if rng.random() < 0.2:
        kernel[..., -1, :] = kernel[..., 0, :]
    return kernel / kernel.sum(-1, keepdims=True)


def _costs(rng, shape, is_ordinary):
    """Of one size, with some actions barred, or of sizes that some points share."""
    each = (len(shape) - 1) * (1,)
    if is_ordinary:
        return 10 ** rng.uniform(-2, 2, shape[:1] + each) * rng.uniform(-1, 1, shape)
    largest, style = rng.choice([2, 4, 8, 16, 30], shape[:1] + each), rng.integers(3)
    if style == 0:
        return rng.normal(size=shape) * 10.0**largest
    kept = len(shape) - rng.choice([0, 0, 1, 2])
    flat = shape[:kept] + each[: len(shape) - kept]
    sizes = 10.0**largest if style == 1 else 10 ** (largest * rng.random(flat))
    return rng.normal(size=shape) + sizes * (rng.random(flat) < 0.25)


class Case(NamedTuple):
    data: Data  # with a leading axis of members, and the ln centre as `centre`
    horizon: int | None
    name: str
    weight: np.ndarray
    causal: np.ndarray | None
    labels: tuple

    def solve(self, tables, warm=None):
        lower, upper, start, discount, cost, centre, usage, budget = tables
        span = {"horizon": self.horizon, "discount": None if (discount == 1).all() else discount}
        if upper is None:
            polytope = occupancy.StationaryPolytope(lower, start, **span)
        else:
            polytope = occupancy.StationaryBox(lower, upper, start, **span)
        shape = (MEMBERS, *polytope.point_shape)

        def each(weight):
            return torch.from_numpy(weight).reshape(-1, *[1] * (len(shape) - 1))

        terms = [] if self.name == "none" else [each(self.weight) * TERMS[self.name][0]]
        terms += [] if self.causal is None else [occupancy.PolicyEntropy(each(self.causal))]
        return occupancy.BregmanProjection(sum(terms[1:], terms[0])).solve(
            polytope,
            cost.reshape(shape),
            log_center=None if centre is None else centre.reshape(shape),
            constraints=(usage.reshape(MEMBERS, -1, *shape[1:]), budget)
            if budget.numel()
            else None,
            warm=warm,
        )

    def member(self, n, solution):
        """Its data, with the centre's prices, and the rest of what `exact_newton` needs."""
        data, weight = Data._make(t if t is None else t[n] for t in self.data), self.weight[n]
        causal, prices = 0.0 if self.causal is None else self.causal[n], np.zeros(data.cost.shape)
        log_q = solution.log_q[n].detach().numpy().reshape(prices.shape)
        if data.centre is not None:
            rows = np.where(log_q > -np.inf, data.centre, -np.inf).reshape(*prices.shape[:3], -1)
            rows = np.logaddexp.reduce(rows, -1, keepdims=True)
            log_policy = np.nan_to_num(rows - np.logaddexp.reduce(rows, 2, keepdims=True), neginf=0)
            prices = -weight * TERMS[self.name][1](data.centre)[0]
            prices = prices - causal * (log_policy if prices.ndim == 4 else log_policy[..., 0])
        found = (
            np.zeros(0)
            if solution.multipliers is None
            else solution.multipliers[n].detach().numpy()
        )
        slope, stiffness = (weight * table for table in TERMS[self.name][1](log_q))
        return data._replace(centre=prices), (
            not self.horizon,
            log_q,
            slope,
            stiffness,
            causal,
            found,
        )


def _tensors(data):
    return [None if table is None else torch.from_numpy(table) for table in data]


def _case(rng, kind):
    is_ordinary = rng.random() < 0.5
    has_causal = kind == "causal" or (kind != "discount" and rng.random() < 0.25)
    count = rng.choice([1, 1, 2, 4]) * (
        kind == "constraints" or (kind == "gradients" and rng.random() < 0.25)
    )
    name = rng.choice(
        list(TERMS), p=np.array([7, 7, 3, 2.6, 0.4, 20 * has_causal]) / (20 + 20 * has_causal)
    )
    boxed = name != "none" and rng.random() < (0.1 if name == "own" else 0.3)
    horizon = (
        None if rng.random() < (0.85 if kind == "discount" else 0.5) else int(rng.choice([1, 2, 4]))
    )
    states = rng.choice([1, 2, 3, 4] if boxed or horizon else [1, 2, 3, 6, 9])
    lower, upper = _kernels(rng, (MEMBERS, states, rng.choice([1, 2, 2, 3, 3]), states)), None
    if boxed:
        below, above = rng.choice([2, 0.3, 0.1, 1e-4, 1e-9, 0]) * rng.uniform(
            0.5, 1, (2, *lower.shape)
        )
        above = above * (lower > 0 if rng.random() < 0.5 else 1)
        lower, upper = (lower - below).clip(0), (lower + above).clip(0, 1)
    elif rng.random() < 0.2:
        lower = lower * rng.uniform(0.7, 1, (*lower.shape[:3], 1))
    is_discounted = not horizon or kind == "discount" or rng.random() < 0.3
    discount = rng.choice(DISCOUNTS, MEMBERS) if is_discounted else np.ones(MEMBERS)
    shape = (MEMBERS, horizon or 1, *lower.shape[1 : 3 + boxed])
    least = rng.choice([0, 0, -4, -4 if is_ordinary else np.log(1e-25)])
    data = Data(
        lower, upper, _kernels(rng, (MEMBERS, 1, states))[:, 0], discount,
        _costs(rng, shape, is_ordinary), rng.uniform(least, 0, shape) if least else None,
        np.zeros((MEMBERS, 0, *shape[1:])), np.zeros((MEMBERS, 0)),
    )  # fmt: skip
    weights = 10 ** rng.uniform(-2, 2, (2, MEMBERS))
    labels = (
        "ordinary" if is_ordinary else "hard",
        "box" if boxed else "kernel",
        str(name) + "+causal" * bool(has_causal),
    )
    labels += ("horizon" * bool(horizon) + "discount" * is_discounted, f"{count} constraints")
    case = Case(data, horizon, name, weights[0], weights[1] if has_causal else None, labels)
    if count:  # around what some policy uses, so that some bind, some do not and some cannot be met
        plain = case._replace(name="barrier", weight=np.ones(MEMBERS), causal=None)
        q = plain.solve(
            _tensors(data._replace(cost=10 * rng.normal(size=shape), centre=None))
        ).q.numpy()
        usage = rng.random((MEMBERS, count, *shape[1:])) - rng.choice([0, 0, 0.5])
        used = (usage * q.reshape(usage[:, :1].shape)).reshape(MEMBERS, count, -1).sum(-1)
        if not is_ordinary:
            usage = np.where(
                rng.random(usage.shape) < rng.choice([0, 0.1]),
                10.0 ** rng.choice([6, 15, 30]),
                usage,
            )
        case = case._replace(
            data=data._replace(
                usage=usage, budget=used + abs(used) * rng.uniform(-0.1, 0.2, used.shape)
            )
        )
    return case


def _could_be_met(case, n):
    """With some room, by a linear programme."""
    data = Data._make(t if t is None else t[n] for t in case.data)
    ends = (data.lower, data.lower if data.upper is None else data.upper)
    model = Model(*ends, data.start, data.upper is not None, case.horizon, float(data.discount))
    return model.is_feasible(data.usage, data.budget - 1e-6 * abs(data.budget))


@np.errstate(all="ignore")
def projections(seed, kind):
    """Cold, then warm. An answer of INFEASIBLE is checked by a linear programme."""
    rng, solution, results = np.random.default_rng(seed), None, []
    case = _case(rng, kind)
    for start in ("cold", "warm"):
        solution = case.solve(_tensors(case.data), solution)
        for n, status in enumerate(solution.status.tolist()):
            error = 0.0
            if status == occupancy.Status.INFEASIBLE and case.data.budget.size:
                status, error = 0, float(_could_be_met(case, n))
            elif not status:
                data, rest = case.member(n, solution)
                error = exact_newton.error(data, *rest)
            results.append(((*case.labels, start), n, status, error))
        cost = case.data.cost + rng.normal(size=case.data.cost.shape)
        case = case._replace(data=case.data._replace(cost=cost))
    return results


@np.errstate(all="ignore")
def gradients(seed, kind):
    """Along a random direction, in the cost alone or in most inputs at once."""
    rng, results = np.random.default_rng(seed), []
    case = _case(rng, kind)
    data, is_whole = case.data, rng.random() < 0.5
    moves = [
        t if t is None else rng.normal(size=t.shape) * (is_whole or t is data.cost) for t in data
    ]
    moves = Data._make(moves)._replace(centre=None)
    # Zeros and ends of a range are kinks, and a row's sum must stay.
    kernel = moves.lower * data.lower * (data.upper is None)
    kernel -= (
        data.lower * kernel.sum(-1, keepdims=True) / data.lower.sum(-1, keepdims=True).clip(1e-300)
    )
    moves = moves._replace(
        lower=kernel, upper=None, start=moves.start * data.start, usage=moves.usage * data.usage
    )
    moves = moves._replace(discount=moves.discount * data.discount * (1 - data.discount))
    tables = _tensors(data)
    leaves = {
        i: tables[i].requires_grad_() for i, m in enumerate(moves) if m is not None and m.any()
    }
    solution = case.solve(tables)
    seeds = rng.normal(size=data.cost.shape)
    try:
        seed = torch.from_numpy(seeds).view_as(solution.q)
        found = torch.autograd.grad(solution.q, list(leaves.values()), seed)
    except occupancy.ProjectionError as error:  # the whole batch has no gradient
        is_refused = "trusted" in str(error) and "hard" in case.labels
        labels = (*case.labels, "refused" if is_refused else "unsolved")
        return [(labels, n, 0 if is_refused else 3, 0.0) for n in range(MEMBERS)]
    for n, status in enumerate(solution.status.tolist()):
        error = 0.0
        if not status:
            own, rest = case.member(n, solution)
            direction = [0.0 if move is None else move[n] for move in moves]
            slopes = exact_newton.derivative(own, direction, *rest)
            terms = np.concatenate(
                [(g[n].numpy() * moves[i][n]).ravel() for i, g in zip(leaves, found, strict=True)]
            )
            size = (
                abs(terms).sum()
                + abs(seeds[n] * slopes).sum()
                + abs(seeds[n] * np.exp(rest[1])).sum()
            )
            error = 0.1 * abs(terms.sum() - (seeds[n] * slopes).sum()) / size
        results.append(
            (
                (*case.labels, "all inputs" if is_whole else "cost"),
                n,
                0 if status == occupancy.Status.INFEASIBLE else status,
                error,
            )
        )
    return results


@np.errstate(all="ignore")
def plans(seed, kind):
    rng = np.random.default_rng(seed)
    states, actions, is_ordinary = (
        rng.choice([1, 2, 3, 6]),
        rng.choice([1, 2, 3]),
        rng.random() < 0.5,
    )
    lower = upper = kernel = _kernels(rng, (MEMBERS, states, actions, states))
    name, nature = rng.choice(["kernel", "box", "ball"]), rng.choice(["worst", "best"])
    horizon, moved = None if rng.random() < 0.8 else int(rng.choice([1, 5])), 0 * kernel[..., 0]
    discount, loss = rng.choice(DISCOUNTS, MEMBERS), _costs(rng, moved.shape, is_ordinary)
    build, tables = occupancy.StationaryPolytope, [kernel]
    if name == "box":
        width = rng.choice([2, 0.3, 1e-4]) * rng.random((2, *kernel.shape)) * (kernel > 0)
        lower, upper = tables = (kernel - width[0]).clip(0), (kernel + width[1]).clip(0, 1)
        build = occupancy.StationaryBox
    elif name == "ball":
        lower, moved = 0 * kernel, rng.choice([0.01, 0.2, 1]) * rng.random(moved.shape)
        build, tables = occupancy.L1Ball, [kernel, 2 * moved]
    results, first = [], rng.integers(states)
    model = build(
        *_tensors(tables), int(first), horizon=horizon, discount=torch.from_numpy(discount)
    )
    plan = model.plan(torch.from_numpy(loss[:, None] if horizon else loss), nature=nature)
    for n in range(MEMBERS):
        sign = 1 if nature == "worst" else -1
        given = (lower[n], upper[n], moved[n], sign, loss[n], horizon, discount[n])
        error = exact_newton.plan_error(*given, first, plan.value[n].item(), plan.policy[n].numpy())
        results.append(
            (("ordinary" if is_ordinary else "hard", str(name), str(nature)), n, 0, error)
        )
    return results


KINDS = dict.fromkeys(("discount", "constraints", "causal"), projections)
KINDS |= {"gradients": gradients, "planning": plans}
