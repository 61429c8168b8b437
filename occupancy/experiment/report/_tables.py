"""The tables of final regret and of fits, as terminal text, CSV and LaTeX."""

import json
import re
import textwrap
from collections.abc import Sequence
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
import pandas

from occupancy.experiment._summary import decimals_for, estimate, margin
from occupancy.experiment.report._cells import Cell, grouped
from occupancy.experiment.report._findings import LEVEL_NOTE, Fit, Trend, differences, leaders
from occupancy.experiment.report._words import BOLD, CORRUPTION, Words, for_latex, math, plain
from occupancy.experiment.storage._format import csv_text, printable

Sections = dict[str, list[list[str]]]
"""Rows of labels, under headings."""
_MOST_UPRIGHT = 8  # columns; the names of more are turned on their side


class ReportTable(NamedTuple):
    name: str  # of its files
    title: str
    note: str
    header: list[str]
    sections: Sections  # with the settings as they are typed, for the terminal
    typeset: Sections  # in words, for LaTeX and the page
    records: list[dict[str, Any]]  # the same rows, as numbers in full
    typeset_note: str = ""

    def text(self) -> str:
        rows = [self.header, *(row for rows in self.sections.values() for row in rows)]
        cells = pandas.DataFrame(rows).map(plain).set_index(0).rename_axis(None)
        lines = (f"  {line}".rstrip() for line in cells.to_string(header=False).splitlines())
        parts = [self.title, next(lines)]
        for heading, rows in self.sections.items():
            parts += [*filter(None, [plain(heading)]), *islice(lines, len(rows))]
        return "\n".join([*parts, textwrap.fill(self.note, 100)])

    def csv(self) -> str:
        cells = [{csv_text(k): _csv_value(v) for k, v in row.items()} for row in self.records]
        return pandas.DataFrame(cells, dtype=object).to_csv(index=False, lineterminator="\n")

    def latex(self) -> str:
        def line(row: list[str]) -> str:
            return " & ".join(map(for_latex, row)) + r" \\"

        count = len(self.header)
        first, *others = map(for_latex, self.header)
        if is_wide := count > _MOST_UPRIGHT:
            others = [rf"\rotatebox{{90}}{{{name}}}" for name in others]
        else:
            others = list(map(_stacked, others))
        lines = [
            rf"% Needs \usepackage{{booktabs{',graphicx' * is_wide}}}.",
            f"% {self.note} {self.typeset_note}".rstrip(),
            r"{\small\setlength{\tabcolsep}{4pt}%",
            rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}",
            r"\toprule",
            " & ".join([first, *others]) + r" \\",
        ]
        for heading, rows in self.typeset.items():
            title = rf"\multicolumn{{{count}}}{{l}}{{\emph{{{for_latex(heading)}}}}} \\"
            lines += [r"\midrule", *[title] * bool(heading), *map(line, rows)]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", ""])


def _stacked(name: str) -> str:
    """Two plain words stand one above the other, to keep the table within a page's width."""
    return re.sub(r"^([a-z]+) ([a-z]+)$", r"\\shortstack[r]{\1\\\\\2}", name)


def _csv_value(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list) else csv_text(value)


def regret_table(cells: Sequence[Cell], reference: str | None, words: Words) -> ReportTable:
    """`reference` names the learner that differences are taken from; by default, the first."""
    if reference is not None and not any(reference in cell.names() for cell in cells):
        names = ", ".join(dict.fromkeys(cell.name for cell in cells))
        raise ValueError(f"the reference {reference!r} is none of: {names}")
    groups, records = grouped(cells, Cell.scenario), []
    # One precision for the whole table: three digits in the scenario of the smallest numbers.
    sizes = [max(abs(cell.regret) for cell in group) for group in groups.values()]
    decimals = max(0, *(decimals_for(size) - 1 for size in sizes))
    sections: Sections = {}
    typeset: Sections = {}
    for scenario, group in groups.items():
        base = next((c for c in group if reference is None or reference in c.names()), None)
        best = leaders(group) if len(group) > 1 else []
        found: list[Any] = [_record(cell, base) | {"leads": cell in best} for cell in group]
        is_known = all(c.corruption_exact and c.corruption == group[0].corruption for c in group)
        corruption = estimate(max(cell.corruption for cell in group))
        heading = f"{printable(scenario)}; C^P {'=' if is_known else 'at most'} {corruption}"
        sections[heading] = [
            [printable(record["learner"]), *_row(record, cell is base, None)]
            for record, cell in zip(found, group, strict=True)
        ]
        relation, first = "=" if is_known else math(r"\leq"), group[0]
        corruption = corruption.rstrip("0").rstrip(".") if "." in corruption else corruption
        heading = (
            f"{first.scenario_in(words, 'episodes')}; "
            f"{math('T')} = {first.settings['episodes']:,}, {CORRUPTION} {relation} {corruption}"
        )
        for record, cell in zip(found, group, strict=True):
            seeds, regret, *rest = _row(record, cell is base, decimals)
            row = [cell.learner_in(words), seeds, BOLD * record["leads"] + regret, *rest]
            typeset.setdefault(heading, []).append(row)
        records += found
    note = (
        "Means over seeds, ± half a 95% interval. A difference is the agent's regret minus the "
        "reference's, paired by seed."
    )
    if not all(cell.exact for cell in cells):
        note += " 'a to b' is a range: the best fixed policy was not proved best in time."
    header = ["agent", "seeds", "regret", "difference", "uniform play", "dynamic regret"]
    return ReportTable(
        "table", "Final regret", note, header, sections, typeset, records, LEVEL_NOTE
    )


def fits_table(trends: Sequence[Trend], words: Words) -> ReportTable:
    sections: Sections = {}
    typeset: Sections = {}
    records, has_fits = [], not all(trend.is_of_learner for trend in trends)
    is_used = [has_fits, has_fits, any(trend.is_of_learner for trend in trends)]
    for trend in trends:
        slope, exponent, first = trend.slope(), trend.exponent(), trend.cells[0]
        best = leaders(trend.cells)[0] if trend.is_of_learner else None
        is_at_edge = best is not None and trend.is_at_edge(best)
        value = best and best.shown[trend.key]
        against = trend.key if trend.axis == trend.key else f"{trend.axis}, set by {trend.key}"
        remark = "" if trend.exact else " [lower ends of ranges]"
        fits = ["", ""] if best else [_fit_text(slope), _fit_text(exponent, 2)]
        texts = [*fits, "" if best is None else f"{value:g}" + " (edge)" * is_at_edge]
        points, used = len(trend.x), int(trend.in_logarithms.sum())
        count = f"{points} ({used} for the exponent)" if 0 < used < points else str(points)
        numbers = [count, *compress(texts, is_used)]
        heading = printable(f"{trend.scenario}; against {against}")
        sections.setdefault(heading, []).append([printable(trend.learner) + remark, *numbers])
        heading = f"{first.scenario_in(words, trend.key)}; against {trend.axis_in(words)}"
        typeset.setdefault(heading, []).append(
            [first.learner_in(words, trend.key) + remark, *numbers]
        )
        records.append(
            {
                "scenario": trend.scenario,
                "learner": trend.learner,
                "key": trend.key,
                "against": trend.axis,
                "points": points,
                "slope": slope.value,
                "slope_margin": slope.margin,
                "exponent": exponent.value,
                "exponent_margin": exponent.margin,
                "exponent_points": used,
                "regret_exact": trend.exact,
                "best": value,
                "best_at_edge": best and is_at_edge,
            }
        )
    notes = (
        "Least-squares slopes of mean final regret, on linear and on log-log axes, ± half a 95% "
        "interval.",
        "The intervals cover the noise of seeds, not the fit of a straight line.",
        "The best value of an agent's own number is that of the least mean regret.",
    )
    note = " ".join(compress(notes, is_used))
    header = ["agent", "points", *compress(["slope", "exponent", "best"], is_used)]
    return ReportTable("fits", "Fits", note, header, sections, typeset, records)


def _record(cell: Cell, base: Cell | None) -> dict[str, Any]:
    final = {name: values[-1] for name, values in cell.measures.items()}
    gaps = np.empty(0) if base is None or base is cell else differences(cell, base)
    return {
        "scenario": cell.scenario(),
        "learner": cell.learner(),
        **{key: cell.settings[key] for key in ("env", "adversary", "agent", "episodes")},
        "preset": cell.summary["preset"],
        **cell.shown,
        "seeds": len(cell.seeds),
        "regret": final["regret"].mean(),
        "regret_margin": float(margin(final["regret"])),
        "regret_upper": final["regret_upper"].mean(),
        "regret_exact": cell.exact,
        "reference": base and base.learner(),
        "paired_seeds": len(gaps),
        "difference": gaps.mean() if len(gaps) else np.nan,
        "difference_margin": float(margin(gaps)),
        **{m: final[m].mean() for m in ("uniform_regret", "dynamic_regret", "cumulative_loss")},
        "corruption": cell.corruption,
        "corruption_exact": cell.corruption_exact,
    }


def _row(record: dict[str, Any], is_reference: bool, decimals: int | None) -> list[str]:
    doubt = None if record["regret_exact"] else record["regret_upper"] - record["regret"]

    def ranged(value: float, half_width: float | None) -> str:
        return estimate(value, half_width, None if doubt is None else value + doubt, decimals)

    difference = _fit_text(Fit(record["difference"], record["difference_margin"]), decimals)
    return [
        str(record["seeds"]),
        ranged(record["regret"], record["regret_margin"]),
        "reference" if is_reference else difference,
        ranged(record["uniform_regret"], None),
        estimate(record["dynamic_regret"], decimals=decimals),
    ]


def _fit_text(fit: Fit, decimals: int | None = None) -> str:
    return "none" if np.isnan(fit.value) else estimate(*fit, decimals=decimals)
