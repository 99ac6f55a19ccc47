"""A run folder: its files, the schema of run.json, and the time series in series.csv."""

import math
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
from mpi4py import MPI

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.core.files import PARTIAL, PathLike, replacing, writing
from femturing.core.store import Folder, Kind, holds, reading
from femturing.fem.system import Summary
from femturing.studies.stored_problem import PROBLEM_FILES

SERIES = "series.csv"
INDEX = "solution.xdmf"
PICTURE = "pattern.png"
REPORT = "report.html"
SNAPSHOTS = "snapshots"
CHECKPOINT = "checkpoint"

UNFINISHED = "unfinished"
STATUSES = ("finished", "steady", "failed", "interrupted", UNFINISHED)


class StoredDomain(TypedDict):
    description: str
    periodic: str | None


class Results(TypedDict):
    """A run that has not ended lacks the entries that are not required."""

    t: NotRequired[float]
    status: str
    message: str
    notes: list[str]
    work: dict[str, int]
    seconds: dict[str, float]
    species: dict[str, dict[str, float | None]]
    rows: NotRequired[int]
    pattern: NotRequired[dict[str, Any]]


class Manifest(TypedDict):
    id: str
    model_sha256: str
    versions: NotRequired[dict[str, str]]
    ranks: NotRequired[int]
    domain: StoredDomain
    degree: int
    settings: dict[str, Any]
    results: Results
    times: list[float]


def _check(manifest: Manifest) -> None:
    if (status := manifest["results"]["status"]) not in STATUSES:
        raise ValueError(f"there is no status {status!r}")
    if not all(a < b for a, b in pairwise([-math.inf, *manifest["times"], math.inf])):
        raise ValueError("its times should be finite and rise")


RUN = Kind(
    "run",
    1,
    Manifest,
    # The checkpoint goes first, as it must not outlast its snapshots.
    files=(CHECKPOINT, f"{SNAPSHOTS}/######.h5", INDEX, PICTURE, REPORT, SERIES, *PROBLEM_FILES),
    check=_check,
    activity="simulation",
)
MANIFEST = RUN.manifest


def claiming(
    path: PathLike | None, comm: MPI.Comm, overwrite: bool
) -> AbstractContextManager[object]:
    """Check that a run may be stored at `path`, if there is one, and keep other writers out.

    An old run stays until a `Recorder` has something to put in its place. Collective.
    """
    return nullcontext() if path is None else Folder(RUN, path, comm).claim(overwrite)


def read_manifest(folder: Path) -> Manifest:
    """In this process alone."""
    for other in ("sweep", "diagram"):
        if holds(folder, other) and not holds(folder, RUN.name):
            raise InputError(
                f"{folder} holds a {other}, not a run. To go on with it, repeat the command "
                "that made it."
            )
    return Folder(RUN, folder).read()


def snapshot_name(index: int) -> str:
    return f"{SNAPSHOTS}/{index:06d}.h5"


def drop_snapshots(folder: Path, keep: int) -> None:
    """Remove all but the first `keep`, and any that is half written."""
    for file in (folder / SNAPSHOTS).glob("*"):
        found = re.fullmatch(rf"(\d{{6,}})\.h5({re.escape(PARTIAL)})?", file.name)
        if found and (found[2] or int(found[1]) >= keep):
            file.unlink()


type Series = dict[str, Floats]

BUFFERED_ROWS = 256


@dataclass(frozen=True)
class Statistics:
    """One species at one time. The mean and standard deviation are weighted by volume."""

    mean: float
    std: float
    min: float
    max: float


MEASURES = tuple(field.name for field in fields(Statistics))


def column_names(species: Iterable[str]) -> list[str]:
    return ["t", "dt", *(f"{name}_{measure}" for name in species for measure in MEASURES)]


def statistics_of(summary: Summary, species: Iterable[str]) -> dict[str, Statistics]:
    rows = zip(summary.mean, summary.std, summary.min, summary.max, strict=True)
    return {name: Statistics(*map(float, row)) for name, row in zip(species, rows, strict=True)}


def statistics_at(series: Series, species: Iterable[str], row: int) -> dict[str, Statistics]:
    return {
        name: Statistics(*(float(series[f"{name}_{measure}"][row]) for measure in MEASURES))
        for name in species
    }


def sizes_over_time(series: Series, name: str) -> Floats:
    """A species' largest absolute value in each row."""
    return np.maximum(np.abs(series[f"{name}_min"]), np.abs(series[f"{name}_max"]))


class SeriesBuffer:
    """The rows that are not in a file yet."""

    def __init__(self, species: Sequence[str]) -> None:
        self._species = species
        self._columns = column_names(species)
        self._numbers = array("d")
        self._file_bytes = 0

    def __len__(self) -> int:
        return len(self._numbers) // len(self._columns)

    def add(self, t: float, dt: float, stats: Mapping[str, Statistics]) -> None:
        numbers = [getattr(stats[name], measure) for name in self._species for measure in MEASURES]
        self._numbers.extend([t, dt, *numbers])

    def series(self) -> Series:
        return dict(zip(self._columns, self._table().T, strict=True))

    def create_file(self, path: Path, earlier: Series | None = None) -> None:
        """With the `earlier` rows of a run that goes on."""
        with replacing(path, durable=earlier is not None) as partial, partial.open("wb") as file:
            file.write(",".join(self._columns).encode() + b"\n")
            if earlier is not None:
                file.writelines(_lines(np.column_stack(list(earlier.values()))))
            self._file_bytes = file.tell()

    def append_to(self, path: Path) -> None:
        with writing(path), path.open("r+b") as file:
            # Over whatever an attempt on a full disk left behind.
            file.seek(self._file_bytes)
            file.writelines(_lines(self._table()))
            file.flush()
            self._file_bytes = file.tell()

    def clear(self) -> None:
        del self._numbers[:]

    def _table(self) -> Floats:
        return np.array(self._numbers).reshape(-1, len(self._columns))


def _lines(table: Floats) -> Iterator[bytes]:
    return (",".join(map(repr, row.tolist())).encode() + b"\n" for row in table)


def read_series(
    path: Path, species: Sequence[str], rows: int | None, *, ignore_rest: bool = False
) -> Series:
    """Read series.csv. `rows` is how many it must have, or None if the run did not end.

    The file is streamed, because its text would take several times the memory of its numbers.
    """
    columns = column_names(species)
    with reading(path), path.open(encoding="utf-8-sig", errors="replace") as file:
        # If the run did not end, a kill may have cut the last line short.
        whole = (line for line in file if rows is not None or line.endswith("\n"))
        lines = (_with_commas(line) for line in whole if line.strip(",; \n"))
        if [name.strip('" \n') for name in next(lines, "").split(",")] != columns:
            raise ValueError(f"its first line should be {','.join(columns)}")
        table = _parse(islice(lines, rows) if ignore_rest else lines, len(columns))
        if rows not in (None, len(table)) or table.shape[1] != len(columns):
            raise ValueError(f"it should have {rows or len(table)} rows of {len(columns)} numbers")
        return dict(zip(columns, table.T, strict=True))


def _with_commas(line: str) -> str:
    """A European spreadsheet saves the file again with semicolons and decimal commas."""
    return line.replace(",", ".").replace(";", ",") if ";" in line else line


def _parse(lines: Iterator[str], width: int) -> Floats:
    first = next(lines, None)
    if first is None:
        return np.empty((0, width))
    return np.loadtxt(chain([first], lines), delimiter=",", quotechar='"', ndmin=2)
