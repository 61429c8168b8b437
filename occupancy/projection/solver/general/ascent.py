"""One member's search for the multipliers: Newton's ascent of the dual function, on the host.

Where the weights are small that function is nearly piecewise linear. The search then scales the
costs down until it has curvature, and follows the answers back up to the true costs.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from occupancy._base.devices import as_array
from occupancy.projection.solver.constants import OVERSHOOT

_REACH = 8.0  # how far a first step may move ln q
_NEAR, _FAR = 0.3, 3.0  # changes of ln q by a step, from near the path and from too far off it
_LEAST_RISE, _MOST_RISE = 2, 32  # bits of the scale
_LEAST_SCALE = 2.0**-200
_PATIENCE = 24  # turns at one scale that do not halve the error


class Survey(NamedTuple):
    """Of the constraints that may bind."""

    excess: np.ndarray  # the dual function's gradient
    error: np.ndarray  # how far each is from being met, relatively
    values: np.ndarray
    size: np.ndarray  # about how far a unit of its multiplier moves the ln masses that it counts
    chosen: np.ndarray  # their numbers
    curvature: np.ndarray
    changes: Tensor  # `[K, n]`: of ln q, for each unit of a multiplier
    room: Tensor  # `[n]`: how far each ln q may rise before its mass or its use is far too large
    steepness: float

    def moves(self, step: np.ndarray) -> np.ndarray:
        """The least and the largest change of ln q, and the largest part of its room."""
        moved = torch.from_numpy(step).to(self.changes.device) @ self.changes
        return as_array(torch.stack([*moved.aminmax(), (moved / self.room).max()]))


def room_of(log_q: Tensor, log_total: Tensor, sizes: Tensor, gross: Tensor) -> Tensor:
    """`Survey.room` of a batch, from |G| `[K, B, n]` and the size of each use `[B, K]`."""
    ceiling = (gross.T[..., None] / sizes).amin(0).log().minimum(log_total)
    return (ceiling - log_q).clamp_min(0) + 3


@np.errstate(all="ignore")
def _newton_step(survey: Survey, reach: float) -> tuple[np.ndarray, bool]:
    """The step that keeps the multipliers from going negative, and whether its reach limits it.

    Levenberg's term lets no price move further than that, and vanishes with the gradient.
    """
    from scipy.linalg import solve_triangular  # slow to import
    from scipy.optimize import nnls

    moving = (survey.values > 0) | (survey.excess > 0)  # an idle one joins once it is exceeded
    slope, now, step = survey.excess[moving], survey.values[moving], np.zeros(len(moving))
    damping = np.abs(slope) * survey.size[moving] / reach
    # A use far above its budget falls with a power of the multiplier, or exponentially.
    is_far = (damping > 0) & (slope > 0) & (survey.error[moving] > 0.9)
    depth, bend = -np.log(np.maximum(1 - survey.error[moving], 1e-8)), survey.steepness
    slope = slope * np.where(is_far, np.expm1(bend * depth) / bend if bend else depth, 1)
    matrix = survey.curvature[moving][:, moving]
    unit = np.sqrt(np.maximum(matrix.diagonal(), 0) + damping + 1e-300)
    matrix = ((matrix + matrix.T) / 2 + np.diag(damping)) / np.outer(unit, unit)
    if not (moving.any() and np.isfinite(matrix + slope / unit + now * unit).all()):
        return step, False
    sizes, axes = np.linalg.eigh(matrix)
    sizes = np.maximum(sizes, 1e-12 * max(sizes.max(), 1))  # constraints may repeat
    found = axes @ (axes.T @ (slope / unit) / sizes)
    if (now * unit + found < 0).any():
        root = np.linalg.qr(np.sqrt(sizes)[:, None] * axes.T, "r")
        wanted = root @ (now * unit) + solve_triangular(root, slope / unit, trans="T")
        held = nnls(root, wanted, maxiter=100 * len(now))[0] == 0
        found, rest = np.where(held, -now * unit, 0.0), np.ix_(~held, ~held)
        matrix = (axes * sizes) @ axes.T  # once more, since a step is far smaller than `wanted`
        found[~held] = np.linalg.solve(matrix[rest], (slope / unit - matrix @ found)[~held])
    step[moving] = np.where(now * unit + found <= 0, -now, np.clip(found / unit, -1e100, 1e100))
    return step, 2 * damping @ step[moving] ** 2 > slope @ step[moving] > 0


class Ascent:
    """Each turn is a step of Newton's, or takes back a part of the last one that overshot.

    Attributes:
        scale: the factor on the costs.
        factor: what it should be multiplied by, before the next step.
        is_wary: a second attempt, which bisects until it stands on each ridge that it crosses.
        is_new: the prices have just jumped, and the next step predicts the answer from the last.
    """

    def __init__(self, count: int, is_wary: bool = False) -> None:
        self.is_wary = is_wary
        self.scale, self.factor, self.turns = 1.0, 1.0, 0
        self.direction, self._tangent = np.zeros(count), np.zeros(count)
        # In bits of the scale: the next cut, the next growth, and one that is on trial.
        self._fall, self._rise, self._trial = 4, 3, 0
        self._follows = self._missed = False
        self.restart()

    @property
    def is_suspect(self) -> bool:
        """Whether it is time to test that the constraints can be met at all."""
        return self.turns % (64 if self._follows else 6) == 0

    def restart(self, is_new: bool = False) -> None:
        self.is_new = is_new
        self._first, self._length, self._stretch, self._reach = 0.0, 0.0, 1.0, _REACH
        self._best, self._best_turn = math.inf, self.turns
        self.direction[:], self._bracket = 0.0, [0.0, math.inf]

    def _cut(self) -> None:
        if self.scale > _LEAST_SCALE:
            self.factor, self._fall = 2.0**-self._fall, min(2 * self._fall, _MOST_RISE)

    def rescale(self) -> None:
        if self.factor != 1:
            self.scale, self.factor = self.scale * self.factor, 1.0
            self.restart()

    def turn(self, survey: Survey) -> np.ndarray:
        """The step of the surveyed multipliers."""
        self.turns += 1
        if survey.error.max() < 0.5 * self._best:
            self._best, self._best_turn = survey.error.max(), self.turns
        if self.is_new:
            self.is_new, self._tangent[:] = False, 0.0
            if not survey.values.any():
                return 0 * survey.values
            step = _newton_step(survey, math.inf)[0]
            if survey.steepness and self._trial:
                step = np.maximum(step, (0.1 / 2.0**self._trial - 1) * survey.values)
            self._tangent[survey.chosen] = step / max(2.0**self._trial - 1, 1)
            return step
        if self.turns > self._best_turn + _PATIENCE * (1 + 3 * self.is_wary) and self._best > 1e-9:
            self._best_turn, self._trial = self.turns, 0
            self._cut()
            return 0 * survey.values
        direction = self.direction[survey.chosen]
        first, last = self._first, direction @ survey.excess
        stride = self._length * np.abs(direction * survey.size).max()
        if self.is_wary and first > 0:
            self._bracket[int(last < 0)] = self._length
            if abs(last) > 0.3 * first and 1e-9 < (self._bracket[1] - self._bracket[0]) < math.inf:
                before, self._length = self._length, sum(self._bracket) / 2
                self._best_turn += 1
                return (self._length - before) * direction
        elif first > 0 and last < -OVERSHOOT * first and (self._length > 0.01 or stride > 0.1):
            shorter = self._length * min(max(first / (first - last), 0.3 * self._length**0.5), 0.5)
            step, self._length = (shorter - self._length) * direction, shorter
            self._reach = max(2 * shorter * np.abs(direction * survey.size).max(), 0.1)
            return step
        is_rising = first > 0 and self._length == 1 and last > 0.2 * first
        self._stretch = min(2 * self._stretch, 1e9) if is_rising and not self.is_wary else 1.0
        if self._length == 1:
            wider = min(4 * self._reach, 1e100) * self._stretch
            self._reach = max(wider, _REACH) if is_rising else max(self._reach, min(wider, _REACH))
        step, is_limited = _newton_step(survey, math.inf)
        is_wild = np.abs(step * survey.size).max() > 100 * self._reach or survey.error.max() > 0.9
        is_wild |= step @ survey.excess < 0  # where the curvature is only rounding
        if is_wild or not np.abs(survey.moves(step)[:2]).max() < min(self._reach, 1):
            step, is_limited = _newton_step(survey, self._reach)
        if self._follows or self.scale < 1:
            span = math.inf if is_limited else np.abs(survey.moves(step)[:2]).max()
            if (back := self._follow(0.0 if survey.error.max() < 1e-6 else span)) != 0:
                return np.maximum(back * self._tangent[survey.chosen], -survey.values)
        if is_limited and is_rising and (self._reach > 1e9 or not (self._follows or self.is_wary)):
            self._cut()  # the dual function is flat
        if not is_limited and self._stretch > 1:
            room = np.min(survey.values[step < 0] / -step[step < 0], initial=math.inf)
            step = np.maximum(step * max(min(self._stretch, room), 1.0), -survey.values)
        if survey.steepness:  # no price may reach 0
            step = step / max(survey.steepness * survey.moves(step)[1] / 0.9, 1)
        else:  # as in the simplex method, stop where a light row begins to matter
            step = step / max(survey.moves(step)[2], 1)
        self.direction[:] = 0.0
        self.direction[survey.chosen], self._bracket = step, [0.0, math.inf]
        self._first, self._length = step @ survey.excess, 1.0
        return step

    def _follow(self, span: float) -> float:
        """Choose the next scale, from how far the answer is. Returns a step along the tangent.

        A prediction that missed is taken back by half, in bits.
        """
        trial, self._trial = self._trial, 0
        if trial > _LEAST_RISE and span > _FAR:
            self._trial = self._rise = max(trial // 2, _LEAST_RISE)
            self.factor, self._missed = 2.0 ** (self._trial - trial), True
            return 1 - 1 / self.factor
        if trial and span < _NEAR and not self._missed:
            self._rise = min(2 * trial, _MOST_RISE)
        if span < _NEAR and self.scale < 1:
            self._trial = min(self._rise, round(-math.log2(self.scale)))
            self.factor, self._follows, self._missed = 2.0**self._trial, True, False
        return 0.0
