"""The JSON files of sweeps and reproductions, read strictly but from any editor."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import UnionType
from typing import Any, get_args

from femturing.core.errors import InputError
from femturing.core.files import write_text
from femturing.core.text import read_text

type Kind = type | UnionType

NUMBER = int | float


class DamagedError(InputError):
    """A stored file is cut off, or does not hold what femturing wrote."""


def write_record(path: Path, entries: Mapping[str, Any], durable: bool = False) -> None:
    write_text(path, json.dumps(entries, indent=2, allow_nan=False) + "\n", durable)


def read_record(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path)
    except InputError as error:
        raise DamagedError(str(error)) from None
    with checking(path):
        entries = json.loads(text, object_pairs_hook=_without_repeats, parse_constant=_refuse)
        check_value("the content", entries, dict)
    return dict(entries)


def read_versioned(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A record of this `kind`, in a format that is not newer than `version`."""
    entries = read_record(path)
    if entries.get("kind") != kind:
        raise InputError(f'{path} is not the file of a {kind}: its "kind" does not say so.')
    with checking(path):
        check_entries(entries, {"format": int})
        if entries["format"] < 1:
            raise ValueError(f"there is no format {entries['format']}")
    if entries["format"] > version:
        raise InputError(
            f"{path} is in the newer format {entries['format']}; this femturing reads format "
            f"{version}. Upgrade femturing to open it."
        )
    return entries


@contextmanager
def checking(path: Path) -> Iterator[None]:
    """A ValueError in the block says what is wrong with this file."""
    try:
        yield
    except json.JSONDecodeError as error:
        cause = f"it is cut off or is not JSON, at line {error.lineno}, column {error.colno}"
        raise DamagedError(f"{path} is damaged: {cause}.") from None
    except (ValueError, OverflowError, RecursionError) as error:
        raise DamagedError(f"{path} is damaged: {str(error).rstrip('.')}.") from None


def check_entries(entries: Any, kinds: Mapping[str, Kind]) -> None:
    check_value("an entry", entries, dict)
    for name, kind in kinds.items():
        if name not in entries:
            raise ValueError(f'it has no "{name}"')
        check_value(f'"{name}"', entries[name], kind)


def check_value(name: str, value: Any, kind: Kind) -> None:
    # By exact type, as a bool would pass for an int.
    if type(value) not in (get_args(kind) or (kind,)):
        raise ValueError(f"{name} cannot be {json.dumps(value):.60}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = {}
    for name, value in pairs:
        if name in entries:
            raise ValueError(f'"{name}" comes twice')
        entries[name] = value
    return entries


def _refuse(constant: str) -> None:
    raise ValueError(f"it holds {constant}, which is not a finite number")
