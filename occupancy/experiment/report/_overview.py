"""All learners on all scenarios at once: each one's share of uniform play's regret."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure

from occupancy.experiment._labels import BOLD, for_matplotlib, plain
from occupancy.experiment._plots import save
from occupancy.experiment._statistics import margin
from occupancy.experiment._words import Words, config_name
from occupancy.experiment.report._cells import Cell, brief_labels, grouped
from occupancy.experiment.report._figures import Style
from occupancy.experiment.report._ranking import leaders
from occupancy.experiment.report._table import Table

_SHADES = LinearSegmentedColormap.from_list("shares", ["#FFFFFF", "#FDD9A0", "#E8833A", "#8C2D04"])
_NONE = "\N{EN DASH}"
NOTE = (
    "Mean regret as a share of uniform play's, with learners in the order of their worst share. "
    "A dash marks a share that is missing, which the worst leaves out. "
    "The time is the median over the scenarios, for one episode of one seed."
)


class Overview(NamedTuple):
    """Arrays are `[learners, scenarios]`, and NaN where there is no run or no share."""

    learners: list[str]
    scenarios: list[str]
    shares: np.ndarray
    margins: np.ndarray
    leads: np.ndarray
    microseconds: np.ndarray  # [learners]
    is_exact: bool
    style: Style

    @classmethod
    def of(cls, cells: Sequence[Cell], style: Style) -> "Overview":
        words, groups = style.words, list(grouped(cells, Cell.scenario).values())
        labels = brief_labels(groups, words)
        rows = grouped(cells, labels.__getitem__)
        shares, margins, leads = np.full((3, len(rows), len(groups)), np.nan)
        for column, group in enumerate(groups):
            uniform, best = _uniform_regret(group), leaders(group)
            for cell in group:
                place = list(rows).index(labels[cell]), column
                regret = cell.measures["regret"][-1]
                shares[place], margins[place] = regret.mean() / uniform, margin(regret) / uniform
                leads[place] = cell in best
        times = np.array([_median([cell.microseconds for cell in own]) for own in rows.values()])
        order = np.argsort(np.fmax.reduce(shares, 1), kind="stable")
        names = [_scenario(group[0], words) for group in groups]
        if len(set(names)) < len(names):
            names = [group[0].scenario_in(words) for group in groups]
        tables = (table[order] for table in (shares, margins, leads == 1, times))
        exact = all(cell.exact for cell in cells)
        return cls._make([[list(rows)[i] for i in order], names, *tables, exact, style])

    @property
    def worst(self) -> np.ndarray:
        return np.fmax.reduce(self.shares, 1)

    def _cells(self, row: int) -> list[str]:
        shares = zip([*self.shares[row], self.worst[row]], [*self.leads[row], False], strict=True)
        texts = [_NONE if np.isnan(x) else f"{BOLD * bool(leads)}{x:z.2f}" for x, leads in shares]
        return [*texts, "" if np.isnan(time := self.microseconds[row]) else f"{time:,.0f}"]

    def table(self) -> Table:
        rows = {"": [[name, *self._cells(row)] for row, name in enumerate(self.learners)]}
        records: list[dict[str, Any]] = [
            {
                "learner": plain(self.learners[row]),
                "scenario": plain(self.scenarios[column]),
                "share": self.shares[row, column],
                "share_margin": self.margins[row, column],
                "worst_share": self.worst[row],
                "microseconds": self.microseconds[row],
            }
            for row, column in np.argwhere(np.isfinite(self.shares))
        ]
        note = NOTE + " Where regret is a range, this is its lower end." * (not self.is_exact)
        header = ["agent", *self.scenarios, "worst", "microseconds"]
        bold = "Bold marks the least regret and those level with it."
        return Table(
            "overview", "Share of uniform play's regret", note, header, rows, rows, records, bold
        )

    def save(self, *paths: Path) -> None:
        save(self._figure, paths)

    def _figure(self) -> Figure:
        shades = np.c_[self.shares, self.worst, np.full(len(self.learners), np.nan)]
        rows, columns = shades.shape
        size = self.style.size or (2.6 + 0.43 * columns, 1.5 + 0.19 * rows)
        figure = Figure(figsize=size, layout="constrained")
        if self.style.title:
            figure.suptitle(for_matplotlib(self.style.title))
        axes = figure.subplots()
        norm = PowerNorm(0.6, 0, 1.2, clip=True)
        axes.imshow(np.ma.masked_invalid(shades), cmap=_SHADES, norm=norm, aspect="auto")
        for row in range(rows):
            for column, text in enumerate(self._cells(row)):
                write = functools.partial(axes.text, column, row, ha="center", va="center", size=7)
                colour = "white" if shades[row, column] > 0.75 else "black"
                weight = "bold" if text.startswith(BOLD) else "normal"
                write(text.removeprefix(BOLD).replace("-", "\u2212"), color=colour, weight=weight)
        names = [*map(for_matplotlib, self.scenarios), "worst", "time, µs"]
        axes.set_xticks(
            range(columns), names, rotation=40, ha="left", rotation_mode="anchor", size=8
        )
        axes.set_yticks(range(rows), list(map(for_matplotlib, self.learners)), size=8)
        axes.axvline(columns - 2.5, color="black", linewidth=0.8)
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.grid(False)
        axes.spines[:].set_visible(False)
        axes.set_xlabel("Regret as a share of uniform play's. Bold: the least, or level with it.")
        return figure


def _uniform_regret(group: Sequence[Cell]) -> float:
    """An adversary who watches would treat uniform play in its own way, so that must have run."""
    played = [cell.regret for cell in group if config_name(cell.settings["agent"]) == "uniform"]
    if not played and group[0].is_watched:
        raise ValueError(f"the overview needs a run of agent=uniform on {group[0].scenario()}")
    regret = played[0] if played else group[0].measures["uniform_regret"][-1].mean()
    return regret if regret > 1e-9 else np.nan


def _scenario(cell: Cell, words: Words) -> str:
    """The name that a study gives it, if there is one."""
    for word in cell.runs[0].record["overrides"]:
        if word.startswith("scenario="):
            return words.key(word.removeprefix("scenario="))
    return cell.scenario_in(words)


def _median(values: Sequence[float]) -> float:
    known = [value for value in values if np.isfinite(value)]
    return float(np.median(known)) if known else np.nan
