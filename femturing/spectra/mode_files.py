"""The folder that stores a spectrum."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import NDArray

from femturing.errors import InputError
from femturing.files import PathLike, replacing, write_text, writing
from femturing.parallel import from_root, on_root
from femturing.results.manifest import versions
from femturing.results.mesh_file import HDF5_VERSIONS, _right_handed, write_array
from femturing.results.xdmf import _HEAD, _TAIL, _TOPOLOGIES, _data

if TYPE_CHECKING:
    from femturing.fem.skeleton import Skeleton
    from femturing.spectra.modes import Spectrum

KIND, FORMAT = "femturing spectrum", 1
SUMMARY, TABLE, PICTURE, GALLERY = "spectrum.json", "modes.csv", "spectrum.png", "modes.png"
INDEX, SHAPES = "modes.xdmf", "modes.h5"
OWN_FILES = (SUMMARY, TABLE, PICTURE, GALLERY, INDEX, SHAPES)


def check_folder(path: PathLike, overwrite: bool) -> Path:
    """Refuse a folder that cannot take a spectrum, without changing it."""
    if not os.fspath(path):
        raise InputError("The name of the output folder is empty.")
    folder = Path(path).expanduser()
    try:
        nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"Cannot store a spectrum in {path}: {nearest} is not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot store a spectrum in {path}: {error.strerror}.") from error
    if not overwrite and (
        clashes := [name for name in OWN_FILES if os.path.lexists(folder / name)]
    ):
        raise InputError(
            f"{path} already holds {', '.join(clashes)}. Choose another folder, or pass "
            "--overwrite (overwrite=True in Python)."
        )
    return folder


def save_spectrum(spectrum: Spectrum, path: PathLike, overwrite: bool) -> Path:
    """Collective. The summary is written last, so a folder that has one is whole."""
    comm = spectrum.space.comm
    folder = from_root(comm, lambda: _prepare(path, overwrite))
    _write_shapes(spectrum, folder)
    spectrum.plot(folder / PICTURE)
    spectrum.plot_shapes(folder / GALLERY)
    on_root(comm, lambda: _write_tables(spectrum, folder))
    return folder


def _prepare(path: PathLike, overwrite: bool) -> Path:
    folder = check_folder(path, overwrite)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / SUMMARY).unlink(missing_ok=True)
    return folder


def _write_tables(spectrum: Spectrum, folder: Path) -> None:
    rows = [
        f"{n},{mode.k2!r},{mode.growth!r},{mode.frequency!r},{int(spectrum.grows(n))}\n"
        for n, mode in enumerate(spectrum.modes)
    ]
    write_text(folder / TABLE, "mode,k2,growth,frequency,grows\n" + "".join(rows))
    entries = {"kind": KIND, "format": FORMAT, "versions": versions()} | spectrum.to_dict()
    entries["model_file"] = spectrum.model.to_toml()
    write_text(folder / SUMMARY, json.dumps(entries, indent=2, allow_nan=False) + "\n")


def _write_shapes(spectrum: Spectrum, folder: Path) -> None:
    space, path = spectrum.space, folder / SHAPES
    skeleton = space.skeleton()

    def create() -> h5py.File:
        assert skeleton is not None
        write_text(folder / INDEX, _index(skeleton, range(len(spectrum.modes))))
        temporary = stack.enter_context(replacing(path))
        file = stack.enter_context(h5py.File(temporary, "w", libver=HDF5_VERSIONS, locking=False))
        write_array(file, "points", skeleton.points)
        write_array(file, "simplices", _right_handed(skeleton))
        return file

    def store(number: int, values: NDArray[np.float64] | None) -> None:
        assert file is not None and values is not None
        with writing(path):
            write_array(file, f"modes/{number}", values).attrs["k2"] = spectrum.modes[number].k2

    with ExitStack() as stack:
        file = on_root(space.comm, create)
        for number, vector in enumerate(spectrum.vectors):
            on_root(space.comm, partial(store, number, space.gather(vector)))
        on_root(space.comm, stack.close)


def _index(skeleton: Skeleton, numbers: Iterable[int]) -> str:
    """ParaView steps through the modes as it would through times."""
    nodes, (count, corners) = len(skeleton.points), skeleton.simplices.shape
    mesh = (
        f'  <Topology TopologyType="{_TOPOLOGIES[corners]}" NumberOfElements="{count}" '
        f'NodesPerElement="{corners}">{_data(f"{SHAPES}:/simplices", f"{count} {corners}", "Int")}'
        f'</Topology>\n  <Geometry GeometryType="XYZ">{_data(f"{SHAPES}:/points", f"{nodes} 3")}'
        "</Geometry>\n"
    )
    grids = (
        f'<Grid Name="mode" GridType="Uniform">\n  <Time Value="{number}"/>\n{mesh}'
        '  <Attribute Name="shape" AttributeType="Scalar" Center="Node">'
        f"{_data(f'{SHAPES}:/modes/{number}', str(nodes))}</Attribute>\n</Grid>\n"
        for number in numbers
    )
    return _HEAD + "".join(grids) + _TAIL
