"""A stability folder: the numbers, a picture, and the modes as frames for ParaView."""

from __future__ import annotations

import json
import os
import re
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from femturing.errors import InputError
from femturing.files import PathLike, write_text, writing
from femturing.parallel import from_root, on_root
from femturing.results import folder as files
from femturing.results.mesh_file import write_mesh
from femturing.results.snapshots import FileSnapshots
from femturing.results.xdmf import XdmfIndex

if TYPE_CHECKING:
    from femturing.spectra.stability_result import Stability

NUMBERS = "stability.json"
PICTURE = "stability.png"
INDEX = "modes.xdmf"


def claim_stability_folder(path: PathLike, comm: MPI.Comm, overwrite: bool) -> Path:
    """Check that the results may go to `path`, and return it as an absolute path. Collective."""

    def check() -> Path:
        if not os.fspath(path):
            raise InputError("The name of the output folder is empty.")
        folder = Path(path).expanduser().absolute()
        nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
        if not (os.path.isdir(nearest) and os.access(nearest, os.R_OK | os.W_OK)):
            raise InputError(f"Cannot write to {path}: {nearest} is not a writable folder.")
        if nearest != folder or not any(folder.iterdir()):
            return folder
        if (folder / files.MANIFEST).exists() or not (folder / NUMBERS).exists():
            raise InputError(f"{path} holds other files. Choose a new or empty folder.")
        if not overwrite:
            raise InputError(
                f"{path} already holds results. Choose another folder, or pass --overwrite "
                "(overwrite=True in Python) to replace them."
            )
        return folder

    return from_root(comm, check)


def write_stability_folder(result: Stability, path: PathLike, overwrite: bool) -> Path:
    """Frame 0 is the state, and frame n is mode n. Collective."""
    space, species = result.space, result.model.species
    folder = claim_stability_folder(path, space.comm, overwrite)
    skeleton, grid = space.skeleton(), space.domain.grid
    # A complex pair's two frames are the real and the imaginary part of its shape.
    frames = [result.fields] + [
        mode.imaginary if mode.imaginary and mode.frequency < 0 else mode.fields
        for mode in result.modes
    ]

    def begin() -> None:
        assert skeleton is not None and grid is not None
        with writing(folder):
            (folder / files.SNAPSHOTS).mkdir(parents=True, exist_ok=True)
            for old in (folder / files.SNAPSHOTS).iterdir():
                if re.fullmatch(r"\d{6}\.h5", old.name):
                    old.unlink()
        write_text(folder / NUMBERS, json.dumps(result.to_dict(), indent=2) + "\n")
        write_mesh(folder / files.MESH, grid, skeleton)

    def end() -> None:
        assert skeleton is not None
        index = XdmfIndex(folder / INDEX, skeleton, species)
        for number in range(len(frames)):
            index.add(number, number)

    on_root(space.comm, begin)
    snapshots = FileSnapshots(folder, space, species, uuid.uuid4().hex)
    for number, frame in enumerate(frames):
        values = np.column_stack([frame[name].x.array[: space.owned] for name in species])
        snapshots.write(number, number, values)
    on_root(space.comm, end)
    result.plot(folder / PICTURE)
    return folder
