"""Domain files. A reader is a module in this folder with a tuple `FORMATS`; nothing lists it.

All readers are imported to recognise a file, so each imports any heavy library only as it reads.
Modules whose names start with an underscore hold what readers share.
"""

import importlib
import os
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from femturing.core.errors import InputError, warn
from femturing.domain.curved import scaled_jacobians
from femturing.domain.mesh_data import MeshData
from femturing.domain.sizing import MeshSizeError, Sizing

HEAD_BYTES = 65536


class Format(NamedTuple):
    name: str
    recognises: Callable[[Path, bytes], bool]
    """Given the path and the file's first `HEAD_BYTES`."""
    read: Callable[[Path, Sizing], MeshData]
    """Runs on rank 0. `read_mesh_data` puts the file's name in front of its InputErrors."""
    priority: int
    """The lowest that recognises a file reads it. A firm signature comes before a guess."""
    is_meshed: bool = False
    takes_degrees: bool = False


def formats() -> list[Format]:
    """Those of all readers, in the order in which they are asked."""
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
    readers = [importlib.import_module(f"{__name__}.{name}") for name in names]
    return sorted((each for reader in readers for each in reader.FORMATS), key=lambda f: f.priority)


def read_mesh_data(path: Path, sizing: Sizing) -> MeshData:
    try:
        found = _format_of(path)
        if not found.takes_degrees:
            sizing.refuse_degrees()
        mesh = found.read(path, sizing)
    except InputError as error:
        kind = MeshSizeError if isinstance(error, MeshSizeError) else InputError
        raise kind(f"Cannot use {str(path)!r} as a domain. {error}") from None
    if found.is_meshed and sizing.asked is not None:
        warn(f"{path.name}: the mesh size is ignored, because a mesh file is used as it is.")
    is_flat_and_curved = mesh.order > 1 and mesh.dim == mesh.points.shape[1]
    if is_flat_and_curved and (folded := (scaled_jacobians(mesh) < 0).sum()):
        warn(f"{path.name}: {folded} curved cell(s) are folded, so results there are wrong.")
    return mesh


def _format_of(path: Path) -> Format:
    if not os.path.isfile(path):
        raise InputError("It is not a file." if os.path.exists(path) else "There is no such file.")
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    if not head.strip():
        raise InputError("The file is empty.")
    for candidate in formats():
        if candidate.recognises(path, head):
            return candidate
    known = ", ".join(candidate.name for candidate in formats())
    raise InputError(f"Its content is in none of the known formats: {known}.")
