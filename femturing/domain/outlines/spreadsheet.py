"""Cells and numbers of a text table, whichever separator and decimal mark it was saved with."""

import csv
import re
from collections import Counter
from collections.abc import Iterable

from femturing.core.errors import InputError, warn

MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none")

_NUMBER = re.compile(r"[-+]?(\d+([.,' ]\d+)*\.?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "’": "'", "°": None, "\u200b": None})
_PLAIN |= {
    wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)
}  # full-width digits and signs
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"(?![\s,;|])(?:[^"]|"")*+"(?![^\s,;|])')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_data(row: list[str]) -> bool:
    return sum(map(is_number, row)) >= 2


def rows_of(text: str) -> tuple[list[list[str]], str]:
    """The cells of each line, and the separator, which is the one that yields most numbers."""
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text.translate(_PLAIN))
    lines = text.split("\n")
    sample = [line for line in lines[:2000] if line.strip() and not line.startswith("#")][:200]
    # The comma comes last and so loses ties, since it may be the decimal mark.
    separator = max("\t;| ,", key=lambda mark: _fit([_cells(line, mark) for line in sample]))
    return [_cells(line, separator) for line in lines], separator


def _fit(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows hold points, and how many are as wide as those, as a header is."""
    widths = Counter(len(row) for row in rows if is_data(row))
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


def decimal_mark(cells: Iterable[str], separator: str, source: str) -> str:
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


def to_number(cell: str, mark: str) -> float:
    """Raises ValueError for no number, a vast one, or digits grouped other than in threes."""
    if not is_number(cell):
        raise ValueError(cell)
    whole, _, fraction = cell.partition(mark)
    if re.search(r"[.,' ]", whole):
        if not re.fullmatch(r"[-+]?\d{1,3}([.,' ]\d{3})+", whole):
            raise ValueError(cell)
        whole = re.sub(r"[.,' ]", "", whole)
    number = float(f"{whole}.{fraction}" if fraction else whole)
    if abs(number) >= 1e30:
        raise ValueError(cell)
    return number
