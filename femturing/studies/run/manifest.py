"""To be removed once every study uses core/store.py."""

from collections.abc import Mapping
from typing import Any

from femturing.core.store import check_format, plain, versions
from femturing.studies.run.folder import UNFINISHED, read_manifest

__all__ = ["UNFINISHED", "check_format", "check_types", "plain", "read_manifest", "versions"]


def check_types(entries: Mapping[str, Any], types: Mapping[str, Any]) -> None:
    for name, kind in types.items():
        if not isinstance(entries[name], kind):
            raise TypeError(f"{name!r} cannot be {entries[name]!r}")
