"""Point lists in CSV or text, as spreadsheets and R save them."""

from pathlib import Path

import numpy as np

from femturing.domain.cells import Floats
from femturing.domain.grid import Grid
from femturing.domain.outlines.columns import Columns, find_columns, names_coordinates
from femturing.domain.outlines.objects import mesh_rings
from femturing.domain.outlines.rings import place
from femturing.domain.outlines.spreadsheet import (
    MISSING,
    decimal_mark,
    is_data,
    is_number,
    rows_of,
    to_number,
)
from femturing.domain.sizing import Sizing
from femturing.errors import InputError, warn
from femturing.text import read_text


def read(path: Path, sizing: Sizing) -> Grid:
    rows, separator = rows_of(read_text(path))
    header, body = _header_and_body(rows)
    data = [row for row in body.values() if is_data(row)]
    columns = find_columns(header, data, sizing.lonlat)
    if columns.says_degrees and sizing.lonlat is None:
        warn(
            f"{path.name}: the header says longitude and latitude, but they are used as lengths. "
            "Add --lonlat to project them to km."
        )
    cells = [row[index] for row in data for index in (columns.x, columns.y)]
    mark = decimal_mark(filter(is_number, cells), separator)
    runs = _runs(body, header, columns, mark)
    if not columns.groups and _has_stray_gaps(runs):
        warn(f"{path.name}: blank rows are skipped, as they part too few points for another ring.")
        runs = [np.concatenate(runs)]
    rings = _rings(runs)
    if len(rings) > 1:
        cause = "blank rows or a group column split the points"
        if lone := [ring for ring in rings if len(ring) < 3]:
            raise InputError(f"Too few points are left for a ring at {place(lone[0][0])}: {cause}.")
        if not all(map(_is_closed, rings)):
            warn(f"{path.name}: {cause} into {len(rings)} rings, and each was closed.")
    return mesh_rings(rings, sizing, path.name)


def _header_and_body(rows: list[list[str]]) -> tuple[list[str], dict[int, list[str]]]:
    """The column titles, and the rows below them by line number, all of one length."""
    numbered = [n for n, row in enumerate(rows) if is_data(row) and not _is_comment(row)]
    if len(numbered) < 3:
        raise InputError("It needs at least three lines that each hold two numbers, x and y.")
    # Titles can hold numbers too, such as a date, or the 0 and 1 that pandas writes.
    while numbered[1:] and _is_title(rows[numbered[0]], rows[numbered[1]]):
        del numbered[0]
    first = numbered[0]
    above = [[cell.lstrip("#% ") for cell in row if cell not in ("#", "%")] for row in rows[:first]]
    above = [row for row in reversed(above) if any(row)]
    width = len(rows[first])
    titles = [row for row in above if len(row) >= width - 1 and len(row) > 1]
    header = next((row for row in titles if names_coordinates(row)), titles[0] if titles else [])
    if len(header) == width - 1 and rows[first][-1]:
        if not rows[first][0].isdecimal() and is_number(rows[first][0]):
            raise InputError(f"Line {first + 1} has more columns than the header.")
        header = ["", *header]  # R gives its row names no title
    if len(header) > width and not any(len(rows[n]) == len(header) for n in numbered):
        header = _units_joined(header)
    width = max(width, len(header))
    half_a_point = above and sum(map(is_number, above[0])) == 1 and len(above[0]) == width
    if half_a_point and (above[1:] or is_number(above[0][0]) or above[0][0].lower() in MISSING):
        raise InputError(f"The line before line {first + 1} lacks a coordinate.")
    body = {}
    for number, row in enumerate(rows[first:], first + 1):
        if _is_comment(row):
            row = []
        if row and row[0].lower() in ("total", "sum", "mean", "average"):
            raise InputError(f"Line {number} is a {row[0]!r} row, not a point. Remove it.")
        if any(row[width:]) and not row[width].startswith("#"):
            raise InputError(f"Line {number} has more columns than line {first + 1}.")
        body[number] = (row + [""] * width)[:width]
    return header + [""] * (width - len(header)), body


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "%", ">")) and row[0].lower() not in MISSING


def _is_title(row: list[str], following: list[str]) -> bool:
    starts_with_words = not is_number(row[0]) and is_number(following[0])
    return row == ["", "0", "1"] or (starts_with_words and len(row) != len(following))


def _units_joined(header: list[str]) -> list[str]:
    """Spaces as separators cut "x (km)" in two."""
    return [title for title in header if not title.startswith(("(", "["))]


def _runs(
    body: dict[int, list[str]], header: list[str], columns: Columns, mark: str
) -> list[Floats]:
    """The points between gaps, group by group."""
    runs: dict[tuple[object, ...], list[tuple[float, float, float]]] = {}
    gaps = 0
    for number, row in body.items():
        x, y = row[columns.x], row[columns.y]
        if (x.lower() in MISSING and y.lower() in MISSING) or row == header:
            gaps += 1
            continue
        try:
            if not (is_number(x) and is_number(y)):
                raise ValueError
            position = number if columns.order is None else int(row[columns.order])
            point = (position, to_number(x, mark), to_number(y, mark))
        except ValueError:
            raise InputError(
                f"Line {number} has {x[:40]!r} and {y[:40]!r} where two coordinates should be."
            ) from None
        runs.setdefault((gaps, *(row[index] for index in columns.groups)), []).append(point)
    if all(len(run) == 1 for run in runs.values()):  # double spacing
        spaced, runs = runs, {}
        for key, run in spaced.items():
            runs.setdefault(key[1:], []).extend(run)
    return [np.array(sorted(run, key=lambda point: point[0]))[:, 1:] for run in runs.values()]


def _has_stray_gaps(runs: list[Floats]) -> bool:
    """Whether the gaps cannot lie between rings, because at most one run could be a ring."""
    if len(runs) == 1 or any(map(_is_closed, [*runs, np.concatenate(runs)])):
        return False
    return sum(len(run) >= 3 for run in runs) <= 1


def _rings(runs: list[Floats]) -> list[Floats]:
    whole = np.concatenate(runs)
    if not any(_is_closed(run) for run in runs) and _is_closed(whole):
        runs = [whole]  # the gaps lie within one ring
    return [ring for run in runs for ring in _closed_rings(run)]


def _is_closed(points: Floats) -> bool:
    return len(points) > 3 and bool((points[0] == points[-1]).all())


def _closed_rings(run: Floats) -> list[Floats]:
    """Rings that each end on their first point need nothing between them."""
    run = run[np.append(True, np.diff(run, axis=0).any(axis=1))]
    rings, rest = [], run
    while len(rest):
        returns = np.flatnonzero((rest[1:] == rest[0]).all(axis=1))
        if not len(returns) or returns[0] < 2:
            return [run]
        rings.append(rest[: returns[0] + 2])
        rest = rest[returns[0] + 2 :]
    return rings
