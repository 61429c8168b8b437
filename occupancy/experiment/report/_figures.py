"""The report's figures and their captions: curves for each scenario, or one overview of all."""

import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure

from occupancy.experiment._summary import margin
from occupancy.experiment.report._cells import Cell, brief_labels, grouped
from occupancy.experiment.report._findings import LEVEL_NOTE, Trend, leaders
from occupancy.experiment.report._plots import (
    SCALES,
    Curve,
    LineStyle,
    Plot,
    line_styles,
    save,
    uniform_curve,
    upper_end,
    weights_plot,
)
from occupancy.experiment.report._tables import ReportTable
from occupancy.experiment.report._words import BOLD, Words, config_name, for_matplotlib, plain


class ReportFigure(NamedTuple):
    name: str  # of its files
    section: str
    plot: Any  # with `title` and `save`
    caption: str


class Style(NamedTuple):
    """What a user may set for all figures. None leaves each figure its own."""

    words: Words = Words()
    uniform: bool = False  # each figure of regret also shows that of uniform play
    size: tuple[float, float] | None = None
    scales: Sequence[tuple[str, str]] | None = None
    title: str | None = None


def figures_of(
    cells: Sequence[Cell], trends: Sequence[Trend], measures: Sequence[str], style: Style
) -> list[ReportFigure]:
    lines = line_styles([(cell.name, cell.learner()) for cell in cells])
    drafts = [
        *(draft for measure in measures for draft in _curves(cells, measure, lines, style)),
        *_trends(trends, lines, style),
        *_weights(cells, style.words),
    ]
    named = []
    for stem, group in grouped(drafts, lambda draft: _slug(draft.stem)).items():
        for count, (_, section, subject, plot, what) in enumerate(group, 1):
            name = stem if len(group) == 1 else f"{stem}-{count}-{_slug(subject)}"
            caption = f"{what}: {plot.title}."
            options = {key: getattr(style, key) for key in ("size", "scales", "title")}
            plot = plot._replace(**{k: v for k, v in options.items() if v is not None})
            named.append(ReportFigure(name, section, plot, f"{caption} {plot.explanation()}"))
    return named


class _Draft(NamedTuple):
    stem: str
    section: str
    subject: str  # as it is typed, for the name of its files
    plot: Plot
    what: str


def _curves(
    cells: Sequence[Cell], measure: str, lines: dict[str, LineStyle], style: Style
) -> Iterator[_Draft]:
    having, words = [cell for cell in cells if measure in cell.measures], style.words
    if not having:
        known = ", ".join(dict.fromkeys(name for cell in cells for name in cell.measures))
        raise ValueError(f"no run has recorded {measure!r}; the measures are: {known}")
    label = words.key(measure)
    section = f"{label[:1].upper()}{label[1:]} over time"
    for scenario, group in grouped(having, Cell.scenario).items():
        first = group[0]
        curves = [
            Curve(
                cell.learner_in(words),
                cell.episodes,
                cell.measures[measure],
                *lines[cell.learner()],
                upper=None if cell.exact else _upper(cell, measure),
            )
            for cell in group
        ]
        # An adversary who watches treats each learner in its own way.
        is_shared = len(group) == 1 or not first.is_watched
        if style.uniform and measure == "regret" and is_shared:
            curves.append(
                uniform_curve(first.episodes, first.measures.__getitem__, exact=first.exact)
            )
        attacked = first.summary["attacked"] if is_shared else ()
        plot = Plot(first.scenario_in(words), label, curves, words.key("episode"), attacked)
        yield _Draft(measure, plain(section), scenario, plot, section)


def _upper(cell: Cell, measure: str) -> Any:
    if measure not in ("regret", "uniform_regret"):
        return None
    return upper_end(cell.measures.__getitem__, measure)


def _trends(trends: Sequence[Trend], lines: dict[str, LineStyle], style: Style) -> Iterator[_Draft]:
    words = style.words
    groups = grouped(trends, lambda trend: (trend.key, trend.axis, trend.scenario))
    for (key, axis, scenario), group in groups.items():
        curves = [
            Curve(
                trend.cells[0].learner_in(words, key),
                trend.x,
                trend.final("regret"),
                *lines[trend.cells[0].learner()],
                upper=None if trend.exact else trend.final("regret_upper"),
                fits=trend.lines(),
            )
            for trend in group
        ]
        if style.uniform and not group[0].cells[0].is_watched:
            trend = max(group, key=lambda trend: len(trend.x))
            curves.append(uniform_curve(trend.x, trend.final, exact=trend.exact))
        x_label = group[0].axis_in(words)
        title, y_label = group[0].cells[0].scenario_in(words, key), f"final {words.key('regret')}"
        plot = Plot(title, y_label, curves, x_label, marks_every_point=True)
        if group[0].is_of_learner and 0 < 30 * group[0].x[0] <= group[0].x[-1]:
            plot = plot._replace(scales=[SCALES["logx"]])  # a grid of powers, with no law to show
        what, stem = f"Final regret against {x_label}", "corruption" if axis != key else axis
        yield _Draft(f"regret-by-{stem}", plain(what), scenario, plot, what)


def _weights(cells: Sequence[Cell], words: Words) -> Iterator[_Draft]:
    for cell in cells:
        title = f"{cell.learner_in(words)} on {cell.scenario_in(words)}"
        attacked = cell.summary["attacked"]
        if plot := weights_plot(
            title, cell.episodes, cell.measures, attacked, cell.settings, words
        ):
            what = "The master's weight on each arm"
            subject = f"{cell.learner()}: {cell.scenario()}"
            yield _Draft("weights", "The master's weights", subject, plot, what)


def _slug(text: str) -> str:
    """Safe as a file name, in LaTeX too."""
    return re.sub(r"[^a-z0-9_]+", "-", text.lower())[:80].strip("-") or "figure"


_SHADES = LinearSegmentedColormap.from_list("shares", ["#FFFFFF", "#FDD9A0", "#E8833A", "#8C2D04"])
_NONE = "\N{EN DASH}"
NOTE = (
    "Mean regret as a share of uniform play's, with learners in the order of their worst share. "
    "The worst is over the scenarios to its left, and a learner that lacks one of them has none. "
    "A dash marks a share that is missing. "
    "The time is the median over a learner's scenarios, for one episode of one seed."
)


class Overview(NamedTuple):
    """Arrays are `[learners, scenarios]`, and NaN where there is no run or no share."""

    learners: list[str]
    scenarios: list[str]
    shares: np.ndarray
    margins: np.ndarray
    leads: np.ndarray
    microseconds: np.ndarray  # [learners]
    shared: int  # the worst share is over this many scenarios, which come first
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
        names = [_scenario(group[0], words) for group in groups]
        if len(set(names)) < len(names):
            names = [group[0].scenario_in(words) for group in groups]
        is_shared = _shared_scenarios(np.isfinite(shares))
        down = np.argsort(shares[:, is_shared].max(1), kind="stable")  # NaN goes last
        across = np.argsort(~is_shared, kind="stable")
        tables = (table[down][:, across] for table in (shares, margins, leads == 1))
        headings = [list(rows)[i] for i in down], [names[i] for i in across]
        exact = all(cell.exact for cell in cells)
        return cls._make([*headings, *tables, times[down], int(is_shared.sum()), exact, style])

    @property
    def worst(self) -> np.ndarray:
        return self.shares[:, : self.shared].max(1)

    def _with_worst(self, by_scenario: Any, worst: Any) -> list[Any]:
        return [*by_scenario[: self.shared], worst, *by_scenario[self.shared :]]

    def _cells(self, row: int) -> list[str]:
        own = list(zip(self.shares[row], self.leads[row], strict=True))
        shares = self._with_worst(own, (self.worst[row], False))
        texts = [_NONE if np.isnan(x) else f"{BOLD * bool(leads)}{x:z.2f}" for x, leads in shares]
        return [*texts, "" if np.isnan(time := self.microseconds[row]) else f"{time:,.0f}"]

    def table(self) -> ReportTable:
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
        header = ["agent", *self._with_worst(self.scenarios, "worst"), "microseconds"]
        title = "Share of uniform play's regret"
        return ReportTable("overview", title, note, header, rows, rows, records, LEVEL_NOTE)

    def save(self, *paths: Path) -> None:
        save(self._figure, paths)

    def _figure(self) -> Figure:
        untinted = np.full(len(self.learners), np.nan)
        shades = np.column_stack([*self._with_worst(self.shares.T, self.worst), untinted])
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
        names = [*map(for_matplotlib, self._with_worst(self.scenarios, "worst")), "time, µs"]
        axes.set_xticks(
            range(columns), names, rotation=40, ha="left", rotation_mode="anchor", size=8
        )
        axes.set_yticks(range(rows), list(map(for_matplotlib, self.learners)), size=8)
        for edge in (self.shared - 0.5, self.shared + 0.5):
            axes.axvline(edge, color="black", linewidth=0.8)
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.grid(False)
        axes.spines[:].set_visible(False)
        axes.set_xlabel(
            "Regret as a share of uniform play's. Bold: the least, or level with it.\n"
            "Worst: of the scenarios to its left."
        )
        return figure


def _shared_scenarios(has_share: np.ndarray) -> np.ndarray:
    """A mask. Worst cases compare only over the same scenarios, or missing a hard one would pay.

    The choice is among each learner's own scenarios and those that most learners have. It is the
    one that ranks the most shares.
    """
    learners = has_share.sum(0)
    choices = np.r_[learners >= learners[:, None], has_share]
    ranked = (has_share >= choices[:, None]).all(2).sum(1)
    return choices[np.argmax(ranked * choices.sum(1))]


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
