"""Point lists in CSV or text, as spreadsheets and R save them."""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femturing.core.errors import InputError, warn
from femturing.core.text import read_guessing, warn_of_guess
from femturing.domain.cells import Floats
from femturing.domain.mesh_data import MeshData
from femturing.domain.outlines.columns import Columns, find_columns, names_coordinates
from femturing.domain.outlines.gaps import Gap, rings_in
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

_WKT = re.compile(r"(?i)(?:POLYGON|LINESTRING)\s*[ZM]*\s*\([(\s]*[-+.\d]+\s+[-+.\d]")
# What spreadsheets show for a failed formula, in any language, or for too narrow a column.
_CELL_ERROR = re.compile(r"#{3,}|#\S+[!?]|#N[/.]?[A-Z]\.?")


class _Point(NamedTuple):
    position: int
    x: float
    y: float
    gap: list[Gap]
    """The rows without a point that come just before it."""


def read(path: Path, sizing: Sizing) -> MeshData:
    return mesh_rings(read_rings(path, sizing.lonlat), sizing, path.name)


def read_rings(path: Path, lonlat: bool | None) -> list[Floats]:
    text, is_guessed = read_guessing(path)
    if _WKT.search(text):
        raise InputError("It holds WKT. Export it as GeoJSON, or pass it to Python as a polygon.")
    rows, separator = rows_of(text)
    header, body = _header_and_body(rows)
    data = [row for row in body.values() if is_data(row)]
    columns = find_columns(header, data, lonlat)
    if is_guessed and not columns.are_named:
        warn_of_guess(path.name, header)
    if columns.says_degrees and lonlat is None:
        warn(
            f"{path.name}: the header says longitude and latitude, but they are used as lengths. "
            "Add --lonlat to project them to km."
        )
    if lonlat and not columns.are_named and header[columns.x]:
        warn(
            f"{path.name}: the column {header[columns.x]!r} is taken for the longitude. "
            "To be sure, head the columns lon and lat."
        )
    cells = [row[index] for row in data for index in (columns.x, columns.y)]
    mark = decimal_mark(filter(is_number, cells), separator, path.name)
    groups = _groups(body, header, columns, mark)
    if len(groups) > 1 and (lone := [group[0] for group in groups if len(group) < 3]):
        titles = ", ".join(repr(header[index]) for index in columns.groups)
        raise InputError(
            f"The column {titles} parts the rings, and leaves too few points for the one at "
            f"{place((lone[0].x, lone[0].y))}."
        )
    return [
        ring
        for group in groups
        for ring in rings_in(*_points_and_gaps(_in_order(group)), bool(lonlat), path.name)
    ]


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
            row = ["NA"] * width if row[0].startswith(">") else []
        if row and row[0].lower() in ("total", "sum", "mean", "average"):
            raise InputError(f"Line {number} is a {row[0]!r} row, not a point. Remove it.")
        if any(row[width:]) and not row[width].startswith("#"):
            raise InputError(f"Line {number} has more columns than line {first + 1}.")
        body[number] = (row + [""] * width)[:width]
    return header + [""] * (width - len(header)), body


def _is_comment(row: list[str]) -> bool:
    if not row or (_CELL_ERROR.fullmatch(row[0]) and any(map(is_number, row[1:]))):
        return False
    return row[0].startswith(("#", "%", ">")) and row[0].lower() not in MISSING


def _is_title(row: list[str], following: list[str]) -> bool:
    starts_with_words = not is_number(row[0]) and is_number(following[0])
    return row == ["", "0", "1"] or (starts_with_words and len(row) != len(following))


def _units_joined(header: list[str]) -> list[str]:
    """Spaces as separators cut "x (km)" in two."""
    return [title for title in header if not title.startswith(("(", "["))]


def _groups(
    body: dict[int, list[str]], header: list[str], columns: Columns, mark: str
) -> list[list[_Point]]:
    groups: dict[tuple[str, ...], list[_Point]] = {}
    gap: list[Gap] = []
    for number, row in body.items():
        x, y = row[columns.x], row[columns.y]
        if (x.lower() in MISSING and y.lower() in MISSING) or row == header:
            gap.append(Gap(number, is_marked=bool(x) and row != header))
            continue
        try:
            position = number if columns.order is None else int(row[columns.order])
            point = _Point(position, to_number(x, mark), to_number(y, mark), gap)
        except ValueError:
            raise InputError(
                f"Line {number} has {x[:40]!r} and {y[:40]!r} where two coordinates should be."
            ) from None
        groups.setdefault(tuple(row[index] for index in columns.groups), []).append(point)
        gap = []
    return list(groups.values())


def _in_order(points: list[_Point]) -> list[_Point]:
    """Sorted by position: as a whole, or between gaps where the positions start again."""
    starts = [0]
    if len({point.position for point in points}) < len(points):
        starts += [index for index, point in enumerate(points) if index and point.gap]
    ordered: list[_Point] = []
    for start, end in pairwise([*starts, len(points)]):
        first, *rest = sorted(points[start:end], key=lambda point: point.position)
        ordered += [first._replace(gap=points[start].gap), *rest]
    return ordered


def _points_and_gaps(points: list[_Point]) -> tuple[Floats, dict[int, Gap]]:
    # In a double-spaced list, only a wider gap counts.
    spacing = np.quantile([len(point.gap) for point in points[1:] or points], 0.1, method="lower")
    gaps = {
        index: max(point.gap, key=lambda gap: gap.is_marked)
        for index, point in enumerate(points)
        if index and len(point.gap) > spacing
    }
    return np.array([(point.x, point.y) for point in points]), gaps
