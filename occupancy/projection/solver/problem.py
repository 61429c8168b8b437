"""The one form in which every executor receives a projection, and returns its answer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from occupancy._base.jit import Array
from occupancy._base.segments import with_one_axis
from occupancy._graph.pattern import Pattern
from occupancy.projection.solver.constants import ITERATIONS, START_SLACK

TABLES = 10  # so many of a problem's first fields may have batch axes
LOWER, UPPER, START, COST, WEIGHTS, LOG_CENTER, DISCOUNT, USAGE, BUDGET, LOG_GUESS = range(TABLES)


class Ball(NamedTuple):
    """A row may move so much of its mass away from the centre's shares. Both are on its entries."""

    centre: Tensor
    moved: Tensor


class Problem(NamedTuple):
    """With A = out - discount * in, and with x the mass of a pair or of a state:

        minimise  c.q + sum phi(q) + sum w x(s,a) ln(x(s,a) / x(s))
        subject to  A q = start,  G q <= budget,  lower x <= q <= upper x.

    In an L1 ball, |q - centre x| <= radius x takes the place of the bounds.
    A centre z adds minus the regularizer's slope at z to c.

    Tables are float64, with one flat axis after the batch axes. `cost`, `log_center` and
    `log_guess` have all of those, and the others may have none. An executor gets one batch axis B,
    which is 1 in a table that all members share.
    """

    lower: Tensor  # [values], or the kernel
    upper: Tensor | None  # of a box, whose points are its entries and not its pairs
    start: Tensor | None  # [W]; by default the first state
    cost: Tensor  # [points], or [pairs] if `per_row`
    weights: Tensor  # [terms], or as `places` has them
    log_center: Tensor | None  # [points]
    discount: Tensor | None  # [1]
    usage: Tensor | None  # G, as [K * points]
    budget: Tensor | None  # [K]
    log_guess: Tensor | None  # [points]
    places: Tensor | None  # [points, terms] into `weights`, unless each term has just one
    pattern: Pattern  # on the CPU
    powers: tuple[float, ...]  # the kinds of the terms: see `constants.py`
    per_row: bool
    points: int
    cyclic: bool  # the pattern's one layer repeats for ever
    is_ball: bool = False  # `lower` is the dense centre, and `upper` each row's radius

    @property
    def boxed(self) -> bool:
        return self.upper is not None

    @property
    def constraints(self) -> int:
        return 0 if self.budget is None else self.budget.shape[-1]

    def as_box(self, slack: float = START_SLACK) -> tuple["Problem", "Ball | None"]:
        """A ball lies in the box [0, 1], or is its centre where its radius is 0. A fault is NaN."""
        if not self.is_ball or self.upper is None:
            return self, None
        centre = self.lower.unflatten(-1, (self.upper.shape[-1], -1))
        total, radius = centre.detach().clamp_min(0).sum(-1, keepdim=True), self.upper[..., None]
        is_valid = ((total - 1).abs() <= slack) & (radius >= 0)
        is_valid = is_valid & (centre.detach().amin(-1, keepdim=True) >= -slack)
        centre = torch.where(is_valid & (centre >= 0), centre, 0.0)
        centre = centre / torch.where(is_valid, centre.sum(-1, keepdim=True), 1.0)
        lower = torch.where(is_valid, torch.where(radius > 0, 0.0, centre), torch.nan)
        upper = torch.where(radius > 0, 1.0, centre)
        half = torch.where((radius > 0) & (radius < 2), radius / 2, 2.0).expand_as(centre)
        lower, upper, *ball = (table.flatten(-2) for table in (lower, upper, centre, half))
        return self._replace(lower=lower, upper=upper, is_ball=False), Ball(*ball)

    def with_tables(self, tables: Any) -> "Problem":
        return Problem(*tables, *self[len(tables) :])

    def without_values(self) -> "Problem":
        """Each table that there is gives way to a stand-in of its last axis's length."""
        tables: Any = self[:TABLES]
        shapes = [None if t is None else t.shape[-1:] for t in tables]
        return self.with_tables([s and torch.empty(s, device="meta") for s in shapes])

    def flat(self) -> "Problem":
        """With one batch axis."""
        return self.with_tables([with_one_axis(table) for table in self[:TABLES]])

    def select(self, members: Tensor) -> "Problem":
        """Some members of a flat problem, on the device of their indices."""

        def chosen(table: Any) -> Tensor:
            if len(table) == len(self.cost):
                table = table.index_select(0, members.to(table.device))
            return table.to(members.device)

        moved = self.with_tables([None if t is None else chosen(t) for t in self[:TABLES]])
        return moved._replace(
            places=None if self.places is None else self.places.to(members.device)
        )


class Settings(NamedTuple):
    """How to solve it."""

    backend: str  # numba, torch or cvxpy
    slack: float  # how far bounds may miss a distribution by rounding
    strict: bool  # raise on a failure
    tolerance: float = 1e-11  # relative to each state's mass, and to each point's stiffness
    is_wary: bool = False  # search for the multipliers slowly, as a second attempt does


class Answer(NamedTuple):
    q: Tensor  # [B, points]; NaN for a failed member
    log_q: Tensor
    multipliers: Tensor  # [B, K]
    report: Tensor  # [B, REPORT_SIZE], with the columns of `constants.py`
    tape: Tensor  # [B, size], for the backward pass; no columns unless it was asked for

    def merged(self, members: Tensor, rest: "Answer") -> "Answer":
        """With another attempt's answers for these members. The tape stays."""
        members = members.to(self.q.device)
        tables = [table.to(members.device) for table in rest[:4]]
        tables[3][:, ITERATIONS] += self.report.index_select(0, members)[:, ITERATIONS]
        pairs = zip(self[:4], tables, strict=True)
        return Answer._make([*(old.index_copy(0, members, new) for old, new in pairs), self.tape])


def weights_of_points(weights: Array, places: Array | None) -> Array:
    """`[..., points or 1, terms]`, of tensors or of arrays."""
    return weights[..., None, :] if places is None else weights[..., places]
