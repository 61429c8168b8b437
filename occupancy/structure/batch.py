"""The one form in which every back end receives its problems, and returns its answers."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from occupancy.structure.records import Array, Pattern

TOLERANCE = 1e-11  # on each state's relative flow imbalance


class Objective(NamedTuple):
    """What the points are, and the kinds of the regularizer's terms."""

    powers: tuple[float, ...]
    boxed: bool  # the points are a box's entries, not pairs
    per_row: bool  # the cost is given for each pair
    points: int


class Batch(NamedTuple):
    """Float64 tensors of two axes. The first, B, may be 1 in those that all members share."""

    pattern: Pattern  # on the CPU
    objective: Objective
    lower: Tensor  # [B or 1, values]; a known kernel is both bounds
    upper: Tensor
    start: Tensor | None  # [B or 1, W]; by default the first state
    cost: Tensor  # [B, points or pairs]
    weights: Tensor  # [B or 1, any]
    places: Tensor | None  # [points, terms] into `weights`, unless each term has just one
    log_center: Tensor | None  # [B, points]
    log_guess: Tensor | None
    slack: float  # how far bounds may miss a distribution by rounding
    tolerance: float

    def select(self, members: Tensor) -> "Batch":
        """Some of the members, on the device of their indices."""
        device = members.device

        def chosen(table: Tensor) -> Tensor:
            if len(table) == len(self.cost):
                table = table.index_select(0, members.to(table.device))
            return table.to(device)

        names = ("lower", "upper", "start", "cost", "weights", "log_center", "log_guess")
        tables = {n: chosen(getattr(self, n)) for n in names if getattr(self, n) is not None}
        places = None if self.places is None else self.places.to(device)
        return self._replace(places=places, **tables)  # type: ignore[arg-type]


def weights_of_points(weights: Array, places: Array | None) -> Array:
    """`[B or 1, points or 1, terms]`, of tensors or of arrays."""
    return weights[:, None] if places is None else weights[:, places]


class Tables(NamedTuple):
    """A projection's tensors that may have batch axes. The first six are those of `Wanted`."""

    lower: Tensor  # or the kernel
    upper: Tensor | None
    start: Tensor | None
    cost: Tensor
    weights: Tensor
    log_center: Tensor | None
    log_guess: Tensor | None


class Options(NamedTuple):
    """The rest of a projection."""

    places: Tensor | None
    pattern: Pattern
    objective: Objective
    compiled: bool  # the numba back end, not the torch one
    slack: float
    strict: bool  # raise on a failure
    discount: float = 1.0  # below 1, the pattern's one layer repeats for ever

    def shared(self) -> tuple[Any, ...]:
        return (self.places, *self.pattern, *self.objective, self.compiled)


def with_one_axis(table: Any) -> Any:
    if table is None or table.dim() == 2:
        return table
    return table.reshape(math.prod(table.shape[:-1]), table.shape[-1])


def as_batch(tables: Tables, options: Options) -> Batch:
    lower, upper, start, cost, weights, log_center, log_guess = map(with_one_axis, tables)
    return Batch(
        pattern=options.pattern,
        objective=options.objective,
        lower=lower,
        upper=lower if upper is None else upper,
        start=start,
        cost=cost,
        weights=weights,
        places=options.places,
        log_center=log_center,
        log_guess=log_guess,
        slack=options.slack,
        tolerance=TOLERANCE,
    )


class Answer(NamedTuple):
    q: Tensor  # [B, points]; NaN for a failed member
    log_q: Tensor
    report: Tensor  # [B, REPORT_SIZE], with the columns of `constants.py`
    tape: Tensor  # [B, size], private to the back end; no columns unless it was asked for


class Wanted(NamedTuple):
    """Which gradients to compute."""

    lower: bool
    upper: bool
    start: bool
    cost: bool
    weights: bool
    log_center: bool


class Backward(NamedTuple):
    """The input of a backward pass. Its result has a `[B, size]` gradient for each of `Wanted`."""

    pattern: Pattern
    objective: Objective
    values: int  # how many the pattern stores
    wanted: Wanted
    tape: Tensor
    of_q: Tensor | None  # the incoming gradients, [B, points]
    of_log_q: Tensor | None
    weights: Tensor
    places: Tensor | None
    log_center: Tensor | None

    def gradient_sizes(self) -> list[int]:
        weights = self.weights.shape[1]
        return gradient_sizes(self.pattern, self.objective, self.values, weights, self.wanted)


def gradient_sizes(
    pattern: Pattern, objective: Objective, values: int, weights: int, wanted: Wanted
) -> list[int]:
    """The size of each of a member's gradients: 0 if it is not wanted."""
    costs = pattern.row_of.numel() if objective.per_row else objective.points
    sizes = (values, values, pattern.row_of.shape[1], costs, weights, objective.points)
    return [size if is_wanted else 0 for size, is_wanted in zip(sizes, wanted, strict=True)]
