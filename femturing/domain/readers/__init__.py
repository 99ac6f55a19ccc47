"""Domain files. To support another format, write a module with its reader and add it to FORMATS."""

import os
from pathlib import Path

from femturing.core.errors import InputError, warn
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import gmsh_files, meshes
from femturing.domain.readers.content import HEAD_BYTES
from femturing.domain.readers.format import Format
from femturing.domain.sizing import MeshSizeError, Sizing

# The first match wins, so formats known by their content come before those known by their suffix.
FORMATS = (
    *meshes.FORMATS,
    Format("Gmsh scripts (.geo)", gmsh_files.is_geo, gmsh_files.read_geo, is_meshed=False),
)


def read_mesh_data(path: Path, sizing: Sizing) -> MeshData:
    try:
        found = _format_of(path)
        if not found.takes_degrees:
            sizing.refuse_degrees()
        grid = found.read(path, sizing)
    except InputError as error:
        kind = MeshSizeError if isinstance(error, MeshSizeError) else InputError
        raise kind(f"Cannot use {str(path)!r} as a domain. {error}") from None
    if found.is_meshed and sizing.asked is not None:
        warn(f"{path.name}: the mesh size is ignored, because a mesh file is used as it is.")
    return grid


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
    from femturing.domain import outlines  # late, since it imports this package

    formats = (*FORMATS, *outlines.FORMATS)
    for candidate in formats:
        if candidate.recognises(path, head):
            return candidate
    known = ", ".join(candidate.name for candidate in formats)
    raise InputError(f"Its content is in none of the known formats: {known}.")
