"""The folder of a reproduction: each paper's rows, and the tables of them all."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any, TypedDict

from femturing.app.papers.catalogue import PAPERS
from femturing.app.papers.claims import CSV, MARKDOWN, Claim, Verdict, markdown_page
from femturing.app.papers.study import Study
from femturing.core.errors import InputError
from femturing.core.files import PathLike, write_text, writing
from femturing.core.store import DamagedError, Folder, Kind, plain, reading
from femturing.studies.sweep.case import spreadsheet_cell


class _Manifest(TypedDict):
    quick: bool


class _Row(TypedDict):
    """A `Claim` as it is stored. A number that is not finite is None."""

    paper: str
    claim: str
    published: int | float | str | None
    ours: int | float | str | None
    verdict: Verdict
    tolerance: int | float | None
    smaller: bool
    note: str


class _Paper(TypedDict):
    claims: list[_Row]
    figures: list[str]


REPRODUCTION = Kind("reproduction", 1, _Manifest, foreign_files="refuse")
# Each paper has a folder of its own, with this file under the same label and format.
ROWS = "claims.json"
_PAPER = Kind(REPRODUCTION.name, REPRODUCTION.format, _Paper)


@contextmanager
def open_folder(path: PathLike, quick: bool) -> Iterator[Path]:
    """Hold a new or empty folder, or one with a reproduction in the same mode."""
    folder = Folder(REPRODUCTION, path)
    with folder.claim(resume=True) as earlier:
        if earlier is None:
            folder.commit({"quick": quick}, durable=True)
        elif earlier["quick"] != quick:
            raise InputError(
                f"{folder.path} holds a {'full' if quick else 'quick'} reproduction, which this "
                f"{'quick' if quick else 'full'} one would replace. Choose another folder."
            )
        read_papers(folder.path)  # A damaged file is refused now, not after hours of runs.
        yield folder.path


def store_paper(study: Study) -> None:
    """Store one paper's rows, and write the tables of all the papers beside it."""
    with writing(study.folder):
        study.folder.mkdir(exist_ok=True)
    rows = [plain(asdict(claim)) for claim in study.claims]
    paper = _Paper(claims=rows, figures=[path.name for path in study.figures])
    _PAPER.write(study.folder / ROWS, paper, durable=True)
    folder = study.folder.parent
    claims, figures = read_papers(folder)
    write_text(folder / CSV, as_csv(claims))
    write_text(folder / MARKDOWN, markdown_page(claims, figures, study.quick))


def read_papers(folder: Path) -> tuple[list[Claim], list[Path]]:
    """The stored rows and figures of every paper in the folder."""
    claims, figures = [], []
    for paper in PAPERS:
        path = folder / paper / ROWS
        if not path.exists():
            continue
        try:
            with reading(path):
                stored = _PAPER.read(path)
                claims += [_claim(row, paper) for row in stored["claims"]]
        except DamagedError as error:
            raise InputError(
                f"{error} Delete it, and reproduce {paper} again: its finished runs are reused."
            ) from None
        figures += [path.parent / name for name in stored["figures"]]
    return claims, figures


def as_csv(claims: Sequence[Claim]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(column.name for column in fields(Claim))
    writer.writerows(map(spreadsheet_cell, astuple(claim)) for claim in claims)
    return text.getvalue()


def _claim(row: _Row, paper: str) -> Claim:
    if row["paper"] != paper:
        raise ValueError(f"it has a row of {row['paper']!r}")
    entries: dict[str, Any] = dict(row)
    entries |= {name: math.nan for name in ("published", "ours") if entries[name] is None}
    return Claim(**entries)
