"""A sweep's cases as CSV and as plain text."""

import csv
import io
from collections.abc import Sequence

from femturing.plots.markup import shown
from femturing.studies.run.series import MEASURES
from femturing.studies.sweep.case import Case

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
        writer.writerow(map(spreadsheet_cell, row))
    return text.getvalue()


def spreadsheet_cell(value: object) -> object:
    """Text goes on one line, and never starts as a spreadsheet formula does."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    # A spreadsheet that splits at semicolons starts a cell after each.
    parts = text.split(";")
    return ";".join("'" + p if p.lstrip(' "').startswith((*"=+-@",)) else p for p in parts)


def text_table(cases: Sequence[Case], axes: Sequence[str]) -> list[str]:
    """A heading and a line for each case. `axes` may name "seed" and "domain"."""
    columns = [*axes, "regime", "outcome", "wavelength", "spots", "settled"]
    rows = [["case", *cases[0].parameters, *columns]]
    for case in cases:
        values = [case.number, *case.parameters.values(), *(getattr(case, c) for c in columns)]
        rows.append([shown(value) for value in values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
