"""The files of a diagram's folder, and the rules for going on in one or replacing it."""

import json
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femturing.errors import InputError
from femturing.files import PARTIAL, PathLike
from femturing.model.fields import NODAL_FILE
from femturing.results.folder import MESH, MODEL, SNAPSHOTS, reading
from femturing.text import read_text

KIND = "femturing diagram"
FORMAT = 1
MANIFEST = "diagram.json"
TABLE = "points.csv"
PICTURE = "diagram.png"

OWN_FILES = (PICTURE, TABLE, MESH, NODAL_FILE, MODEL, MANIFEST)
ADVICE = "Choose another folder, or pass --overwrite (overwrite=True in Python)"


def folder_of(path: PathLike) -> Path:
    folder = Path(os.path.expanduser(path)).absolute()
    return folder.parent if folder.name == MANIFEST else folder


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not folder.exists():
        raise InputError(f"There is no folder {folder}.")
    if not path.is_file():
        raise InputError(f"{folder} holds no diagram: it has no {MANIFEST}.")
    with reading(path):
        entries = json.loads(read_text(path))
        if not isinstance(entries, dict) or entries.get("kind") != KIND:
            raise InputError(f"{folder} holds no diagram: femturing did not write {MANIFEST}.")
        if entries["format"] > FORMAT:
            raise InputError(
                f"{folder} is in the newer format {entries['format']}; this femturing reads "
                f"format {FORMAT}. Upgrade femturing to open it."
            )
    return entries


def claim(folder: Path, identity: Mapping[str, Any] | None, overwrite: bool) -> Any:
    """The manifest to go on from, or None to begin anew. Nothing on disk changes.

    Without an identity, any diagram passes.
    """
    try:
        nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"Cannot store a diagram in {folder}: {nearest} is not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
        names = set(os.listdir(folder)) - {MANIFEST + PARTIAL} if nearest == folder else set()
    except OSError as error:
        raise InputError(f"Cannot store a diagram in {folder}: {error.strerror}.") from error
    if MANIFEST in names:
        stored = read_manifest(folder)
        if overwrite or identity is None:
            return None
        with reading(folder / MANIFEST):
            differing = [key for key in identity if stored["identity"][key] != identity[key]]
            if differing:
                raise InputError(
                    f"{folder} holds a diagram that differs in its {' and '.join(differing)}. "
                    f"{ADVICE} to replace it."
                )
            return stored if stored["progress"]["records"] else None
    if clashes := sorted(names & {*OWN_FILES, SNAPSHOTS}):
        raise InputError(
            f"{folder} holds no diagram, and one would replace its {', '.join(clashes)}. "
            "Choose another folder."
        )
    if names and not overwrite:
        raise InputError(f"{folder} is not empty. {ADVICE} to store the diagram beside its files.")
    return None


def clear(folder: Path) -> None:
    """Files that are not a diagram's own stay."""
    for file in (folder / SNAPSHOTS).glob("*"):
        if re.fullmatch(rf"\d{{6,}}\.h5({re.escape(PARTIAL)})?", file.name):
            file.unlink()
    for name in set(OWN_FILES) - {MANIFEST}:
        (folder / name).unlink(missing_ok=True)
