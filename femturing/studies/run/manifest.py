"""run.json: the format, the software, the settings and the outcome of a run."""

import json
import math
import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from femturing.core.errors import InputError
from femturing.core.files import write_text
from femturing.core.text import read_text
from femturing.model.fields import Field
from femturing.studies.run.folder import KIND, MANIFEST, reading

FORMAT = 1
UNFINISHED = "unfinished"
ENDINGS = ("finished", "steady", "failed", "interrupted")
_ENTRIES = {
    "id": str,
    "model_sha256": str,
    "domain": dict,
    "degree": int,
    "settings": dict,
    "times": list,
    "results": dict,
}
_RESULTS = {
    "status": str,
    "message": str,
    "notes": list,
    "species": dict,
    "work": dict,
    "seconds": dict,
}


@cache
def versions() -> dict[str, str]:
    found = {
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
    }
    with suppress(metadata.PackageNotFoundError):
        found["femturing"] = metadata.version("femturing")
    return found


def write_manifest(folder: Path, entries: dict[str, Any], durable: bool = False) -> None:
    whole = {"kind": KIND, "format": FORMAT, **entries}
    whole["settings"] = plain(entries["settings"], keep_infinite=True)
    text = json.dumps(plain(whole), indent=2, allow_nan=False) + "\n"
    write_text(folder / MANIFEST, text, durable)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not folder.exists():
        raise InputError(f"There is no run folder {folder}.")
    if not path.is_file():
        for other in ("sweep", "diagram"):
            if (folder / f"{other}.json").is_file():
                raise InputError(
                    f"{folder} holds a {other}, not a run. To go on with it, repeat the command "
                    "that made it."
                )
        raise InputError(f"{folder} is not a run folder: it holds no {MANIFEST}.")
    with reading(path):
        entries = json.loads(read_text(path), object_hook=_restore_infinite)
        if not isinstance(entries, dict) or entries.get("kind") != KIND:
            raise InputError(f"{folder} is not a run folder: femturing did not write {MANIFEST}.")
        check_format(folder, entries["format"], FORMAT)
        check_types(entries, _ENTRIES)
        check_types(entries["results"], _RESULTS)
        if (status := entries["results"]["status"]) not in (*ENDINGS, UNFINISHED):
            raise ValueError(f"there is no status {status!r}")
        entries["times"] = times = [float(t) for t in entries["times"]]
        if not all(a < b for a, b in pairwise([-math.inf, *times, math.inf])):
            raise ValueError("its times should be finite and rise")
    return entries


def plain(value: Any, keep_infinite: bool = False) -> Any:
    """`value` in JSON's types. A number that is not finite becomes null, or a tagged text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Field):
        value = value.entry()
    if isinstance(value, Mapping):
        return {str(key): plain(item, keep_infinite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, keep_infinite) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)} if keep_infinite else None
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return f"<Python object {getattr(value, '__name__', type(value).__name__)}: not stored>"


def _restore_infinite(entries: dict[str, Any]) -> Any:
    return float(entries["$float"]) if entries.keys() == {"$float"} else entries


def check_format(folder: Path, stored: int, known: int) -> None:
    if stored > known:
        raise InputError(
            f"{folder} is in the newer format {stored}; this femturing reads format {known}. "
            "Upgrade femturing to open it."
        )


def check_types(entries: Mapping[str, Any], types: Mapping[str, Any]) -> None:
    for name, kind in types.items():
        if not isinstance(entries[name], kind):
            raise TypeError(f"{name!r} cannot be {entries[name]!r}")
