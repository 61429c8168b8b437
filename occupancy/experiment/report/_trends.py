"""Final regret against a swept number, and the lines fitted to it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from occupancy.experiment._statistics import margin
from occupancy.experiment._words import Words
from occupancy.experiment.report._cells import Cell, grouped, is_of_learner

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

    def exponent(self) -> Fit:
        """The slope in logarithms, over the positive x.

        It needs three points, with positive regret. Against a learner's own number, regret has a
        least value and follows no power.
        """
        positive = (self.x > 0) & (not self.is_of_learner)
        if positive.sum() < 3:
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
