"""sweep.json: what makes a sweep the one it is."""

import hashlib
from pathlib import Path
from typing import Any

from femturing.errors import InputError
from femturing.sweeps.grid import check_size, read_seeds, read_values
from femturing.sweeps.records import (
    Kind,
    check_entries,
    checking,
    read_versioned,
    write_record,
)

KIND, FORMAT = "femturing sweep", 1
MANIFEST = "sweep.json"
# Each entry that two sweeps must share to be the same: its type, and its name in a message.
IDENTITY: dict[str, tuple[Kind, str]] = {
    "model": (str, "model"),
    "vary": (list, "varied parameters"),
    "seeds": (list, "seeds"),
    "domains": (list, "domains or meshes"),
    "fields": (list, "habitat or initial fields"),
    "settings": (dict, "settings"),
    "keep_runs": (bool, "choice to keep run folders"),
}


def model_digest(text: str) -> str:
    """Of a model file, whatever an editor did to its blank lines and the ends of its lines."""
    lines = filter(None, map(str.strip, text.replace("\ufeff", "").split("\n")))
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def write_manifest(folder: Path, entries: dict[str, Any]) -> None:
    write_record(folder / MANIFEST, {"kind": KIND, "format": FORMAT, **entries}, durable=True)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not folder.exists():
        raise InputError(f"There is no sweep folder {folder}.")
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the folder of the sweep.")
    if not path.is_file():
        raise InputError(f"{folder} is not a sweep folder: it holds no {MANIFEST}.")
    entries = read_versioned(path, KIND, FORMAT)
    with checking(path):
        check_entries(entries, {name: kind for name, (kind, _) in IDENTITY.items()})
        _check_grid(entries["vary"], entries["seeds"], entries["domains"])
    return entries


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    found = {key: label for key, (_, label) in IDENTITY.items() if stored[key] != wanted[key]}
    if "settings" in found:
        old, new = stored["settings"], wanted["settings"]
        changed = [name for name in old | new if old.get(name) != new.get(name)]
        if changed:
            found["settings"] += f" ({', '.join(f'{n} was {old.get(n)}' for n in changed)})"
        else:  # They differ only in a setting that one lacks and the other leaves empty.
            del found["settings"]
    return list(found.values())


def _check_grid(vary: list[Any], seeds: list[Any], domains: list[Any]) -> None:
    for axis in vary:
        check_entries(axis, {"name": str, "values": list})
        read_values(axis["name"], axis["values"])
    read_seeds(seeds)
    for domain in domains:
        check_entries(domain, {"description": str})
    if not domains:
        raise ValueError("it has no domain")
    if len({axis["name"] for axis in vary}) < len(vary):
        raise ValueError("a parameter is varied twice")
    check_size(*(axis["values"] for axis in vary), seeds, domains)
