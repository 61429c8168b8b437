"""The constraints G q <= budget, as a border of Newton's system.

With H the flows' matrix, eliminating the potentials leaves G D G' - (G D A') H^-1 (A D G') for the
multipliers. That costs one more solve with H for each constraint that may bind.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from occupancy._base.devices import as_array
from occupancy.planning.nature import Inputs
from occupancy.planning.planner import Planner
from occupancy.projection.solver.constants import BUDGET_TOLERANCE
from occupancy.projection.solver.general.ascent import Ascent, Survey, room_of
from occupancy.projection.solver.general.exact import Exact
from occupancy.projection.solver.general.linearisation import Linearisation
from occupancy.projection.solver.general.load import Model
from occupancy.projection.solver.general.point import Point, Prices, choose
from occupancy.projection.solver.problem import Problem, Settings

_NEWCOMERS = 32  # the most constraints that begin to bind in one step, beyond as many as do
_ROUNDED = 0.5  # of what is allowed: no step may mend less, and it would drown other excesses


class Border(NamedTuple):
    """What a step of the multipliers adds to Newton's step."""

    potentials: Tensor
    change: Tensor
    cost: Tensor
    size: Tensor


def mixed(weights: Tensor, tables: Tensor) -> Tensor:
    """Of weights `[B, K]` and tables `[K, B, n]`."""
    return (weights[:, None] @ tables.transpose(0, 1))[:, 0]


def inner(tables: Tensor, other: Tensor) -> Tensor:
    """`[B, K]`, from `[K, B, n]` and `[B, n]`."""
    return (tables.transpose(0, 1) @ other[..., None])[..., 0]


def _least_cost(problem: Problem, settings: Settings) -> Tensor:
    """`[B]`: of a flat problem with a cost for each point, less its regularizer and constraints."""
    horizon, width, actions = problem.pattern.row_of.shape
    inputs = Inputs(problem.lower, problem.cost, discount=problem.discount)
    if problem.upper is not None:  # the planner divides a link's weight by the discount
        discount = None if problem.discount is None else problem.discount.clamp_min(1e-100)
        nothing = problem.cost.new_zeros(width * actions)
        inputs = Inputs(problem.upper, nothing, problem.lower, None, discount, None, problem.cost)
        if problem.is_ball:  # any successor may get mass, so the planner must keep the zeros
            inputs = inputs._replace(upper=problem.lower + 1e-300, lower=None, radius=problem.upper)
    span, sign = None if problem.cyclic else horizon, -1.0 if problem.boxed else 0.0
    values = Planner(problem.pattern, span, sign, settings.slack).solve(*inputs)[0]
    return values[:, 0] if problem.start is None else (problem.start * values[:, :width]).sum(1)


class Multipliers:
    """Those of a batch, with each member's `Ascent`.

    Attributes:
        values: `[B, K]`, for the costs as they are now scaled.
        infeasible: `[B]`, the members whose constraints no policy meets.
    """

    def __init__(self, model: Model, problem: Problem, settings: Settings) -> None:
        self._model, self._problem, self._settings = model, problem, settings
        self._budget = model.budget.T.nan_to_num(0.0, 1e300, 0.0)
        self.values = self._since = torch.zeros_like(self._budget)
        self.infeasible = torch.zeros_like(model.live[:, 0])
        self._exact = Exact(model)
        self._ascents = [
            Ascent(len(model.usage), is_wary=settings.is_wary)
            for _ in range(len(model.cost) * bool(len(model.usage)))
        ]
        if not len(model.usage):
            return
        self._sizes = model.usage.abs()
        self._least = self._sizes.where(self._sizes > 0, 1.0).amin(-1).T.clamp_max(1)
        # No positive q meets a budget of 0 exactly.
        self._floor = 1e-13 * self._least * (self._budget == 0)

    def _excess(self, q: Tensor, change: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Also what may be left of it. Each term counts by the mass that it carries."""
        excess = inner(self._model.usage, q + q * change) - self._budget
        return excess, BUDGET_TOLERANCE * inner(self._sizes, q) + self._floor

    def _of_ascents(self, name: str) -> Tensor:
        values = torch.tensor(
            [getattr(ascent, name) for ascent in self._ascents], dtype=torch.float64, device="cpu"
        )
        return values.to(self.values.device, non_blocking=True)

    def are_met(self, point: Point) -> Tensor | bool:
        if not len(self._model.usage):
            return True
        excess, allowed = self._excess(point.log_q.exp() * self._model.live)
        is_met = torch.where(self.values > 0, excess.abs(), excess) <= allowed
        return is_met.all(1) & (self._of_ascents("scale") == 1)

    def rescaled(self, point: Point, prices: Prices, wanted: Tensor) -> Prices:
        """With the costs as large as each member's ascent now wants them."""
        if all(ascent.factor == 1 for ascent in self._ascents):
            return prices
        factor = self._of_ascents("factor").where(wanted, 1.0)[:, None]
        for member in np.flatnonzero(as_array(wanted)):
            self._ascents[member].rescale()
        self.values, self._since = self.values * factor, self._since * factor
        self._exact.scale(factor)
        return self.exact(point, prices.scaled(factor), factor[:, 0] > 1)

    def exact(self, point: Point, prices: Prices, wanted: Tensor) -> Prices:
        """With the rounding taken out of these members' prices."""
        members, wanted = np.flatnonzero(as_array(wanted)), wanted[:, None]
        if not len(members):
            return prices
        found = self._exact.multipliers(self._since.where(wanted, 0.0), (self.values > 0) | ~wanted)
        self.values, self._since = found.where(wanted, self.values), self._since.where(~wanted, 0.0)
        for member in members if self._ascents else ():
            self._ascents[member].restart(is_new=True)
        exact = self._exact.prices(point, prices.potential.where(wanted, 0.0))
        return choose(wanted[:, 0], exact, prices)

    def step(
        self, point: Point, linear: Linearisation, change: Tensor, wanted: Tensor, goal: tuple
    ) -> Border | None:
        """Members move their multipliers once `change` predicts their use of the budgets well."""
        model, q = self._model, point.log_q.exp() * self._model.live
        excess, allowed = self._excess(q, change)
        excess = excess.where(excess.abs() > _ROUNDED * allowed, 0.0)
        gross = (allowed / BUDGET_TOLERANCE + self._budget.abs()).clamp_min(1e-300)
        error = torch.where(self.values > 0, excess.abs(), excess) / gross
        risen = (point.log_q + change.clamp_min(0)).minimum(model.steps.log()).exp() * model.live
        doubt = inner(self._sizes, risen * change.square()) / gross  # a light row may yet matter
        is_settled = doubt.amax(1) <= 0.1 * error.amax(1).abs() + BUDGET_TOLERANCE
        if self._settings.is_wary:  # near a discount of 1, even the lightest row may matter
            is_settled = is_settled & (change.abs() < 0.1 + 1e-3 * point.log_q.abs()).all(1)
        turns = np.flatnonzero(as_array(wanted & (is_settled | (self._of_ascents("is_new") > 0))))
        if not len(turns):
            return None
        usage, (members, count) = model.usage, self.values.shape
        chosen = torch.arange(count, device=q.device).expand(members, -1)
        if count > _NEWCOMERS:
            count = min(count, 2 * int((self.values > 0).sum(1).max()) + _NEWCOMERS)
            moving = np.array([ascent.direction != 0 for ascent in self._ascents])
            is_in = (self.values > 0) | torch.from_numpy(moving).to(q.device)
            chosen = error.where(~is_in, math.inf).topk(max(count, int(is_in.sum(1).max()))).indices
            usage = usage.gather(0, chosen.T[..., None].expand(-1, -1, usage.shape[-1]))
        potentials, changes, _ = linear.solve(usage, 0.0, *goal)
        reduced = (usage + linear.prices(potentials)) * q
        curvature = -reduced.transpose(0, 1) @ changes.permute(1, 2, 0)
        resistance = point.stiffness + (
            0 if model.causal is None else model.on_points(model.causal)
        )
        used = inner(usage.abs(), q)
        size = (inner(usage.square(), q / resistance) / used).where(used > 1e-280, 1e-30)
        tables: list[Any] = [as_array(t.gather(1, chosen)) for t in (excess, error, self.values)]
        tables += [as_array(t) for t in (size, chosen, curvature)]
        steps = np.zeros(chosen.shape)
        log_q = point.log_q.where(model.live, -math.inf)
        tables += [changes.transpose(0, 1), room_of(log_q, model.steps.log(), self._sizes, gross)]
        for member in turns:
            own = [*(table[member] for table in tables), model.steepness]
            steps[member] = self._ascents[member].turn(Survey._make(own))
        step = torch.from_numpy(steps).to(q.device)
        before, self._since = self.values, self._since.scatter_add(1, chosen, step)
        self.values = before.scatter_add(1, chosen, step).clamp_min(0)
        self._refute([member for member in turns if self._ascents[member].is_suspect])
        parts = [mixed(step, part) for part in (potentials, changes, usage)]
        return Border._make([*parts, mixed(step.abs(), usage.abs())])

    def _refute(self, members: list[Any]) -> None:
        """Mark those for whom even the policy that uses least of their mix exceeds its budget."""
        if not members:
            return
        model, chosen = self._model, torch.tensor(members, device="cpu")
        weights = self.values / self.values.amax(1, keepdim=True).clamp_min(1e-300)
        mix = model.given(mixed(weights, model.usage), self._problem.points)
        problem = self._problem._replace(cost=mix).select(chosen)
        least = _least_cost(problem, self._settings)
        allowed = (
            weights * (self._budget + self._floor + BUDGET_TOLERANCE * self._budget.abs())
        ).sum(1)
        is_refuted = least > allowed.cpu()[chosen] + BUDGET_TOLERANCE * least.abs()
        self.infeasible = self.infeasible.cpu().index_copy(0, chosen, is_refuted).to(weights.device)
