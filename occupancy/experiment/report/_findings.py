"""What a sweep shows: lines fitted against a swept number, and who has the least regret."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from occupancy.experiment._summary import estimate, margin
from occupancy.experiment.report._cells import Cell, brief_labels, grouped, is_of_learner
from occupancy.experiment.report._plots import FittedLine
from occupancy.experiment.report._words import Words

_CORRUPTION_AXIS = "corruption C^P"


class Fit(NamedTuple):
    value: float  # NaN if there is none
    margin: float


class Trend(NamedTuple):
    """Cells that differ in one key alone, in increasing order of `x`."""

    key: str
    axis: str  # the key, or the corruption that it brings about
    cells: list[Cell]
    x: np.ndarray

    @property
    def scenario(self) -> str:
        return self.cells[0].scenario(without=self.key)

    @property
    def learner(self) -> str:
        return self.cells[0].learner(without=self.key)

    @property
    def exact(self) -> bool:
        return all(cell.exact for cell in self.cells)

    @property
    def is_of_learner(self) -> bool:
        return is_of_learner(self.key)

    def is_at_edge(self, cell: Cell) -> bool:
        return cell in (self.cells[0], self.cells[-1])

    def axis_in(self, words: Words) -> str:
        if self.axis == self.key:
            return words.key(self.key)
        return words.key("corruption" if self.axis == _CORRUPTION_AXIS else "corruption_bound")

    def final(self, measure: str) -> np.ndarray:
        """`[points, seeds]`, NaN where a point lacks a seed that another has."""
        seeds = np.unique(np.concatenate([cell.seeds for cell in self.cells]))
        table = np.full((len(self.cells), len(seeds)), np.nan)
        for row, cell in zip(table, self.cells, strict=True):
            row[np.searchsorted(seeds, cell.seeds)] = cell.measures[measure][-1]
        return table

    def slope(self) -> Fit:
        """Of mean regret against x, by least squares."""
        return _jackknife(lambda means: _slope(self.x, means), self.final("regret"))

    @property
    def in_logarithms(self) -> np.ndarray:
        """The points that an exponent is fitted to: those with a positive x, or none.

        It needs three, with positive regret. Against a learner's own number, regret has a least
        value and follows no power.
        """
        positive = (self.x > 0) & (not self.is_of_learner)
        has_fit = positive.sum() >= 3 and (self._means[positive] > 1e-9).all()
        return positive & has_fit

    @property
    def _means(self) -> np.ndarray:
        return np.nanmean(self.final("regret"), 1)

    def lines(self) -> dict[str, FittedLine]:
        """By the scale on which each is straight. Each passes through the mean of its points."""
        if self.is_of_learner:
            return {}
        slope, used = self.slope(), self.in_logarithms
        y = self._means.mean() + slope.value * (self.x - self.x.mean())
        lines = {"linear": FittedLine(self.x, y, f"slope {estimate(*slope)}")}
        if used.any():
            x, exponent = np.log(self.x[used]), self.exponent()
            y = np.exp(np.log(self._means[used]).mean() + exponent.value * (x - x.mean()))
            lines["log"] = FittedLine(self.x[used], y, f"slope {estimate(*exponent, decimals=2)}")
        return lines

    def exponent(self) -> Fit:
        """The slope in logarithms."""
        if not (positive := self.in_logarithms).any():
            return Fit(np.nan, np.nan)

        def fit(means: np.ndarray) -> float:
            if not (means > 1e-9).all():
                return np.nan
            return _slope(np.log(self.x[positive]), np.log(means))

        return _jackknife(fit, self.final("regret")[positive])


def trends_of(cells: Sequence[Cell]) -> Iterator[Trend]:
    for key in dict.fromkeys(key for cell in cells for key in cell.shown):
        numbered = [cell for cell in cells if type(cell.shown.get(key)) in (int, float)]
        for series in _differing_in(key, numbered):
            series.sort(key=lambda cell: cell.shown[key])
            x = np.array([cell.shown[key] for cell in series], np.float64)
            if len(set(x)) > 1:
                yield Trend(key, key, series, x)
                corruption = np.array([cell.corruption for cell in series])
                if key.startswith("adversary.") and (np.diff(corruption) > 1e-9).all():
                    exact = all(cell.corruption_exact for cell in series)
                    axis = _CORRUPTION_AXIS if exact else f"upper bound on {_CORRUPTION_AXIS}"
                    yield Trend(key, axis, series, corruption)


def _differing_in(key: str, cells: list[Cell]) -> list[list[Cell]]:
    return list(grouped(cells, lambda cell: (cell.scenario(key), cell.learner(key))).values())


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    centred = x - x.mean()
    return float(centred @ y / (centred @ centred))


def _jackknife(fit: Callable[[np.ndarray], float], table: np.ndarray) -> Fit:
    """The fit to the means of `table` `[points, seeds]`.

    Its interval leaves a seed out of all points at once: points that share seeds are dependent.
    """
    value, seeds = fit(np.nanmean(table, 1)), table.shape[1]
    if (np.isfinite(table).sum(1) < 2).any():
        return Fit(value, np.nan)
    partial = np.array([fit(np.nanmean(np.delete(table, seed, 1), 1)) for seed in range(seeds)])
    return Fit(value, float(margin((seeds - 1) * partial)))


_MOST_SCENARIOS = 4  # that get a sentence each
_CLOSE = 0.05  # of uniform play's regret
LEVEL_NOTE = (
    "Bold marks the least regret and those level with it: the interval of their paired difference "
    f"holds 0, and stays below {_CLOSE:g} of uniform play's regret."
)


def differences(cell: Cell, base: Cell) -> np.ndarray:
    """Of final regret, on the seeds that both have."""
    _, own, other = np.intersect1d(cell.seeds, base.seeds, return_indices=True)
    # A shared comparator cancels, so a difference is exact even where regret is a range.
    measure = "regret" if cell.is_watched else "cumulative_loss"
    return cell.measures[measure][-1, own] - base.measures[measure][-1, other]


class Standing(NamedTuple):
    """The cell of least mean regret, and those whose paired difference from it may be 0."""

    best: Cell
    level: list[Cell]  # that difference is also surely small
    unsure: list[Cell]  # it may be large: noise alone must not make a leader

    @classmethod
    def of(cls, group: Sequence[Cell]) -> "Standing":
        found = cls(best := min(group, key=lambda cell: cell.regret), [], [])
        close = _CLOSE * abs(best.measures["uniform_regret"][-1].mean())
        for cell in group:
            if cell is not best and len(gaps := differences(cell, best)):
                doubt = np.nan_to_num(margin(gaps))
                if gaps.mean() <= doubt + 1e-9:
                    is_close = gaps.mean() + doubt <= close + 1e-9
                    (found.level if is_close else found.unsure).append(cell)
        return found

    def remarks(self, named: Callable[[list[Cell]], str]) -> str:
        kinds = {"Level with it": self.level, "Too noisy to tell from it": self.unsure}
        return "".join(f" {kind}: {named(cells)}." for kind, cells in kinds.items() if cells)


def leaders(group: Sequence[Cell]) -> list[Cell]:
    """The cell of least mean regret, then those level with it."""
    standing = Standing.of(group)
    return [standing.best, *standing.level]


def best_value(trend: Trend, words: Words) -> tuple[str, bool]:
    """A sentence on a sweep of a learner's number, and whether the best is at the grid's edge."""
    standing = Standing.of(trend.cells)
    best = standing.best
    learner, scenario = best.learner_in(words, trend.key), best.scenario_in(words, trend.key)
    text = (
        f"{learner} on {scenario} is best with {words.setting(trend.key, best.shown[trend.key])}, "
        f"at a regret of {_regret(best)}."
    )
    text += standing.remarks(lambda cells: _joined([f"{c.shown[trend.key]:g}" for c in cells]))
    if is_at_edge := trend.is_at_edge(best):
        direction = "smaller" if best is trend.cells[0] else "larger"
        text += f" That is the edge of the grid, so try {direction} values."
    return text, is_at_edge


def findings(cells: Sequence[Cell], trends: Sequence[Trend], words: Words) -> Iterator[str]:
    groups = list(grouped(cells, Cell.scenario).values())
    if len(groups) > _MOST_SCENARIOS:
        yield _of_many_scenarios(groups, words)
    else:
        yield from (_of_one_scenario(group, words) for group in groups)
    yield from [best_value(t, words)[0] for t in trends if t.is_of_learner][:_MOST_SCENARIOS]


def _of_many_scenarios(groups: Sequence[Sequence[Cell]], words: Words) -> str:
    labels = brief_labels(groups, words)
    wins = Counter(labels[cell] for group in groups for cell in leaders(group))
    played = Counter(labels.values())

    def tally(label: str, count: int) -> str:
        has_missed = played[label] < len(groups)
        return f"{label} in {count}" + f" of the {played[label]} that it played" * has_missed

    counts = _joined([tally(*winner) for winner in wins.most_common(3)])
    return f"Of {len(groups)} scenarios, the least regret or one level with it goes to {counts}."


def _of_one_scenario(group: Sequence[Cell], words: Words) -> str:
    labels = brief_labels([group], words)
    standing, worst = Standing.of(group), max(group, key=lambda cell: cell.regret)
    best = standing.best
    claim = "the least regret," if len(group) > 1 else "a regret of"
    text = f"{best.scenario_in(words)}: {labels[best]} has {claim} {_regret(best)}."
    text += standing.remarks(lambda cells: "; ".join(labels[cell] for cell in cells))
    if worst not in (best, *standing.level):
        text += f" {labels[worst]} has the most, {_regret(worst)}."
    return text + " One seed cannot tell these apart." * (len(best.seeds) == 1 < len(group))


def _regret(cell: Cell) -> str:
    upper = None if cell.exact else cell.measures["regret_upper"][-1].mean()
    return estimate(cell.regret, float(margin(cell.measures["regret"][-1])), upper)


def _joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
