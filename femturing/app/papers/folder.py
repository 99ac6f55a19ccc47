"""The folder of a reproduction: each paper's rows, and the tables of them all."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from femturing.app.papers.claims import CSV, MARKDOWN, PAPERS, Claim, markdown_page
from femturing.app.papers.study import Study
from femturing.core.errors import InputError
from femturing.core.files import PathLike, write_text, writing
from femturing.core.store import DamagedError, Folder, Kind, plain, reading, schema_of
from femturing.studies.sweep.cases import spreadsheet


class _Manifest(TypedDict):
    quick: bool


# A `Claim` as it is stored. A number that is not finite is None, and older rows lack two entries.
_VALUES = ("published", "ours")
_Row: Any = schema_of(
    Claim.__annotations__
    | dict.fromkeys(_VALUES, int | float | str | None)
    | {"resolved": NotRequired[bool | None], "advice": NotRequired[str | None]}
)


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
    return spreadsheet((column.name for column in fields(Claim)), map(astuple, claims))


def _claim(row: dict[str, Any], paper: str) -> Claim:
    if row["paper"] != paper:
        raise ValueError(f"it has a row of {row['paper']!r}")
    row |= {name: math.nan for name in _VALUES if row[name] is None}
    return Claim(**row)
