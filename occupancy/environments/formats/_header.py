"""Finding a text table's delimiter and header below any titles, or doing without a header."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from occupancy.environments.formats._columns import Wanted, column_name, hint
from occupancy.environments.formats._numbers import is_number
from occupancy.environments.formats._text import unread_format

_TITLE_LINES = 200
_DELIMITERS = ",;\t| "


class Header(NamedTuple):
    line: int  # the last before the data
    delimiter: str
    names: list[str]
    places: dict[str, int]  # by role
    titles: list[str]  # the names as they are written
    is_guess: bool = False  # whether the places are only the usual ones


def _splits(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each of the first lines, cut at each delimiter."""
    for number, line in enumerate(lines[:_TITLE_LINES], start=1):
        for delimiter in _DELIMITERS:
            text = line.strip().lstrip("# ") if delimiter == " " else line
            cells = csv.reader([text[:100_000]], delimiter=delimiter, skipinitialspace=True)
            yield number, delimiter, next(cells, [])


def find_header(path: Path, lines: list[str], wanted: Wanted) -> Header:
    """The first line that names all required columns."""
    by_position, closest, fewest = not wanted.missing(wanted.by_position()), 0, wanted.required
    for number, delimiter, cells in () if by_position else _splits(lines):
        names = list(map(column_name, cells))
        if not (missing := wanted.missing(found := wanted.candidates(names))):
            try:
                places = wanted.settled(names, found)
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
            if _has_unnamed_index(lines[number:], delimiter, len(names)):
                names, places = ["index", *names], {role: i + 1 for role, i in places.items()}
                cells = ["index", *cells]
            return Header(number, delimiter, names, places, list(map(unquoted, cells)))
        if len(missing) < len(fewest) and len(found) > 1:
            closest, fewest = number, missing
    needed = ", ".join(wanted.required)
    if closest:
        raise ValueError(
            f"{path}, line {closest}: the header lacks {', '.join(fewest)}. It needs {needed}. "
            f"{cure(fewest)}"
        )
    if header := _headless(path, lines, wanted, by_position):
        return header
    raise unread_format(path) or ValueError(
        f"{path} has no header row with the columns {needed}. Give their order, as in "
        f"columns={wanted.required}; on the command line, env.columns=[{','.join(wanted.required)}]"
    )


def cure(missing: list[str]) -> str:
    rename = f"For a column of another name, pass {hint(missing[0])}"
    if missing == ["probability"]:
        return f"If its rows are logged steps, use estimate_mdp (env=log). {rename}"
    return rename


def _has_unnamed_index(lines: list[str], delimiter: str, width: int) -> bool:
    """R writes each row's number before it, and nothing above those."""
    source = (line.strip() for line in lines[:_TITLE_LINES] if line.strip())
    try:
        rows = list(csv.reader(source, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return False
    return _is_counter(rows) and all(len(row) == width + 1 and row[-1] for row in rows)


def _is_counter(rows: list[list[str]]) -> bool:
    firsts = [row[0].strip() for row in rows]
    return len(rows) > 1 and any(firsts == [str(n + i) for i in range(len(rows))] for n in (0, 1))


def _headless(path: Path, lines: list[str], wanted: Wanted, by_position: bool) -> Header | None:
    """From the first row of data: with the given positions, or else with the usual order."""
    places = wanted.by_position() if by_position else {r: i for i, r in enumerate(wanted.required)}
    numeric = [place for role, place in places.items() if role in ("probability", "reward", "cost")]
    for number, delimiter, cells in () if wanted.given and not by_position else _splits(lines):
        cells = [unquoted(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if lines[number - 1].lstrip().startswith("#") or len(cells) <= max(places.values()):
            continue
        if not by_position and len(cells) > len(places):
            rows = [
                row for n, d, row in _splits(lines) if n >= number and d == delimiter and any(row)
            ]
            if len(cells) > len(places) + 1 or not _is_counter(rows):
                continue
            cells = cells[1:]
            shift = 1
        else:
            shift = 0
        numbers = [place for place, cell in enumerate(cells) if is_number(cell)]
        if not set(numeric) <= set(numbers) if by_position else len(numbers) < len(numeric):
            continue
        if _is_numbering(cells, len(places)) and (
            "probability" in places or not _is_step(path, lines, number, delimiter, cells)
        ):
            continue
        number = _first_of_data(lines, number, delimiter, len(places))
        above = [
            row for n, _, row in _splits(lines[: number - 1]) if lines[n - 1].lstrip()[:1] != "#"
        ]
        if not by_position and any(sum(map(bool, row)) >= len(places) for row in above):
            return None  # a header that is not understood may have another order
        places = {role: place + shift for role, place in places.items()}
        titles = _titles(lines, number, delimiter) if by_position else []
        titles += [f"column{i}" for i in range(len(titles), len(cells) + shift)]
        for role, place in places.items():
            titles[place] = role
        names = list(map(column_name, titles))
        return Header(number - 1, delimiter, names, places, titles, not by_position)
    return None


def _is_step(path: Path, lines: list[str], number: int, delimiter: str, cells: list[str]) -> bool:
    """Whether a log's row 0, 1, 2, 3 is a step, and not what pandas writes for a header."""
    below = [row for n, own, row in _splits(lines) if n > number and own == delimiter]
    seen = {(place, unquoted(cell)) for row in below for place, cell in enumerate(row)}
    if not cells[0] or {p for p, cell in seen if cell.isdigit()} < {p for p, cell in seen if cell}:
        return False
    if number == 1 and not seen >= set(enumerate(cells)):
        raise ValueError(
            f"{path}, line 1 may be a step or the numbers of the columns. Put a header above it, "
            f"or in its place"
        )
    return True


def _titles(lines: list[str], first: int, delimiter: str) -> list[str]:
    """The row above the data, which may name columns beyond those whose positions were given."""
    rows = [row for _, own, row in _splits(lines[: first - 1]) if own == delimiter and any(row)]
    if not rows or len(rows[-1]) < 4:
        return []
    has_index = _has_unnamed_index(lines[first - 1 :], delimiter, len(rows[-1]))
    return ["index"] * has_index + list(map(unquoted, rows[-1]))


def _first_of_data(lines: list[str], sound: int, delimiter: str, columns: int) -> int:
    """A faulty row above the first `sound` one must be refused, and not pass for a title."""
    rows = {
        number: list(map(unquoted, row))
        for number, own, row in _splits(lines)
        if own == delimiter and lines[number - 1].lstrip()[:1] != "#"
    }
    below = {cell for number, row in rows.items() if number >= sound for cell in row if cell}
    for number, row in rows.items():
        usual = sum(cell in below or is_number(cell) for cell in row)
        if number < sound and usual >= columns - 2 and not _is_numbering(row, columns):
            return number
    return sound


def _is_numbering(row: list[str], columns: int) -> bool:
    """What pandas writes over columns that have no names."""
    cells = list(filter(None, row))
    return cells == list(map(str, range(max(len(cells), columns))))


def unquoted(cell: str) -> str:
    """Strip padding, and the quotes that padding hid from the csv module."""
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] in "\"'" else cell
