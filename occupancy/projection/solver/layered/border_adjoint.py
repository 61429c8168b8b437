"""The backward pass of the layered executor under constraints.

A multiplier only adds to the costs. So a warm solve at the answer's multipliers leaves a tape, and
one adjoint for each constraint that binds gives the border of the system.
"""

import math
from typing import Any

import torch
from torch import Tensor

from occupancy._graph.pattern import ROUNDING
from occupancy.projection.solver.constants import (
    SOLVED,
    STATUS,
)
from occupancy.projection.solver.general.multipliers import inner, mixed
from occupancy.projection.solver.layered import executor as layered
from occupancy.projection.solver.problem import (
    BUDGET,
    COST,
    USAGE,
    Problem,
    Settings,
    weights_of_points,
)
from occupancy.projection.solver.terms import price_at


class _AtMultipliers:
    """The answer at some multipliers. `usage` is `[K, B, points]`, and 0 where no mass can be."""

    def __init__(self, problem: Problem, settings: Settings, multipliers: Tensor) -> None:
        assert problem.usage is not None
        usage = problem.usage.unflatten(1, (problem.constraints, -1)).transpose(0, 1)
        cost = problem.cost + mixed(multipliers, usage.nan_to_num(0.0, 0.0, 0.0))
        self.problem = problem._replace(cost=cost, usage=None, budget=None)
        self.answer = layered.solve(self.problem, settings, True, 0)
        live, weights = (
            self.answer.log_q > -math.inf,
            weights_of_points(problem.weights, problem.places),
        )
        self.q, self.usage = self.answer.q.nan_to_num(0.0), usage.where(live, 0.0)
        self.stiffness = price_at(weights, problem.powers, self.answer.log_q)[1].where(
            live, math.inf
        )
        noise = ROUNDING * (
            problem.cost.abs().where(live, 0.0) + mixed(multipliers, self.usage.abs())
        )
        is_exact = (noise <= 10 * settings.tolerance * self.stiffness).all(1)
        self.is_sound = is_exact & (self.answer.report[:, STATUS] == SOLVED)

    def gradients(self, seeds: Any, sizes: list[int]) -> list[Any]:
        return layered.backward(self.problem, self.answer.tape, seeds, sizes)

    def response(self, of_q: Tensor | None, of_log_q: Tensor | None = None) -> Tensor:
        """The Jacobian is symmetric, so a gradient in the cost is also a change of q."""
        sizes = [self.problem.points * (table == COST) for table in range(USAGE)]
        return self.gradients((of_q, of_log_q), sizes)[COST]

    def curvature(self, wanted: Tensor) -> Tensor:
        """`[B, K, K]`, of the constraints that some member wants."""
        pairs = zip(self.usage, wanted.any(0).tolist(), strict=True)
        moves = torch.stack([self.response(use) if asked else 0 * self.q for use, asked in pairs])
        return -self.usage.transpose(0, 1) @ moves.permute(1, 2, 0)


def backward(
    problem: Problem,
    settings: Settings,
    log_q: Tensor,
    values: Tensor,
    seeds: Any,
    sizes: list[int],
) -> list[Any] | None:
    """As `_executors.backward`, or None if the general route must decide."""
    border, binds = _AtMultipliers(problem._replace(log_guess=log_q), settings, values), values > 0
    if not (
        border.is_sound.all() and (border.answer.log_q - log_q).nan_to_num(0.0).abs().max() < 1e-8
    ):
        return None
    curvature = border.curvature(binds)
    unit = torch.where(binds, curvature.diagonal(0, 1, 2).rsqrt(), 0.0)
    curvature = unit[:, None] * curvature * unit[..., None] + torch.diag_embed((~binds).double())
    plain = inner(border.usage.square(), border.q / border.stiffness) * unit.square()
    if not (plain < 1e6).all() or torch.linalg.eigvalsh(curvature).min() < 1e-6:
        return None  # the border is nearly singular, or all but cancels
    side = -inner(border.usage, border.response(*seeds[:2])) - (0 if seeds[2] is None else seeds[2])
    shift = unit * torch.linalg.solve(curvature, unit * side.where(binds, 0.0))
    of_q = (0 if seeds[0] is None else seeds[0]) - mixed(shift, border.usage)
    own = [problem.points if table == COST else sizes[table] for table in range(USAGE)]
    found: list[Any] = [*border.gradients((of_q, seeds[1]), own), None, None]
    if sizes[USAGE]:
        of_usage = values[..., None] * found[COST][:, None] - shift[..., None] * border.q[:, None]
        found[USAGE] = of_usage.flatten(1)
    found[BUDGET] = shift
    return [table if size else None for table, size in zip(found, sizes, strict=True)]
