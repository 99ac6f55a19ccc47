"""diagram.json: what a diagram is about, how it stands, and its points and branches."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from femturing.core.errors import InputError
from femturing.core.files import write_text
from femturing.core.text import read_text
from femturing.solvers.continuation.records import (
    BranchRecord,
    Direction,
    Progress,
    Record,
    Termination,
)
from femturing.studies.diagram.points import NAMES
from femturing.studies.run.folder import reading
from femturing.studies.run.manifest import check_format, check_types, plain, versions
from femturing.studies.run.series import MEASURES
from femturing.studies.source import DIAGRAM as MANIFEST
from femturing.studies.source import KINDS

type Manifest = dict[str, Any]

KIND = "femturing diagram"
FORMAT = 1

_NUMBER = int | float
_ENTRIES = {
    "id": str,
    "status": str,
    "message": str,
    "model_sha256": str,
    "species": list,
    "domain": dict,
    "degree": int,
    "boundaries": dict,
    "vary": str,
    "range": list,
    "scaled": bool,
    "near": dict | None,
    "start": str | None,
    "assembly": str | None,
    "uniform": bool,
    "sizes": list,
    "points": list,
    "branches": list,
    "exhausted": list,
}
_POINT = {
    **dict.fromkeys(("number", "branch", "unstable", "multiplicity"), int),
    **dict.fromkeys(("value", "arclength", "frequency", "slope", "step"), _NUMBER),
    "kind": str,
    "complete": bool,
    "species": dict,
}
_BRANCH = {"start": int, "origin": int | None, "endings": dict, "moments": list}


def write_manifest(folder: Path, entries: Manifest, progress: Progress) -> None:
    whole = {"kind": KIND, "format": FORMAT, "versions": versions(), **entries}
    whole["points"] = [vars(record) for record in progress.records]
    whole["branches"] = [
        {"start": b.start, "origin": b.origin, "endings": b.sentences(), "moments": b.moments}
        for b in progress.branches
    ]
    whole["exhausted"] = progress.exhausted
    write_text(folder / MANIFEST, json.dumps(whole, default=plain) + "\n")


def read_manifest(folder: Path) -> Manifest:
    """What this returns has every entry, of the right type."""
    path = folder / MANIFEST
    if not folder.exists():
        raise InputError(f"There is no folder {folder}.")
    if not path.is_file():
        raise InputError(f"{folder} holds no diagram: it has no {MANIFEST}.")
    with reading(path):
        entries = json.loads(read_text(path))
        if not isinstance(entries, dict) or entries.get("kind") != KIND:
            raise InputError(f"{folder} holds no diagram: femturing did not write {MANIFEST}.")
        check_format(folder, entries["format"], FORMAT)
        _check_problem(entries)
        _check_progress(entries)
    return entries


def is_own(folder: Path) -> bool:
    """Whether femturing wrote the manifest, even if the rest of it is damaged."""
    with reading(folder / MANIFEST), (folder / MANIFEST).open("rb") as file:
        return json.dumps(KIND).encode() in file.read(100)


def progress_of(manifest: Manifest) -> Progress:
    return Progress(
        [Record(**{key: each[key] for key in _POINT}) for each in manifest["points"]],
        [
            BranchRecord(
                each["start"],
                each["origin"],
                {Direction(k): Termination.parse(v) for k, v in each["endings"].items()},
                each["moments"],
            )
            for each in manifest["branches"]
        ],
        manifest["exhausted"],
    )


def _check_problem(entries: Manifest) -> None:
    check_types(entries, _ENTRIES)
    check_types(entries["domain"], {"description": str})
    check_types(entries["boundaries"], {"periodic": str | None, **dict.fromkeys(KINDS, dict)})
    _check_numbers(entries, "range", 2)
    _check_numbers(entries, "sizes", len(entries["species"]))
    if not entries["range"][0] < entries["range"][1]:
        raise ValueError("its range is empty")


def _check_progress(entries: Manifest) -> None:
    points, branches = entries["points"], entries["branches"]
    for number, point in enumerate(points):
        check_types(point, _POINT)
        if point["number"] != number or not 0 <= point["branch"] < len(branches):
            raise ValueError(f"point {number} is out of place")
        if point["kind"] not in NAMES:
            raise ValueError(f"point {number} cannot be of the kind {point['kind']!r}")
        for name in entries["species"]:
            check_types(point["species"][name], dict.fromkeys(MEASURES, _NUMBER))
    for number, branch in enumerate(branches):
        check_types(branch, _BRANCH)
        inside = 0 <= (branch["origin"] or 0) <= branch["start"] < len(points)
        if not inside or points[branch["start"]]["branch"] != number:
            raise ValueError(f"branch {number} is out of place")


def _check_numbers(entries: Mapping[str, Sequence[Any]], name: str, count: int) -> None:
    if len(entries[name]) != count or not all(isinstance(x, _NUMBER) for x in entries[name]):
        raise TypeError(f"{name!r} cannot be {entries[name]!r}")
