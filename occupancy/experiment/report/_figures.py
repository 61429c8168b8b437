"""The report's figures: which there are, and what their captions say."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from occupancy.experiment._labels import plain
from occupancy.experiment._plots import (
    SCALES,
    Curve,
    Look,
    Plot,
    looks_of,
    uniform_curve,
    upper_end,
    weights_plot,
)
from occupancy.experiment._words import Words
from occupancy.experiment.report._cells import Cell, grouped
from occupancy.experiment.report._trends import Trend


class Figure(NamedTuple):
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
) -> list[Figure]:
    looks = looks_of([(cell.name, cell.learner()) for cell in cells])
    drafts = [
        *(draft for measure in measures for draft in _curves(cells, measure, looks, style)),
        *_trends(trends, looks, style),
        *_weights(cells, style.words),
    ]
    named = []
    for stem, group in grouped(drafts, lambda draft: _slug(draft.stem)).items():
        for count, (_, section, subject, plot, what) in enumerate(group, 1):
            name = stem if len(group) == 1 else f"{stem}-{count}-{_slug(subject)}"
            caption = f"{what}: {plot.title}."
            options = {key: getattr(style, key) for key in ("size", "scales", "title")}
            plot = plot._replace(**{k: v for k, v in options.items() if v is not None})
            named.append(Figure(name, section, plot, f"{caption} {plot.explanation()}"))
    return named


class _Draft(NamedTuple):
    stem: str
    section: str
    subject: str  # as it is typed, for the name of its files
    plot: Plot
    what: str


def _curves(
    cells: Sequence[Cell], measure: str, looks: dict[str, Look], style: Style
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
                *looks[cell.learner()],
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


def _trends(trends: Sequence[Trend], looks: dict[str, Look], style: Style) -> Iterator[_Draft]:
    words = style.words
    groups = grouped(trends, lambda trend: (trend.key, trend.axis, trend.scenario))
    for (key, axis, scenario), group in groups.items():
        curves = [
            Curve(
                trend.cells[0].learner_in(words, key),
                trend.x,
                trend.final("regret"),
                *looks[trend.cells[0].learner()],
                upper=None if trend.exact else trend.final("regret_upper"),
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
