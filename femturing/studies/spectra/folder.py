"""The folder that stores a spectrum or a stability analysis."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arguments import check_flag
from femturing.core.errors import InputError
from femturing.core.files import PathLike, check_writable, locked, named_folder, write_text, writing
from femturing.core.parallel import from_root, on_root
from femturing.fem.space import Space
from femturing.model import Model
from femturing.studies.mesh_file import creating_hdf5, right_handed, write_array
from femturing.studies.run import xdmf
from femturing.studies.run.manifest import versions
from femturing.studies.run.snapshots import dataset_name

type Frame = Mapping[str, NDArray[np.float64]]
"""Named values at this rank's nodes."""

FORMAT = 1
STATE = -1  # the number of the frame that holds the state, before mode 0
INDEX, SHAPES = "modes.xdmf", "modes.h5"
TABLE, GALLERY = "modes.csv", "modes.png"
_EXTRAS = {"spectrum": (TABLE, GALLERY), "stability": ()}


def summary_name(kind: str) -> str:
    return f"{kind}.json"


def picture_name(kind: str) -> str:
    return f"{kind}.png"


def claim_folder(kind: str, path: PathLike, comm: MPI.Comm, overwrite: bool) -> Path:
    """Refuse a folder that cannot take this kind of result, without changing it. Collective."""
    check_flag("overwrite", overwrite)
    return from_root(comm, lambda: _check(kind, path, overwrite))


def write_folder(
    kind: str,
    path: PathLike,
    overwrite: bool,
    *,
    model: Model,
    space: Space,
    summary: Mapping[str, Any],
    frames: Iterable[tuple[int, Frame]],
    write_others: Callable[[Path], object],
) -> Path:
    """Collective, as is `write_others`. The summary comes last, so a folder with one is whole."""
    comm, folder = space.comm, claim_folder(kind, path, space.comm, overwrite)
    entries = {"kind": f"femturing {kind}", "format": FORMAT, "versions": versions()}
    entries |= {**summary, "model_file": model.to_toml()}
    text = json.dumps(entries, indent=2, allow_nan=False) + "\n"

    def begin() -> None:
        stack.enter_context(locked(folder, "computation"))
        _check(kind, path, overwrite)  # Another writer may have finished while this one waited.
        with writing(folder):
            (folder / summary_name(kind)).unlink(missing_ok=True)

    with ExitStack() as stack:
        on_root(comm, begin)
        _write_frames(folder, space, frames)
        write_others(folder)
        on_root(comm, lambda: write_text(folder / summary_name(kind), text))
    return folder


def _check(kind: str, path: PathLike, overwrite: bool) -> Path:
    folder = named_folder(path)
    check_writable(folder, kind)
    for other in _EXTRAS:
        if other != kind and os.path.lexists(folder / summary_name(other)):
            raise InputError(f"{path} holds the results of `{other}`. Choose another folder.")
    own = (summary_name(kind), picture_name(kind), INDEX, SHAPES, *_EXTRAS[kind])
    if not overwrite and (clashes := [name for name in own if os.path.lexists(folder / name)]):
        raise InputError(
            f"{path} already holds {', '.join(clashes)}. Choose another folder, or pass "
            "--overwrite (overwrite=True in Python)."
        )
    return folder


def _write_frames(folder: Path, space: Space, frames: Iterable[tuple[int, Frame]]) -> None:
    """ParaView steps through the frames as it would through times."""
    path, submesh = folder / SHAPES, space.submesh()
    grids: list[str] = []

    def create() -> h5py.File:
        assert submesh is not None
        file = stack.enter_context(creating_hdf5(path))
        write_array(file, "points", submesh.points)
        write_array(file, "simplices", right_handed(submesh))
        return file

    def store(number: int, fields: Mapping[str, Any]) -> None:
        assert file is not None and submesh is not None
        group = "state" if number == STATE else f"modes/{number}"
        places = {name: f"{group}/{dataset_name(name)}" for name in fields}
        with writing(path):
            for name, values in fields.items():
                write_array(file, places[name], values)
        sources = {name: f"{SHAPES}:/{place}" for name, place in places.items()}
        grids.append(xdmf.frame(submesh, f"{SHAPES}:", number, sources))

    with ExitStack() as stack:
        file = on_root(space.comm, create)
        for number, frame in frames:
            fields = {name: space.gather(values) for name, values in frame.items()}
            on_root(space.comm, partial(store, number, fields))
        on_root(space.comm, stack.close)
    on_root(space.comm, lambda: xdmf.write_series(folder / INDEX, grids))
