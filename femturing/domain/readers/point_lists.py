"""Point lists in CSV or text, with the separators, decimal marks and headers of any program."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.core.text import read_guessing, warn_of_guess
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import Format
from femturing.domain.sizing import LONGEST, Sizing

_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none")

_NUMBER = re.compile(r"[-+]?(\d+([.,' ]\d+)*\.?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "’": "'", "°": None, "\u200b": None})
_PLAIN |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width characters
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"(?![\s,;|])(?:[^"]|"")*+"(?![^\s,;|])')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_DEGREES = (
    {"lon", "long", "lng", "longitude", "longitud", "länge", "laenge"},
    {"lat", "latitude", "latitud", "breite"},
)
_LENGTHS = (
    {"x", "easting", "east", "xcoord", "utmx"},
    {"y", "northing", "north", "ycoord", "utmy"},
)
_GROUPS = {
    *("group", "ring", "part", "piece", "polygon", "poly", "hole", "island", "loop", "shape"),
    *("id", "fid", "pid", "sid", "shapeid", "partid", "name", "region", "subgroup", "feature"),
    *("l1", "l2", "l3"),
}

_WKT = re.compile(r"(?i)(?:POLYGON|LINESTRING)\s*[ZM]*\s*\([(\s]*[-+.\d]+\s+[-+.\d]")
# What spreadsheets show for a failed formula, in any language, or for too narrow a column.
_CELL_ERROR = re.compile(r"#{3,}|#\S+[!?]|#N[/.]?[A-Z]\.?")

_ROW_OF_NUMBERS = re.compile(rb"(?m)^[ \t]*[-+.\d][-+.\deE]*[ \t,;]+[-+.\d][-+.\deE]*[ \t]*\r?$")
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xy", ".prn", ".wkt")  # WKT, to be refused


class _Gap(NamedTuple):
    line: int
    is_marked: bool
    """By NA or ">", with which R and GMT part rings."""


class _Point(NamedTuple):
    position: int
    x: float
    y: float
    gap: list[_Gap]
    """The rows without a point that come just before it."""


class _Columns(NamedTuple):
    x: int
    y: int
    groups: list[int]
    order: int | None
    says_degrees: bool
    are_named: bool


def is_point_list(path: Path, head: bytes) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    lines = [line for line in head.splitlines() if line.strip()]
    return len(_ROW_OF_NUMBERS.findall(head)) >= max(3, len(lines) - 2)


def read(path: Path, sizing: Sizing) -> MeshData:
    from femturing.domain.outlines.features import mesh_rings

    return mesh_rings(read_rings(path, sizing.lonlat), sizing, path.name)


def read_rings(path: Path, lonlat: bool | None) -> list[Floats]:
    from femturing.domain.outlines.gaps import rings_in
    from femturing.domain.outlines.polygons import place

    text, is_guessed = read_guessing(path)
    if _WKT.search(text):
        raise InputError("It holds WKT. Export it as GeoJSON, or pass it to Python as a polygon.")
    rows, separator = _rows_of(text)
    header, body = _header_and_body(rows)
    data = [row for row in body.values() if _is_data(row)]
    columns = _find_columns(header, data, lonlat)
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
    mark = _decimal_mark(filter(_is_number, cells), separator, path.name)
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
    numbered = [n for n, row in enumerate(rows) if _is_data(row) and not _is_comment(row)]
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
    named = (row for row in titles if _pair(row, _DEGREES) or _pair(row, _LENGTHS))
    header = next(named, titles[0] if titles else [])
    if len(header) == width - 1 and rows[first][-1]:
        if not rows[first][0].isdecimal() and _is_number(rows[first][0]):
            raise InputError(f"Line {first + 1} has more columns than the header.")
        header = ["", *header]  # R gives its row names no title
    if len(header) > width and not any(len(rows[n]) == len(header) for n in numbered):
        # Spaces as separators cut "x (km)" in two.
        header = [title for title in header if not title.startswith(("(", "["))]
    width = max(width, len(header))
    half_a_point = above and sum(map(_is_number, above[0])) == 1 and len(above[0]) == width
    if half_a_point and (above[1:] or _is_number(above[0][0]) or above[0][0].lower() in _MISSING):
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
    if not row or (_CELL_ERROR.fullmatch(row[0]) and any(map(_is_number, row[1:]))):
        return False
    return row[0].startswith(("#", "%", ">")) and row[0].lower() not in _MISSING


def _is_title(row: list[str], following: list[str]) -> bool:
    starts_with_words = not _is_number(row[0]) and _is_number(following[0])
    return row == ["", "0", "1"] or (starts_with_words and len(row) != len(following))


def _groups(
    body: dict[int, list[str]], header: list[str], columns: _Columns, mark: str
) -> list[list[_Point]]:
    groups: dict[tuple[str, ...], list[_Point]] = {}
    gap: list[_Gap] = []
    for number, row in body.items():
        x, y = row[columns.x], row[columns.y]
        if (x.lower() in _MISSING and y.lower() in _MISSING) or row == header:
            gap.append(_Gap(number, is_marked=bool(x) and row != header))
            continue
        try:
            position = number if columns.order is None else int(row[columns.order])
            point = _Point(position, _to_number(x, mark), _to_number(y, mark), gap)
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


def _points_and_gaps(points: list[_Point]) -> tuple[Floats, dict[int, _Gap]]:
    # In a double-spaced list, only a wider gap counts.
    spacing = np.quantile([len(point.gap) for point in points[1:] or points], 0.1, method="lower")
    gaps = {
        index: max(point.gap, key=lambda gap: gap.is_marked)
        for index, point in enumerate(points)
        if index and len(point.gap) > spacing
    }
    return np.array([(point.x, point.y) for point in points]), gaps


def _words(title: str) -> set[str]:
    # Only ASCII marks part words: in a misread code page, half a character can look like an x.
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", title)).lower()
    return {word.strip("“”°") for word in re.findall(r"[a-z0-9\x80-\U0010ffff]+", spaced)}


def _pair(header: list[str], names: tuple[set[str], set[str]]) -> tuple[int, int] | None:
    found = []
    for wanted in names:
        exact = [i for i, title in enumerate(header) if title in wanted]  # R adds X beside x
        exact = exact or [i for i, title in enumerate(header) if title.lower() in wanted]
        found.append(exact or [i for i, title in enumerate(header) if _words(title) & wanted])
    if not all(found) or set(found[0]) & set(found[1]):
        return None
    if max(map(len, found)) > 1:
        titles = ", ".join(repr(header[i]) for i in sorted(found[0] + found[1]))
        raise InputError(f"Several columns could be the coordinates: {titles}. Keep two.")
    return found[0][0], found[1][0]


def _find_columns(header: list[str], rows: list[list[str]], lonlat: bool | None) -> _Columns:
    """`header` and every row have the same length."""
    columns = list(zip(*rows, strict=True))
    degrees, lengths = _pair(header, _DEGREES), _pair(header, _LENGTHS)
    pair = (degrees or lengths) if lonlat else (lengths or degrees)
    groups = [
        index
        for index, title in enumerate(header)
        if _words(title) & _GROUPS and 3 * len(set(columns[index])) <= len(rows)
    ]
    x, y = pair or _unnamed_pair(header, columns, groups)
    lower = [title.lower() for title in header]
    order = next((lower.index(title) for title in ("order", "pos") if title in lower), None)
    if order is not None and not all(cell.isdecimal() for cell in columns[order]):
        order = None
    groups = [index for index in groups if index not in (x, y)]
    return _Columns(x, y, groups, order, (x, y) == degrees, pair is not None)


def _unnamed_pair(
    header: list[str], columns: list[tuple[str, ...]], groups: list[int]
) -> tuple[int, int]:
    numeric = [
        index
        for index, cells in enumerate(columns)
        if index not in groups and 2 * sum(map(_is_number, cells)) > len(cells)
    ]
    if len(numeric) > 2 and _counts_rows(columns[numeric[0]]):
        numeric = numeric[1:]
    if len(numeric) > 2:
        numeric = numeric[:2] + [index for index in numeric[2:] if len(set(columns[index])) > 1]
    if len(numeric) != 2:
        raise InputError(
            f"It has {len(numeric)} columns of numbers, and no header that says which are the "
            "coordinates. Head them x and y, or lon and lat."
        )
    first, second = numeric
    x_words, y_words = (one | other for one, other in zip(_DEGREES, _LENGTHS, strict=True))
    swapped = _words(header[first]) & y_words or _words(header[second]) & x_words
    return (second, first) if swapped else (first, second)


def _counts_rows(cells: tuple[str, ...]) -> bool:
    return all(map(str.isdecimal, cells)) and all(a < b for a, b in pairwise(map(int, cells)))


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_data(row: list[str]) -> bool:
    return sum(map(_is_number, row)) >= 2


def _rows_of(text: str) -> tuple[list[list[str]], str]:
    """The cells of each line, and the separator, which is the one that yields most numbers."""
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text.translate(_PLAIN))
    lines = text.split("\n")
    sample = [line for line in lines[:2000] if line.strip() and not line.startswith("#")][:200]
    # The comma comes last and so loses ties, since it may be the decimal mark.
    separator = max("\t;| ,", key=lambda mark: _fit([_cells(line, mark) for line in sample]))
    return [_cells(line, separator) for line in lines], separator


def _fit(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows hold points, and how many are as wide as those, as a header is."""
    widths = Counter(len(row) for row in rows if _is_data(row))
    usual = max(widths, key=widths.__getitem__, default=0)
    return widths.total(), sum(len(row) == usual for row in rows)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip().strip("'") for cell in cells]


def _decimal_mark(cells: Iterable[str], separator: str, source: str) -> str:
    """The mark that these numbers prove. 1,234 alone proves nothing."""
    proven: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    whole = False
    for cell in cells:
        marks = [mark for mark in cell if mark in ".,"]
        if not marks:
            whole = True
        elif _GROUPED.fullmatch(cell):
            doubtful[marks[0]] = cell
        elif marks.count(marks[-1]) > 1:
            proven["." if marks[-1] == "," else ","] = cell
        else:
            proven[marks[-1]] = cell
    if len(proven) == 2 or (not proven and len(doubtful) == 2):
        one, other = (proven or doubtful).values()
        raise InputError(f"It mixes decimal points and decimal commas, as in {one} and {other}.")
    if proven or not doubtful:
        return next(iter(proven), ".")
    [(mark, cell)] = doubtful.items()
    usual = "," if separator == ";" else "."
    if mark != usual and (whole or mark == ","):
        raise InputError(
            f"{cell} could have a decimal mark or a thousands separator. "
            "Save it with commas between columns, decimal points and no thousands separators."
        )
    if mark != usual:
        warn(f"{source}: {cell} is read with a decimal point. If that marks thousands, remove it.")
    return mark


def _to_number(cell: str, mark: str) -> float:
    """Raises ValueError for no number, a vast one, or digits grouped other than in threes."""
    if not _is_number(cell):
        raise ValueError(cell)
    whole, _, fraction = cell.partition(mark)
    if re.search(r"[.,' ]", whole):
        if not re.fullmatch(r"[-+]?\d{1,3}([.,' ]\d{3})+", whole):
            raise ValueError(cell)
        whole = re.sub(r"[.,' ]", "", whole)
    number = float(f"{whole}.{fraction}" if fraction else whole)
    if abs(number) >= LONGEST:
        raise ValueError(cell)
    return number


FORMATS = (
    Format("point lists (.csv, .txt)", is_point_list, read, priority=160, takes_degrees=True),
)
