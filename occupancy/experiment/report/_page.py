"""The report as one HTML page that needs no other file."""

import base64
import json
import re
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from occupancy.experiment._labels import BOLD, plain
from occupancy.experiment.report._cells import Cell, grouped
from occupancy.experiment.report._figures import Figure
from occupancy.experiment.report._table import Table

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left; white-space: normal; min-width: 8rem }
.best { font-weight: 700 }
thead th { border-bottom: 2px solid #222 } tbody th { background: #f2f2f2; font-weight: 600 }
tbody th span { display: block; max-width: 85vw }
figure { margin: 1.2rem 0 } img { display: block; max-width: 100%; max-height: 90vh; margin: auto }
figcaption, .note { color: #666; font-size: .85rem }
.notices { border-left: 4px solid #D55E00; padding: .1rem 1rem; background: #fdf4ee }
.notices h2 { margin-top: .6rem }
pre { white-space: pre-wrap; font-size: .8rem }
</style>"""


def page(
    title: str,
    findings: Sequence[str],
    census: str,
    notices: dict[str, list[str]],
    tables: Sequence[Table],
    figures: Sequence[Figure],
    cells: Sequence[Cell],
    folder: Path,
) -> str:
    """`folder` holds the figures' PNG files."""
    parts = [_HEAD, _tag("title", title), _tag("h1", title)]
    parts += [*(_tag("p", plain(text)) for text in findings), _tag('p class="note"', census)]
    for heading, items in notices.items():
        listed = "".join(_tag("li", item) for item in items)
        parts.append(f'<div class="notices">{_tag("h2", heading)}<ul>{listed}</ul></div>')
    for table in tables:
        parts += _table(table)
    for section, group in grouped(figures, lambda figure: figure.section).items():
        parts += [_tag("h2", section), *(_figure(figure, folder) for figure in group)]
    parts.append(_tag("h2", "Settings"))
    for cell in cells:
        lines = [f"{key}: {json.dumps(v, ensure_ascii=False)}" for key, v in cell.settings.items()]
        lines += [f"folder: {run.folder}" for run in cell.runs]
        summary = _tag("summary", f"{cell.learner()}: {cell.scenario()}")
        parts += ["<details>", summary, _tag("pre", "\n".join(lines)), "</details>"]
    return "\n".join([*parts, "</html>", ""])


def _table(table: Table) -> Iterator[str]:
    yield _tag("h2", table.title)
    yield f'<div class="table"><table><thead>{_row("th", table.header)}</thead>'
    for heading, rows in table.typeset.items():
        span = f'th colspan="{len(table.header)}"'
        yield "<tbody>" + f"<tr><{span}>{_tag('span', plain(heading))}</th></tr>" * bool(heading)
        yield from (_row("td", row) for row in rows)
        yield "</tbody>"
    yield "</table></div>" + _tag('p class="note"', f"{table.note} {table.typeset_note}")


def _figure(figure: Figure, folder: Path) -> str:
    image = base64.b64encode((folder / f"{figure.name}.png").read_bytes()).decode()
    description = escape(figure.section)
    caption = _tag("figcaption", f"{plain(figure.caption)} The file is {figure.name}.pdf.")
    return (
        f'<figure><img alt="{description}" src="data:image/png;base64,{image}">{caption}</figure>'
    )


def _row(cell_tag: str, labels: Sequence[str]) -> str:
    tags = (cell_tag + ' class="best"' * label.startswith(BOLD) for label in labels)
    name, *numbers = map(plain, labels)
    if cell_tag == "td":
        numbers = [re.sub(r"(?<!e)-", "\N{MINUS SIGN}", text) for text in numbers]
    return f"<tr>{''.join(map(_tag, tags, [name, *numbers]))}</tr>"


def _tag(opening: str, text: str) -> str:
    return f"<{opening}>{escape(text)}</{opening.split()[0]}>"
