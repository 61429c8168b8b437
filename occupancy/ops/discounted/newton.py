"""Projections under a discount: Newton's method on the potentials, with a sparse factorisation.

As with a horizon, each row responds exactly to the prices c + discount * v(s') - v(s). The
equations are ln(outflow / inflow) = 0, which stay in range however small a state's mass is. Their
norm can have a false minimum, so where it stalls the steps climb the concave dual function instead.
"""

import math

import numpy as np
import torch
from torch import Tensor

from occupancy.ops.discounted.flows import Member, Point
from occupancy.ops.sparse_solve import factorised
from occupancy.structure.batch import Batch, Options
from occupancy.structure.constants import (
    COARSEST_TOLERANCE,
    ITERATIONS,
    NOT_CONVERGED,
    OVERSHOOT,
    REPORT_SIZE,
    RESIDUAL,
    SOLVED,
    STATUS,
)
from occupancy.tensor.solver.graph import graph_of_batch
from occupancy.tensor.solver.load import Settings, attainable
from occupancy.tensor.solver.load_discounted import load_discounted

_PATIENCE = 40  # Newton steps from one start
_GAP_TRIALS, _CLIMB_TRIALS = 7, 30  # points in a line search
_NEAR = 0.3  # from gaps this small, closing them is tried again
_STAGES = 80
_STAGE_TOLERANCE = 1e-3


def _newton(
    member: Member, point: Point | None, scale: float, tolerance: float
) -> tuple[Point | None, int]:
    """The point at which the flows balance, if one is reached, and the steps taken."""
    steps, climbs = 0, False
    while point is not None and steps < _PATIENCE * (4 if climbs else 1):
        worst = np.abs(point.gap).max()
        is_close = worst < 1e-5 * (1 + np.abs(point.log_mass).max())
        if worst <= tolerance or (
            is_close and (np.abs(point.gap) <= tolerance + member.allowed(point, scale)).all()
        ):
            return point, steps
        steps, is_near = steps + 1, worst < _NEAR
        closer = _close_gaps(member, point, scale) if is_near or not climbs else None
        climbs |= closer is None or steps == _PATIENCE // 2
        point = closer or _climb(member, point, scale)
    return None, steps


def _close_gaps(member: Member, point: Point, scale: float) -> Point | None:
    if (lu := factorised(member.jacobian(point))) is None:
        return None
    before, step = np.linalg.norm(point.gap), -lu.solve(point.gap)
    for length in 0.5 ** np.arange(_GAP_TRIALS):
        trial = member.after(point, length * step, scale)
        if trial is not None and np.linalg.norm(trial.gap) <= (1 - 0.1 * length) * before:
            return trial
    return None


def _climb(member: Member, point: Point, scale: float) -> Point | None:
    """Newton's step on the dual function, whose gradient is the inflows less the outflows."""
    scaled = member.in_mass_units(point)
    if (lu := factorised(member.jacobian(scaled))) is None:
        return None
    step, is_open = -lu.solve(scaled.gap), np.abs(point.gap) > 1e-3 * np.abs(point.gap).max()
    unit = np.maximum(point.log_mass, point.log_mass - point.gap)[is_open].max()

    def slope(at: Point) -> float:
        outflow, inflow = np.exp(at.log_mass - unit), np.exp(at.log_mass - at.gap - unit)
        return float(((inflow - outflow) * step)[is_open].sum())

    first = slope(point)
    for length in 0.4 ** np.arange(_CLIMB_TRIALS):
        trial = member.after(point, length * step, scale)
        if trial is not None and (first <= 0 or slope(trial) >= -OVERSHOOT * first):
            return trial
    return None


def _follow_path(member: Member, tolerance: float) -> tuple[Point | None, int]:
    """From costs that the weights dwarf, by stages. Scaling all prices stays inside the domain."""
    scale = min(0.25, 0.25 / max(float(member.loaded.cost_range), 1e-300))
    point, steps = _newton(
        member, member.at(member.first_potential(scale), scale, None), scale, _STAGE_TOLERANCE
    )
    growth = 4.0
    for _ in range(_STAGES):
        if point is None or scale == 1.0 or growth < 1.01:
            break
        ahead = min(1.0, scale * growth)
        guess = member.at(point.potential * (ahead / scale), ahead, point.response)
        found, more = _newton(member, guess, ahead, tolerance if ahead == 1.0 else _STAGE_TOLERANCE)
        steps += more
        if found is None:
            growth = math.sqrt(ahead / scale)
        else:
            point, scale, growth = found, ahead, min(growth * growth, 16.0) if more <= 5 else growth
    return point if scale == 1.0 else None, steps


def _solve(member: Member, guess: np.ndarray | None, tolerance: float) -> tuple[Point | None, int]:
    point, steps = None, 0
    warm = None if guess is None else member.potential_for(guess)
    for potential in (warm, member.first_potential(1.0)):
        if point is None and potential is not None:
            point, more = _newton(member, member.at(potential, 1.0, None), 1.0, tolerance)
            steps += more
    if point is None:
        point, more = _follow_path(member, tolerance)
        steps += more
    # An imbalance is passed on for 1 / (1 - discount) steps, and rounding must not decide q.
    doubt = 0 if point is None else member.allowed(point, 1.0) / (1 + 1e-4 * np.abs(point.log_mass))
    return point if np.max(doubt) <= COARSEST_TOLERANCE else None, steps


@np.errstate(all="ignore")
def solve(batch: Batch, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    """One member after the other, on the host."""
    powers, boxed, _, points = batch.objective
    tolerance = attainable(max(10 * batch.tolerance * (1 - options.discount), 1e-13), powers)
    settings = Settings(powers, tolerance, blocks=False, iteration=False)
    log_q = np.full((len(batch.cost), points), np.nan)
    report = np.zeros((len(batch.cost), REPORT_SIZE))
    for number, own in enumerate(log_q):
        one = batch.select(torch.tensor([number]))
        graph = graph_of_batch(one)
        loaded, status = load_discounted(one, graph)
        report[number, STATUS], report[number, RESIDUAL] = status.item(), math.inf
        if status.item() != SOLVED:
            continue
        member = Member(loaded, settings, options.discount)
        places = graph.point.numpy()[member.live] if boxed else member.live
        guess = None if one.log_guess is None else one.log_guess[0].numpy()[places]
        point, report[number, ITERATIONS] = _solve(member, guess, tolerance)
        if point is None:
            report[number, STATUS] = NOT_CONVERGED
            continue
        own[:] = -math.inf
        own[places], report[number, RESIDUAL] = point.response.log_q, np.abs(point.gap).max()
    return torch.from_numpy(np.exp(log_q)), torch.from_numpy(log_q), torch.from_numpy(report)
