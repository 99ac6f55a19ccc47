"""sweep.json: what makes a sweep the one it is."""

import tomllib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from femturing.core.errors import InputError
from femturing.core.records import Kind, check_entries, checking, read_versioned, write_record
from femturing.model import Model
from femturing.model.fields import Nodal
from femturing.studies.sweep.grid import check_size, read_seeds, read_values

KIND, FORMAT = "femturing sweep", 1
MANIFEST = "sweep.json"
_ENTRIES: dict[str, Kind] = {
    "model": str,
    "vary": list,
    "seeds": list,
    "domains": list,
    "fields": list,
    "settings": dict,
    "keep_runs": bool,
}
# What two sweeps must share as it is, and its name in a message.
_SHARED = {
    "vary": "varied parameters",
    "seeds": "seeds",
    "fields": "habitat or initial fields",
    "keep_runs": "choice to keep run folders",
}
_DOMAIN: dict[str, Kind] = {"description": str, "periodic": str, "digest": str}
# These keys of a model file change no case: what [run] decides is in the other entries.
_LABELS = ("name", "preset", "description", "citation", "run")


@dataclass(frozen=True)
class Identity:
    """A planned sweep as its folder holds it."""

    entries: dict[str, Any]
    """Of the manifest."""
    model: Model
    fields: list[Nodal]
    """On the first domain."""
    default_settings: dict[str, Any]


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
        check_entries(entries, _ENTRIES)
        _check_grid(entries["vary"], entries["seeds"], entries["domains"])
    return entries


def differences(
    stored: dict[str, Any], wanted: dict[str, Any], defaults: dict[str, Any]
) -> list[str]:
    """All but the model's. A setting that an earlier release did not store had its default."""

    def meshes(entries: dict[str, Any]) -> list[list[str]]:
        return [[domain[key] for key in _DOMAIN] for domain in entries["domains"]]

    found = [label for key, label in _SHARED.items() if stored[key] != wanted[key]]
    if meshes(stored) != meshes(wanted):
        names = ", ".join(domain["description"] for domain in stored["domains"])
        found.append(f"domains or meshes (it has {names})")
    old, new = defaults | stored["settings"], wanted["settings"]
    if changed := [name for name in old | new if old.get(name) != new.get(name)]:
        found.append(f"settings ({', '.join(f'{n} was {old.get(n)}' for n in changed)})")
    return found


def same_model(stored: Model, wanted: Model, varied: Collection[str]) -> bool:
    """Whether both give the same cases. This release writes both, whichever stored the first."""

    def substance(model: Model) -> dict[str, Any]:
        tables = tomllib.loads(model.to_toml())
        fixed = {p: value for p, value in tables.get("parameters", {}).items() if p not in varied}
        return {key: v for key, v in tables.items() if key not in _LABELS} | {"parameters": fixed}

    return substance(stored) == substance(wanted)


def _check_grid(vary: list[Any], seeds: list[Any], domains: list[Any]) -> None:
    for axis in vary:
        check_entries(axis, {"name": str, "values": list})
        read_values(axis["name"], axis["values"])
    read_seeds(seeds)
    for domain in domains:
        check_entries(domain, _DOMAIN)
    if not domains:
        raise ValueError("it has no domain")
    if len({axis["name"] for axis in vary}) < len(vary):
        raise ValueError("a parameter is varied twice")
    check_size(*(axis["values"] for axis in vary), seeds, domains)
