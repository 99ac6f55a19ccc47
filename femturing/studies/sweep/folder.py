"""The files of a sweep folder, and the rules for going on in one or replacing it."""

import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from femturing.core.errors import InputError, warn
from femturing.core.files import PARTIAL, replacing, write_text, writing
from femturing.core.records import (
    NUMBER,
    DamagedError,
    Kind,
    check_entries,
    check_value,
    checking,
    read_record,
    write_record,
)
from femturing.model import Model
from femturing.model.fields import NODAL_FILE, write_nodal
from femturing.model.files import model_from_toml
from femturing.studies.patterns.pattern import KINDS
from femturing.studies.run.folder import REPORT
from femturing.studies.run.manifest import plain
from femturing.studies.run.series import MEASURES
from femturing.studies.sweep.case import ENDED, FAILED, Case
from femturing.studies.sweep.manifest import (
    MANIFEST,
    Identity,
    differences,
    read_manifest,
    same_model,
    write_manifest,
)

MODEL = "model.toml"
TABLE = "cases.csv"
DIAGRAM = "phase-diagram.png"
CASES, RUNS = "cases", "runs"
OWN_FILES = (TABLE, DIAGRAM, REPORT, NODAL_FILE, MODEL)
_ADVICE = "Choose another folder, or pass --overwrite (overwrite=True in Python) to replace it."
# The entries of a case's record.
_PLACE: dict[str, Kind] = {"number": int, "parameters": dict, "seed": int, "domain": str}
_OUTCOME: dict[str, Kind] = {
    "status": str,
    "message": str,
    "regime": str | None,
    "predicted_wavelength": NUMBER | None,
    "pattern": str | None,
    "wavelength": NUMBER | None,
    "spots": int | None,
    "settled": bool | None,
    "t": NUMBER | None,
    "species": dict,
    "seconds": NUMBER | None,
    "notes": list,
}


def case_file(folder: Path, number: int, suffix: str) -> Path:
    return folder / CASES / f"{number:05d}{suffix}"


def run_folder(folder: Path, number: int) -> Path:
    return folder / RUNS / f"{number:05d}"


def write_case(folder: Path, case: Case) -> None:
    """This comes after the case's other files: a case is done once its record exists."""
    record = {name: getattr(case, name) for name in _PLACE | _OUTCOME}
    write_record(case_file(folder, case.number, ".json"), plain(record))


def read_case(folder: Path, planned: Case, species: Sequence[str]) -> Case:
    """The stored outcome of a case, or the planned case if there is none."""
    path = case_file(folder, planned.number, ".json")
    if not path.exists():
        return planned
    try:
        record = read_record(path)
        with checking(path):
            _check_case(record, planned, species)
    except DamagedError as error:
        warn(f"{error} That case counts as not done.")
        return planned
    picture, run = path.with_suffix(".png"), run_folder(folder, planned.number)
    return replace(
        planned,
        **{name: record[name] for name in _OUTCOME},
        picture=picture if picture.is_file() else None,
        folder=run if run.is_dir() else None,
    )


def read_model(folder: Path, entries: dict[str, Any]) -> Model:
    """The manifest has the model. The model file beside it is a copy for the user."""
    try:
        return model_from_toml(entries["model"], str(folder / MANIFEST))
    except InputError as error:
        if NODAL_FILE in str(error):
            raise InputError(f"{error} Start the same sweep again to restore it.") from None
        raise DamagedError(f"The stored model is damaged. {error}") from None


def claim(folder: Path, wanted: Identity, overwrite: bool) -> None:
    """Leave `folder` with this sweep's manifest and model, and with no case of another sweep."""
    with writing(folder):
        if (folder / MANIFEST).exists() and not overwrite:
            _go_on(folder, wanted)
        else:
            _make_room(folder)
            write_manifest(folder, wanted.entries)
            _write_fields(folder, wanted)
        write_text(folder / MODEL, read_manifest(folder)["model"])
        (folder / CASES).mkdir(exist_ok=True)


def _go_on(folder: Path, wanted: Identity) -> None:
    try:
        stored = read_manifest(folder)
        if not (changes := differences(stored, wanted.entries, wanted.default_settings)):
            _write_fields(folder, wanted)  # They are the same, and the stored model needs them.
            varied = [axis["name"] for axis in stored["vary"]]
            if same_model(read_model(folder, stored), wanted.model, varied):
                return
            changes = ["model"]
    except DamagedError as error:
        if not (folder / CASES).is_dir():  # Then the file may be another program's.
            raise
        raise InputError(f"{error} {_ADVICE}") from None
    raise InputError(
        f"{folder} holds another sweep, which differs in its {'; '.join(changes)}. {_ADVICE}"
    )


def _make_room(folder: Path) -> None:
    if not (folder / MANIFEST).exists():
        if any(path.name != MANIFEST + PARTIAL for path in folder.iterdir()):
            raise InputError(f"{folder} is not empty, and holds no sweep. Choose another folder.")
        return
    try:
        read_manifest(folder)
    except DamagedError:
        if not (folder / CASES).is_dir():
            raise
    _clear(folder)


def _write_fields(folder: Path, wanted: Identity) -> None:
    if wanted.fields:
        with replacing(folder / NODAL_FILE) as partial:
            write_nodal(partial, wanted.fields)


def _check_case(record: dict[str, Any], planned: Case, species: Sequence[str]) -> None:
    check_entries(record, _PLACE | _OUTCOME)
    for name in _PLACE:
        if record[name] != getattr(planned, name):
            raise ValueError(f'its "{name}" is not what {MANIFEST} gives this case')
    if record["status"] not in (*ENDED, FAILED):
        raise ValueError(f"{record['status']!r} is not a status")
    if record["pattern"] not in (KINDS if record["status"] in ENDED else [None]):
        raise ValueError(f"{record['pattern']!r} is not the pattern of a {record['status']} case")
    for note in record["notes"]:
        check_value("a note", note, str)
    if record["species"] or record["pattern"]:
        check_entries(record["species"], dict.fromkeys(species, dict))
        for statistics in record["species"].values():
            check_entries(statistics, dict.fromkeys(MEASURES, NUMBER | None))


def _clear(folder: Path) -> None:
    """Files that are not a sweep's own stay. Records go first, so that none outlasts its run."""
    own = re.compile(rf"\d{{5,}}(\.json|\.png)?({re.escape(PARTIAL)})?")
    for pattern in (f"{CASES}/*.json", f"{CASES}/*", f"{RUNS}/*"):
        for path in [path for path in folder.glob(pattern) if own.fullmatch(path.name)]:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
    with suppress(OSError):
        (folder / RUNS).rmdir()
    for name in OWN_FILES:
        (folder / name).unlink(missing_ok=True)
