"""One point of a sweep and what became of it, and the cases as CSV and as plain text."""

import csv
import io
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from femturing.plots.markup import shown
from femturing.studies.run.series import MEASURES

PENDING, FAILED = "pending", "failed"
ENDED = ("finished", "steady")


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


@dataclass(frozen=True, kw_only=True)
class Case:
    """What is not known, or does not apply, is None."""

    number: int
    parameters: dict[str, float]
    """The varied ones only."""
    seed: int
    domain: str
    status: str = PENDING
    """"finished", "steady", "failed" or "pending"."""
    message: str = ""
    """Why it failed."""
    regime: str | None = None
    """What linear theory predicts; "none" where there is no positive equilibrium."""
    predicted_wavelength: float | None = None
    pattern: str | None = None
    """The class of the simulated pattern."""
    wavelength: float | None = None
    spots: int | None = None
    settled: bool | None = None
    t: float | None = None
    species: dict[str, dict[str, float | None]] = field(default_factory=dict)
    """Each species' mean, std, min and max at time `t`."""
    seconds: float | None = None
    notes: list[str] = field(default_factory=list)
    picture: Path | None = None
    """A small PNG of the first species at time `t`."""
    folder: Path | None = None
    """The run folder, if the sweep keeps them."""

    @property
    def outcome(self) -> str:
        """The pattern's class, or else the status."""
        return self.pattern or self.status

    def to_dict(self) -> dict[str, Any]:
        """The attributes in JSON's types."""
        return {k: str(v) if isinstance(v, Path) else v for k, v in asdict(self).items()}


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


def text_table(cases: Sequence[Case], axes: Sequence[str]) -> list[str]:
    """A heading and a line for each case. `axes` may name "seed" and "domain"."""
    columns = [*axes, "regime", "outcome", "wavelength", "spots", "settled"]
    rows = [["case", *cases[0].parameters, *columns]]
    for case in cases:
        values = [case.number, *case.parameters.values(), *(getattr(case, c) for c in columns)]
        rows.append([shown(value) for value in values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def spreadsheet_cell(value: object) -> object:
    """Text goes on one line, and never starts as a spreadsheet formula does."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    # A spreadsheet that splits at semicolons starts a cell after each.
    parts = text.split(";")
    return ";".join("'" + p if p.lstrip(' "').startswith((*"=+-@",)) else p for p in parts)
