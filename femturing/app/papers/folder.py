"""The folder of a reproduction: each paper's rows, and the tables of them all."""

import csv
import io
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

from femturing.app.papers.catalogue import PAPERS
from femturing.app.papers.claims import Claim, Verdict
from femturing.app.papers.result import CSV, MARKDOWN, claim_entries, markdown_page
from femturing.app.papers.study import Study
from femturing.core.errors import InputError
from femturing.core.files import (
    PARTIAL,
    PathLike,
    check_writable,
    locked,
    named_folder,
    write_text,
    writing,
)
from femturing.core.records import (
    NUMBER,
    DamagedError,
    Kind,
    check_entries,
    check_value,
    checking,
    read_versioned,
    write_record,
)
from femturing.studies.sweep.table import spreadsheet_cell

KIND, FORMAT = "femturing reproduction", 1
MANIFEST, ROWS = "reproduction.json", "claims.json"
_COLUMNS: dict[str, Kind] = {
    "paper": str,
    "claim": str,
    "published": NUMBER | str | None,
    "ours": NUMBER | str | None,
    "verdict": str,
    "tolerance": NUMBER | None,
    "smaller": bool,
    "note": str,
}


@contextmanager
def open_folder(path: PathLike, quick: bool) -> Iterator[Path]:
    """Hold a new or empty folder, or one with a reproduction in the same mode."""
    folder = named_folder(path)
    check_writable(folder, "reproduction")
    with locked(folder, "reproduction"):
        names = set(os.listdir(folder)) - {MANIFEST + PARTIAL}
        if not names:
            _write(folder / MANIFEST, {"quick": quick})
        elif MANIFEST not in names:
            raise InputError(
                f"{path} is not empty and holds no reproduction. Choose another folder."
            )
        _check_mode(folder, quick)
        read_papers(folder)  # A damaged file is refused now, not after hours of runs.
        yield folder


def store_paper(study: Study) -> None:
    """Store one paper's rows, and write the tables of all the papers beside it."""
    with writing(study.folder):
        study.folder.mkdir(exist_ok=True)
    rows = [claim_entries(claim) for claim in study.claims]
    _write(study.folder / ROWS, {"claims": rows, "figures": [path.name for path in study.figures]})
    folder = study.folder.parent
    claims, figures = read_papers(folder)
    write_text(folder / CSV, as_csv(claims))
    write_text(folder / MARKDOWN, markdown_page(claims, figures, study.quick))


def as_csv(claims: Sequence[Claim]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for claim in claims:
        writer.writerow(spreadsheet_cell(getattr(claim, name)) for name in _COLUMNS)
    return text.getvalue()


def _write(path: Path, entries: dict[str, Any]) -> None:
    write_record(path, {"kind": KIND, "format": FORMAT, **entries}, durable=True)


def _check_mode(folder: Path, quick: bool) -> None:
    entries = read_versioned(folder / MANIFEST, KIND, FORMAT)
    with checking(folder / MANIFEST):
        check_entries(entries, {"quick": bool})
    if entries["quick"] != quick:
        raise InputError(
            f"{folder} holds a {'full' if quick else 'quick'} reproduction, which this "
            f"{'quick' if quick else 'full'} one would replace. Choose another folder."
        )


def read_papers(folder: Path) -> tuple[list[Claim], list[Path]]:
    """The stored rows and figures of every paper in the folder."""
    claims, figures = [], []
    for paper in PAPERS:
        path = folder / paper / ROWS
        if not path.exists():
            continue
        try:
            entries = read_versioned(path, KIND, FORMAT)
            with checking(path):
                check_entries(entries, {"claims": list, "figures": list})
                claims += [_read_claim(row, paper) for row in entries["claims"]]
                for name in entries["figures"]:
                    check_value("a figure", name, str)
                    figures.append(path.parent / name)
        except DamagedError as error:
            raise InputError(
                f"{error} Delete it, and reproduce {paper} again: its finished runs are reused."
            ) from None
    return claims, figures


def _read_claim(row: dict[str, Any], paper: str) -> Claim:
    check_entries(row, _COLUMNS)
    if row["paper"] != paper:
        raise ValueError(f"it has a row of {row['paper']!r}")
    if row["verdict"] not in get_args(Verdict.__value__):
        raise ValueError(f"{row['verdict']!r} is not a verdict")
    entries = {name: row[name] for name in _COLUMNS}
    for name in ("published", "ours"):
        if entries[name] is None:
            entries[name] = math.nan
    return Claim(**entries)
