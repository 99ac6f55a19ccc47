"""A sweep's cases as CSV, as plain text and as HTML."""

import csv
import html
import io
from collections.abc import Sequence

from femturing.results.series import MEASURES
from femturing.sweeps.case import Case

OUTCOME = (
    "seed",
    "domain",
    "status",
    "regime",
    "pattern",
    "wavelength",
    "predicted_wavelength",
    "spots",
    "settled",
    "t",
)


def csv_text(cases: Sequence[Case], varied: Sequence[str], species: Sequence[str]) -> str:
    pairs = [(name, measure) for name in species for measure in MEASURES]
    fixed = [*OUTCOME, *map("_".join, pairs), "seconds", "message", "notes"]
    names = [f"parameter {name}" if name in ("case", *fixed) else name for name in varied]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["case", *names, *fixed])
    for case in cases:
        row = [
            case.number,
            *case.parameters.values(),
            *(getattr(case, name) for name in OUTCOME),
            *(case.species.get(name, {}).get(measure) for name, measure in pairs),
            case.seconds,
            case.message,
            " ".join(case.notes),
        ]
        writer.writerow(map(_cell, row))
    return text.getvalue()


def _cell(value: object) -> object:
    """Text goes on one line, and never starts as a spreadsheet formula does."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    # A spreadsheet that splits at semicolons starts a cell after each.
    parts = text.split(";")
    return ";".join("'" + p if p.lstrip(' "').startswith((*"=+-@",)) else p for p in parts)


def short_rows(cases: Sequence[Case], shown: Sequence[str]) -> list[list[str]]:
    """A heading and a row for each case. `shown` may name "seed" and "domain"."""
    columns = [*shown, "regime", "outcome", "wavelength", "spots", "settled"]
    rows = [["case", *cases[0].parameters, *columns]]
    for case in cases:
        values = [case.number, *case.parameters.values(), *(getattr(case, c) for c in columns)]
        rows.append([_short(value) for value in values])
    return rows


def _short(value: object) -> str:
    match value:
        case None:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.6g}"
    return str(value)


def plain_table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def html_table(rows: list[list[str]]) -> str:
    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return f"<table>{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"
