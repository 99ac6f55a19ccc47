"""The files of a diagram's folder, and the rules for going on in one or replacing it."""

import os
from pathlib import Path

from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.files import PARTIAL, PathLike, check_writable, named_folder
from femturing.core.parallel import from_root
from femturing.model.fields import NODAL_FILE
from femturing.studies.diagram.manifest import MANIFEST, Manifest, is_own, read_manifest
from femturing.studies.run.folder import MESH, MODEL, SNAPSHOTS, drop_snapshots

TABLE = "points.csv"
PICTURE = "diagram.png"

OWN_FILES = (PICTURE, TABLE, MESH, NODAL_FILE, MODEL, MANIFEST)
ADVICE = "Choose another folder, or pass --overwrite (overwrite=True in Python)"


def folder_of(path: PathLike) -> Path:
    """The folder that a user means, who may have named its manifest."""
    folder = named_folder(path)
    return folder.parent if folder.name == MANIFEST else folder


def claim(folder: Path, comm: MPI.Comm, overwrite: bool) -> Manifest | None:
    """The manifest to go on from, or None to begin anew. Nothing on disk changes. Collective."""
    return from_root(comm, lambda: _check(folder, overwrite))


def clear(folder: Path) -> None:
    """The manifest stays, and so do files that are not a diagram's own."""
    drop_snapshots(folder)
    for name in set(OWN_FILES) - {MANIFEST}:
        (folder / name).unlink(missing_ok=True)


def _check(folder: Path, overwrite: bool) -> Manifest | None:
    check_writable(folder, "diagram")
    names = set(os.listdir(folder)) - {MANIFEST + PARTIAL} if folder.exists() else set()
    if MANIFEST in names:
        if overwrite and is_own(folder):
            return None
        stored = read_manifest(folder)
        return stored if stored["points"] and not overwrite else None
    if clashes := sorted(names & {*OWN_FILES, SNAPSHOTS}):
        raise InputError(
            f"{folder} has no {MANIFEST}, and a new diagram would replace its "
            f"{', '.join(clashes)}. Choose another folder."
        )
    if names and not overwrite:
        raise InputError(f"{folder} is not empty. {ADVICE} to store the diagram beside its files.")
    return None
