"""Which columns of a point list hold the coordinates, the rings and the order."""

import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple

from femturing.core.errors import InputError
from femturing.domain.outlines.spreadsheet import is_number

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


class Columns(NamedTuple):
    x: int
    y: int
    groups: list[int]
    order: int | None
    says_degrees: bool
    are_named: bool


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


def names_coordinates(row: list[str]) -> bool:
    return bool(_pair(row, _DEGREES) or _pair(row, _LENGTHS))


def find_columns(header: list[str], rows: list[list[str]], lonlat: bool | None) -> Columns:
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
    return Columns(x, y, groups, order, (x, y) == degrees, pair is not None)


def _unnamed_pair(
    header: list[str], columns: list[tuple[str, ...]], groups: list[int]
) -> tuple[int, int]:
    numeric = [
        index
        for index, cells in enumerate(columns)
        if index not in groups and 2 * sum(map(is_number, cells)) > len(cells)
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
    if not all(cell.isdecimal() for cell in cells):
        return False
    return all(int(one) < int(other) for one, other in pairwise(cells))
