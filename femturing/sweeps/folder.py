"""The files of a sweep folder, and the rules for going on in one or replacing it."""

import json
import re
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from femturing.errors import InputError, warn
from femturing.files import PARTIAL, write_text, writing
from femturing.model.fields import NODAL_FILE
from femturing.results.folder import REPORT
from femturing.results.manifest import plain
from femturing.sweeps.case import STATUSES, Case

KIND, FORMAT = "femturing sweep", 1
MANIFEST = "sweep.json"
MODEL = "model.toml"
TABLE = "cases.csv"
DIAGRAM = "phase-diagram.png"
CASES, RUNS = "cases", "runs"
OWN_FILES = (TABLE, DIAGRAM, REPORT, NODAL_FILE, MODEL)
# The entries of the manifest that make a sweep the one it is, and their names in a message.
IDENTITY = {
    "model": "model",
    "vary": "varied parameters",
    "seeds": "seeds",
    "domains": "domains or meshes",
    "fields": "habitat or initial fields",
    "settings": "settings",
    "keep_runs": "choice to keep run folders",
}
_PLACE = ("number", "parameters", "seed", "domain")


def case_file(folder: Path, number: int, suffix: str) -> Path:
    return folder / CASES / f"{number:05d}{suffix}"


def run_folder(folder: Path, number: int) -> Path:
    return folder / RUNS / f"{number:05d}"


def write_case(folder: Path, case: Case) -> None:
    """This comes after the case's other files: a case is done once its record exists."""
    record = {k: v for k, v in case.to_dict().items() if k not in ("picture", "folder")}
    write_text(case_file(folder, case.number, ".json"), json.dumps(plain(record), indent=2) + "\n")


def read_case(folder: Path, planned: Case) -> Case:
    """The stored outcome of a case, or the planned case if there is none."""
    path = case_file(folder, planned.number, ".json")
    try:
        case = Case(**json.loads(path.read_bytes()))
        if case.status not in STATUSES or any(vars(case)[k] != vars(planned)[k] for k in _PLACE):
            raise ValueError
    except FileNotFoundError:
        return planned
    except (ValueError, TypeError):
        warn(f"{path} is damaged, so that case counts as not done.")
        return planned
    picture, run = path.with_suffix(".png"), run_folder(folder, case.number)
    return replace(
        case, picture=picture if picture.is_file() else None, folder=run if run.is_dir() else None
    )


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not folder.exists():
        raise InputError(f"There is no sweep folder {folder}.")
    if not path.is_file():
        raise InputError(f"{folder} is not a sweep folder: it holds no {MANIFEST}.")
    try:
        entries = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from None
    if not isinstance(entries, dict) or entries.get("kind") != KIND:
        raise InputError(f"{folder} is not a sweep folder: femturing did not write {MANIFEST}.")
    if entries.get("format") != FORMAT:
        raise InputError(
            f"{folder} is in format {entries.get('format')}; this femturing reads format "
            f"{FORMAT}. Upgrade femturing to open it."
        )
    if missing := [key for key in IDENTITY if key not in entries]:
        raise InputError(f"{path} is damaged: it has no {missing[0]!r}.")
    return entries


def claim(folder: Path, entries: dict[str, Any], overwrite: bool) -> None:
    """Leave `folder` with this sweep's manifest, and with no case of another sweep."""
    with writing(folder):
        if (folder / MANIFEST).exists():
            stored = read_manifest(folder)
            if not overwrite:
                return _require_same(folder, stored, entries)
            _clear(folder)
        elif any(path.name != MANIFEST + PARTIAL for path in folder.iterdir()):
            raise InputError(f"{folder} is not empty, and holds no sweep. Choose another folder.")
    whole = {"kind": KIND, "format": FORMAT, **entries}
    write_text(folder / MANIFEST, json.dumps(whole, indent=2) + "\n")


def _require_same(folder: Path, stored: dict[str, Any], entries: dict[str, Any]) -> None:
    differences = [
        label
        for key, label in IDENTITY.items()
        # The order of the varied parameters numbers the cases.
        if stored[key] != entries[key] or (key == "vary" and [*stored[key]] != [*entries[key]])
    ]
    if "settings" in differences:
        old, new = stored["settings"], entries["settings"]
        changes = (f"{k} was {old.get(k)}" for k in old | new if old.get(k) != new.get(k))
        differences[differences.index("settings")] = f"settings ({', '.join(changes)})"
    if differences:
        raise InputError(
            f"{folder} holds another sweep, which differs in its {'; '.join(differences)}. Choose "
            "another folder, or pass --overwrite (overwrite=True in Python) to replace it."
        )


def _clear(folder: Path) -> None:
    """Files that are not a sweep's own stay."""
    for path in [*(folder / CASES).glob("*"), *(folder / RUNS).glob("*")]:
        if re.fullmatch(rf"\d{{5,}}(\.json|\.png)?({re.escape(PARTIAL)})?", path.name):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    with suppress(OSError):
        (folder / RUNS).rmdir()
    for name in OWN_FILES:
        (folder / name).unlink(missing_ok=True)
