"""Linear constraints <G[k], q> <= budget[k], by Newton's method on their multipliers.

For given multipliers the answer is the plain projection with the cost c + sum of multiplier * G.
So this works over every polytope and regularizer, and the projection's own backward pass gives
the curvature.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy.ops.failure import member_name
from occupancy.ops.implicit import ImplicitProblem, Tensors, pullback, solved
from occupancy.ops.planning import Inputs, Planning
from occupancy.ops.transforms import constants
from occupancy.structure.batch import Options, Tables
from occupancy.structure.constants import (
    INFEASIBLE,
    INVALID,
    NOT_CONVERGED,
    OVERSHOOT,
    SOLVED,
    STATUS,
)
from occupancy.structure.host import as_array
from occupancy.structure.solution import ProjectionError

Project = Callable[[Tables, Options], Tensors]
"""Gives q, ln q and the report."""
Curvature = Callable[[Tensor], Tensor]

_MAX_SOLVES = 150
_SOLVES_PER_TEST = 6  # of whether the constraints can be met at all
_TOLERANCE = 1e-10  # relative to <|G|, q>
_NEGLIGIBLE = 1e-13  # of the most that <|G|, q> could be
_GROWTH = 10.0  # a step may raise the largest cost by this factor
_CAUSES = {
    INVALID: "invalid input: a constraint or its budget is not finite",
    INFEASIBLE: "the constraints are infeasible: no policy meets them all",
    NOT_CONVERGED: "the multipliers of the constraints did not converge",
}


def _priced(tables: Tables, usage: Tensor, multipliers: Tensor) -> Tables:
    return tables._replace(cost=tables.cost + (multipliers[..., None] * usage).sum(-2))


def _used(usage: Tensor, q: Tensor) -> Tensor:
    return (usage * torch.where(q.isnan(), 0.0, q)[..., None, :]).sum(-1)


class Constrained(ImplicitProblem):
    """From G, the budgets and the `Tables` to the multipliers, a guess of ln q, and the report."""

    reads = (0, 1)

    def __init__(self, project: Project, options: Options, count: int) -> None:
        self._project, self._options, self._count = project, constants(options), count
        self._lenient = self._options._replace(strict=False)

    def __call__(self, usage: Tensor, budget: Tensor, tables: Tables) -> Tensors:
        """q, ln q, the report and the multipliers. `usage` is G as `[..., K * points]`."""
        multipliers, guess, report = solved(self, usage, budget, *tables)
        is_solved = report[..., STATUS, None] == SOLVED
        priced = _priced(tables, self._readable(usage, guess), multipliers)._replace(
            log_guess=guess
        )
        q, log_q, last = self._project(priced, self._options)
        report = torch.where(last[..., STATUS, None] == SOLVED, report, last)
        q, log_q, multipliers = (
            torch.where(is_solved, t, math.nan) for t in (q, log_q, multipliers)
        )
        return q, log_q, report, multipliers

    def _readable(self, usage: Tensor, log_q: Tensor) -> Tensor:
        """`[..., K, points]`, with 0 where no mass can be."""
        usage = usage.unflatten(-1, (self._count, log_q.shape[-1]))
        return torch.where(log_q.isfinite()[..., None, :], usage, 0.0)

    def _linearised(self, tables: Tables, options: Options) -> tuple[Tensors, Curvature]:
        """The projection, and a function of G for how fast each use falls with each multiplier."""
        found: list[Tensor] = []

        def project(cost: Tensor) -> Tensors:
            found[:] = self._project(tables._replace(cost=cost), options)
            return (found[0],)

        _, pull = pullback(project, [tables.cost])

        def curvature(usage: Tensor) -> Tensor:
            columns = [-_used(usage, pull((usage[..., k, :],))[0]) for k in range(self._count)]
            return torch.stack(columns, -1)

        return tuple(found), curvature

    def near(self, found: Tensors, *inputs: Any) -> Callable[..., Tensors]:
        (multipliers, guess), (usage, _, *given) = found, inputs
        usage = self._readable(usage, guess)
        priced = _priced(Tables(*given), usage, multipliers)._replace(log_guess=guess)
        curvature = self._linearised(priced, self._lenient)[1](usage)
        diagonal = curvature.diagonal(0, -2, -1).detach()
        binds = (multipliers > 0) & (diagonal > 0)
        unit = torch.where(binds, torch.where(binds, diagonal, 1.0).rsqrt(), 0.0)
        units = unit[..., None] * unit[..., None, :]
        inverse = units * torch.linalg.pinv(units * curvature, rtol=1e-9)  # constraints may repeat

        def step(usage: Tensor, budget: Tensor, *tables: Any) -> Tensors:
            usage = self._readable(usage, guess)
            priced = _priced(Tables(*tables), usage, multipliers)._replace(log_guess=guess)
            excess = _used(usage, self._project(priced, self._lenient)[0]) - budget
            return ((inverse * torch.where(binds, excess, 0.0)[..., None, :]).sum(-1),)

        return step

    def solve(self, *inputs: Any) -> Tensors:
        # The curvature is a gradient, so this must record even under inference mode.
        with torch.inference_mode(False), torch.no_grad():
            usage, budget, *given = (
                t.clone() if t is not None and t.is_inference() else t for t in inputs
            )
            multipliers, log_q, report = self._ascend(usage, budget, Tables(*given))
        status = report[..., STATUS].cpu().long()
        if self._options.strict and status.any():
            index = tuple(status.nonzero()[0].tolist())
            name, cause = member_name(index), _CAUSES[int(status[index])]
            raise ProjectionError(f"the projection failed for {name}: {cause}")
        is_solved = report[..., STATUS, None] == SOLVED
        return (
            torch.where(is_solved, multipliers, 0.0),
            torch.where(is_solved, log_q, math.nan),
            report,
        )

    def _ascend(self, usage: Tensor, budget: Tensor, tables: Tables) -> Tensors:
        """Each pass tries one set of multipliers for every member that is still open."""
        (q, log_q, report), curvature = self._linearised(tables, self._options)
        status, steps, residual, _ = report.to(q.device).movedim(-1, 0)
        usage = self._readable(usage, log_q)
        is_valid = usage.isfinite().all((-2, -1)) & (budget > -math.inf).all(-1)
        status = torch.where(is_valid | (status != SOLVED), status, INVALID)
        usage = usage.nan_to_num(0.0, 0.0, 0.0)
        budget = budget.nan_to_num(0.0, 1e300, 0.0).expand(usage.shape[:-1])
        size = usage.abs().amax(-1)
        floor = _NEGLIGIBLE * size * q.nansum(-1, keepdim=True)
        costs = torch.where(log_q.isfinite(), tables.cost.abs(), 0.0)
        scale = costs.amax(-1) + tables.weights.amax(-1)

        multipliers = direction = torch.zeros_like(budget)
        length, has_moved = torch.zeros_like(status), torch.ones_like(status, dtype=torch.bool)
        for solves in range(_MAX_SOLVES + 1):
            excess = _used(usage, q) - budget
            error = torch.where(multipliers > 0, excess.abs(), excess)
            is_off = error > _TOLERANCE * _used(usage.abs(), q) + floor
            is_open = (status == SOLVED) & is_off.any(-1)
            if solves and solves % _SOLVES_PER_TEST == 0 and is_open.any():
                is_refuted = self._refutes(tables, usage, budget, multipliers, floor, is_open)
                status, is_open = torch.where(is_refuted, INFEASIBLE, status), is_open & ~is_refuted
            if solves == _MAX_SOLVES or not is_open.any():
                break
            if (turns := has_moved & is_open).any():
                longest = _GROWTH * (scale + (multipliers * size).sum(-1))
                newton = _direction(curvature(usage), excess, multipliers, size, longest, turns)
                direction = torch.where(turns[..., None], newton, direction)
                length = torch.where(turns, 1.0, length)

            trial = (multipliers + (length * is_open)[..., None] * direction).clamp_min(0)
            priced = _priced(tables, usage, trial)._replace(log_guess=log_q)
            (new_q, new_log_q, report), curvature = self._linearised(priced, self._lenient)
            new_status, new_steps, new_residual, _ = report.to(q.device).movedim(-1, 0)
            first, last = ((direction * e).sum(-1) for e in (excess, _used(usage, new_q) - budget))
            has_moved = is_open & (new_status == SOLVED) & (last >= -OVERSHOOT * first)
            multipliers = torch.where(has_moved[..., None], trial, multipliers)
            q = torch.where(has_moved[..., None], new_q, q)
            log_q = torch.where(has_moved[..., None], new_log_q, log_q)
            residual = torch.where(has_moved, new_residual, residual)
            steps = steps + is_open * new_steps
            length = length * (first / (first - last)).nan_to_num(0.0).clamp(0.1, 0.5)
        columns = [torch.where(is_open, NOT_CONVERGED, status), steps, residual, 0 * steps]
        return multipliers, log_q.detach(), torch.stack(columns, -1)

    def _refutes(
        self,
        tables: Tables,
        usage: Tensor,
        budget: Tensor,
        multipliers: Tensor,
        floor: Tensor,
        is_open: Tensor,
    ) -> Tensor:
        """Whether even the policy that uses least of this mix of constraints exceeds its budget."""
        options, mix = self._options, (multipliers[..., None] * usage).sum(-2)[is_open]
        lower, upper, start = (
            t if t is None or t.dim() == 1 else t.expand(*is_open.shape, -1)[is_open]
            for t in tables[:3]
        )
        assert lower is not None
        if upper is None:
            sign = 0.0
            inputs = Inputs(upper=lower, start=start, loss=mix)
        else:
            nothing = mix.new_zeros(options.pattern.row_of[0].numel())
            sign = -1.0
            inputs = Inputs(lower=lower, upper=upper, start=start, loss=nothing, link_loss=mix)
        least = Planning(options.pattern, options.discount, sign, options.slack).solve(*inputs)[0]
        allowed = (multipliers * (budget + floor + _TOLERANCE * budget.abs())).sum(-1)
        return is_open.masked_scatter(is_open, least[:, 0] > allowed[is_open])


def _direction(
    curvature: Tensor,
    excess: Tensor,
    multipliers: Tensor,
    size: Tensor,
    longest: Tensor,
    wanted: Tensor,
) -> Tensor:
    """Newton's step that keeps the multipliers from going negative, for the `wanted` members."""
    from scipy.linalg import solve_triangular  # slow to import
    from scipy.optimize import nnls

    arrays = [as_array(table) for table in (curvature, excess, multipliers, size, longest)]
    steps, chosen = np.zeros(excess.shape), as_array(wanted)
    for index in (index for index in np.ndindex(chosen.shape) if chosen[index]):
        matrix, slope, now, unit, most = (array[index] for array in arrays)
        moving = (unit > 0) & ((now > 0) | (slope > 0))  # an idle one joins once it is exceeded
        if not moving.any():
            continue
        unit, now = unit[moving], now[moving] * unit[moving]
        matrix, slope = matrix[np.ix_(moving, moving)] / np.outer(unit, unit), slope[moving] / unit
        sizes, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        # No curvature counts as less than what would give the longest step allowed.
        sizes = np.maximum(
            sizes, np.maximum(np.abs(axes.T @ slope) / most, 1e-12 * sizes.max()) + 1e-300
        )
        root = np.linalg.qr(np.sqrt(sizes)[:, None] * axes.T, "r")
        step = axes @ (axes.T @ slope / sizes)
        if (now + step < 0).any():
            step = nnls(root, root @ now + solve_triangular(root, slope, trans="T"))[0] - now
        steps[index][moving] = np.where(now + step <= 0, -arrays[2][index][moving], step / unit)
    return torch.from_numpy(steps).to(excess.device)
