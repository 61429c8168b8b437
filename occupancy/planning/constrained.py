"""The constrained MDP, min <loss, q> with G q <= budget, by column generation.

Each column is the occupancy of a plan for the loss plus the multipliers times G. A small linear
programme mixes the columns, and gives the next multipliers (Dantzig and Wolfe, 1960).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from occupancy._base.autograd import ImplicitProblem, Tensors, solved
from occupancy._base.checks import ProjectionError
from occupancy._graph.faults import member_name
from occupancy.planning.nature import Inputs
from occupancy.planning.planner import Planner
from occupancy.planning.values import Moves, SparseSteps

MOST_CONSTRAINTS = 100
_TOLERANCE = 1e-10  # of a budget and of the least loss, relative to the sizes of their terms
_SINGULAR = 1e-9  # columns whose uses differ by less, relatively, are alike
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class _Column(NamedTuple):
    totals: np.ndarray  # the loss, and each use less its budget
    sizes: np.ndarray  # the same if no term cancelled another
    plan: Tensors


def _master(columns: list[_Column], units: np.ndarray, slack: float | None) -> tuple[Any, ...]:
    """The columns' weights, the factors on the loss and on G for the next, and the least value.

    With no `slack` it minimises the largest excess, and otherwise the loss with so much excess.
    """
    from scipy.optimize import linprog  # slow to import

    totals, count = np.array([column.totals for column in columns]).T / units[:, None], len(columns)
    totals[0] *= slack is not None
    scale = 1 / np.maximum(np.abs(totals).max(0) / 1e6, 1)  # HiGHS refuses huge numbers
    found = linprog(
        np.r_[totals[0] * scale, slack is None],
        np.c_[totals[1:] * scale, -np.ones(len(units) - 1)],
        np.zeros(len(units) - 1),
        np.r_[scale, 0][None],
        [1],
        [(0, None)] * count + [(-1, None) if slack is None else (slack, slack)],
        method="highs-ds",
        options=_HIGHS | {"presolve": False},
    )
    if not found.success and slack is not None and slack < _TOLERANCE:
        # The budgets leave no room, or the loss that they allow is tiny beside the others.
        return _master(columns, np.r_[1e3 * units[0], units[1:]], _TOLERANCE)
    if not found.success:
        raise ProjectionError(f"its linear programme was not solved: {found.message}")
    weights = np.where(found.x[:-1] > 1e-13, found.x[:-1], 0.0) * scale
    return (
        weights,
        np.r_[slack is not None, -found.ineqlin.marginals.clip(max=0)] / units,
        found.fun,
    )


def _generate(column_for: Callable[[np.ndarray], _Column], count: int) -> tuple[Any, ...]:
    """The columns, their weights and the multipliers."""
    columns, weights, slack = [column_for(np.eye(count + 1)[0])], np.ones(1), None
    if (columns[0].totals[1:] <= 0).all():
        return columns, weights, np.zeros(count)
    for _ in range(200 * (count + 5)):
        sizes = np.array([column.sizes for column in columns])
        units = np.where(sizes > 0, sizes, np.inf).min(0)
        units[0] = weights @ sizes[: len(weights), 0] or units[0]
        units[np.isinf(units)] = 1.0
        weights, factors, least = _master(columns, units, slack)
        if slack is None and least <= _TOLERANCE:
            slack = max(least, 0.0)
            continue
        if slack is not None and 0 < weights @ sizes[:, 0] < 0.01 * units[0]:
            continue  # the loss has fallen so far that its unit hid digits
        new = column_for(factors)
        gain = (
            factors @ np.array([column.totals for column in columns]).T
        ).min() - factors @ new.totals
        if slack is None and (factors @ new.totals > _TOLERANCE or gain <= 0):
            raise ProjectionError("the constraints are infeasible: no policy meets them all")
        if slack is not None and gain <= 0.01 * _TOLERANCE * (weights @ sizes @ factors):
            return columns, weights, factors[1:] / factors[0]
        columns.append(new)
    raise ProjectionError("the column generation did not converge")


def _basis(columns: list[_Column], weights: np.ndarray, multipliers: np.ndarray) -> list[int]:
    """The columns that are mixed, the heaviest first. Where the budgets lie on a kink those are too
    few to follow every change, so some that are as good and have no weight come after them."""
    totals, sizes = (np.array([column[part] for column in columns]) for part in (0, 1))
    factors, gross = np.r_[1, multipliers], weights @ sizes
    reduced = totals @ factors
    vectors = totals / np.where(gross > 0, gross, 1)
    vectors = np.c_[vectors[:, 1:][:, multipliers > 0], np.ones(len(columns))]
    vectors /= np.abs(vectors).max(1, keepdims=True)
    chosen = np.argsort(-weights)[: np.count_nonzero(weights)].tolist()
    for j in np.flatnonzero(reduced - reduced.min() <= _TOLERANCE * (sizes + gross) @ factors):
        if np.linalg.matrix_rank(vectors[[*chosen, j]], _SINGULAR) > len(chosen):
            chosen.append(j)
    return chosen


class _Columns(ImplicitProblem):
    """From the start, G, the budget and `Inputs` to K + 1 weights, K multipliers and the plans.

    A plan that only fills its place has the weight NaN.
    """

    smooth, reads = 0, ()

    def __init__(self, planner: Planner) -> None:
        self._planner = planner

    def solve(self, *tables: Any) -> Tensors:
        axes = np.broadcast_shapes(*(t.shape[:-1] for t in tables if t is not None))
        count, states = tables[2].shape[-1], self._planner.shape[0] * self._planner.shape[1]
        sizes = (count + 1, count, (count + 1) * states, (count + 1) * states)
        found = [torch.zeros(*axes, size, dtype=torch.float64) for size in sizes]
        given: list[Any] = [t if t is None else t.cpu().expand(*axes, -1) for t in tables]
        for index in np.ndindex(axes):
            try:
                own: list[Any] = [t if t is None else t[index] for t in given]
                parts = self._member(*own)
            except ProjectionError as error:
                cause = str(error).removeprefix("planning failed for member 0: ")
                raise ProjectionError(
                    f"planning failed for {member_name(index)}: {cause}"
                ) from None
            for table, part in zip(found, parts, strict=True):
                table[index] = part
        self._planner.read(Inputs(*tables[3:]))
        return tuple(table.to(tables[0].device) for table in found)

    def _member(self, start: Tensor, usage: Tensor, budget: Tensor, *tables: Any) -> Tensors:
        planner, inputs, is_set = self._planner, Inputs(*tables), budget < torch.inf
        if not (budget > -torch.inf).all():
            raise ProjectionError("a budget is NaN or -inf")
        usage = planner.over_pairs(usage.unflatten(0, (len(budget), -1)))[is_set]
        if not usage.isfinite().all():
            raise ProjectionError("G is not finite")
        costs = torch.cat([planner.over_pairs(inputs.loss)[None], usage]).flatten(1)
        limits, sizes = np.r_[0, budget[is_set].numpy()], costs.abs()

        def column_for(factors: np.ndarray) -> _Column:
            loss = torch.from_numpy(factors / factors.max()) @ costs
            values, choices = planner.solve(*inputs._replace(loss=loss))
            q = planner.occupancy(planner.reply(values, inputs), planner.policy(choices), start)
            totals, gross = ((table @ q.flatten()).numpy() for table in (costs, sizes))
            return _Column(totals - limits, gross + np.abs(limits), (values, choices))

        columns, weights, found = _generate(column_for, len(usage))
        order = np.resize(basis := _basis(columns, weights, found), len(budget) + 1)
        weights = np.where(np.arange(len(order)) < len(basis), weights[order], np.nan)
        multipliers = torch.zeros_like(budget).masked_scatter(is_set, torch.from_numpy(found))
        plans = [torch.cat([columns[j].plan[part] for j in order]) for part in (0, 1)]
        return torch.from_numpy(weights), multipliers, *plans


def _on_basis(totals: Tensor, sizes: Tensor, weights: Tensor, multipliers: Tensor) -> Tensors:
    """The value, the weights and the multipliers, with their derivatives in the columns' `totals`.

    Those are `[..., 1 + K, J]`. The `sizes` `[..., K, J]` tell an excess from its rounding.
    """
    is_used, binds, weights = ~weights.isnan(), multipliers > 0, weights.nan_to_num(0.0)
    loss = torch.where(is_used, totals[..., 0, :], 0.0)
    excess = torch.where(binds[..., None] & is_used[..., None, :], totals[..., 1:, :], 0.0)
    # What the linear programme left of its equations is taken out, or the inverse would magnify it.
    miss = (excess * weights[..., None, :]).sum(-1)
    excess = excess - miss.detach()[..., None] * is_used[..., None, :]
    reduced = loss + (multipliers[..., None] * excess).sum(-2)
    reduced = reduced - (weights * reduced).sum(-1, keepdim=True) * is_used
    loss, miss, reduced = loss - reduced.detach(), miss - miss.detach(), reduced - reduced.detach()

    matrix = torch.cat([excess, is_used[..., None, :].expand_as(excess[..., :1, :])], -2)
    unit = pad((sizes * weights[..., None, :]).sum(-1), (0, 1))[..., None]
    unit = torch.where(unit > 0, unit, 1.0)
    scale = 1 / (matrix.detach() / unit).abs().amax(-2, keepdim=True).clamp_min(1)
    inverse = scale.mT * torch.linalg.pinv(matrix / unit * scale, rtol=0.01 * _SINGULAR) / unit.mT
    weights = weights - (inverse[..., :-1] * miss[..., None, :]).sum(-1) * is_used
    weights = weights / weights.sum(-1, keepdim=True)
    multipliers = multipliers - (inverse * reduced[..., None]).sum(-2)[..., :-1] * binds
    value = (weights * (loss + (multipliers[..., None] * excess).sum(-2))).sum(-1)
    return value, weights, multipliers


class Mixture(NamedTuple):
    value: Tensor
    multipliers: Tensor
    q: Tensor
    policy: Tensor
    steps: SparseSteps


def plan_within(
    planner: Planner, inputs: Inputs, start: Tensor, usage: Tensor, budget: Tensor
) -> Mixture:
    """`usage` is G, flat. All is differentiable, for as long as the same columns are mixed."""
    given = [t if t is None else t.detach() for t in (start, usage, budget, *inputs)]
    weights, multipliers, *plans = solved(_Columns(planner), *given)
    count = weights.shape[-1]  # the columns' axis comes first, before the batch
    values, choices = (table.unflatten(-1, (count, -1)).movedim(-2, 0) for table in plans)
    steps, policies = planner.reply(values, inputs), planner.policy(choices)
    flows = planner.occupancy(steps, policies, start)
    uses = planner.over_pairs(usage.unflatten(-1, (count - 1, -1))).flatten(-3)
    uses = torch.where(multipliers[..., None] > 0, uses, 0.0)
    pairs = flows.flatten(-3).movedim(0, -1)
    budget = torch.where(multipliers > 0, budget, 0.0)[..., None]
    excess, sizes = uses @ pairs - budget, (uses.abs() @ pairs + budget.abs()).detach()
    losses = (planner.over_pairs(inputs.loss) * flows).flatten(-3).sum(-1).movedim(0, -1)
    totals = torch.cat([losses[..., None, :], excess], -2)
    value, weights, multipliers = _on_basis(totals, sizes, weights, multipliers)
    parts = weights.movedim(-1, 0)[..., None, None, None]
    q = (parts * flows).sum(0)
    policy = _shares(q, -1, policies[0])
    if planner.sign:  # each row is a mix of nature's replies, by the mass that each brings
        steps = _mixed(steps, _shares(parts * flows, 0, parts).flatten(-2))
    return Mixture(value, multipliers, q, policy, steps)


def _shares(table: Tensor, axis: int, otherwise: Tensor) -> Tensor:
    total = table.sum(axis, keepdim=True)
    return torch.where(total > 0, table / torch.where(total > 0, total, 1.0), otherwise)


def _mixed(steps: SparseSteps, parts: Tensor) -> SparseSteps:
    """The columns' moves side by side, with their `parts` `[J, ..., L, W * A]` of each row."""

    def moves(layer: int) -> Moves:
        row, *tables = steps.moves(layer)
        tables[2] = tables[2] * parts.select(-2, layer).index_select(-1, row)
        tables = [t.movedim(0, -2).flatten(-2) for t in torch.broadcast_tensors(*tables)]
        return Moves(row.repeat(len(parts)), *tables)

    return steps._replace(moves=moves)
