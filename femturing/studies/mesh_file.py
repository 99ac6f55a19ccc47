"""mesh.h5: the domain's mesh, and the linear submesh on which ParaView shows the snapshots."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from femturing.core.files import replacing
from femturing.core.store import reading
from femturing.core.submesh import LinearSubmesh
from femturing.domain import MeshData

# ParaView may be built on a much older HDF5 than h5py is.
HDF5_VERSIONS = ("earliest", "v108")


class _QuietFile(io.FileIO):
    """Holds back a write error, because the HDF5 library does not recover from a full disk."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        left = memoryview(data)
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(data)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0


@contextmanager
def creating_hdf5(path: Path) -> Iterator[h5py.File]:
    with replacing(path) as partial, _QuietFile(partial, "w+") as target:
        with h5py.File(target, "w", libver=HDF5_VERSIONS) as file:
            yield file
        if target.error is not None:
            raise target.error


def write_mesh(path: Path, mesh: MeshData, submesh: LinearSubmesh) -> None:
    with creating_hdf5(path) as file:
        file.attrs.update(
            cell_type=mesh.cell_type, order=mesh.order, is_projected=mesh.is_projected
        )
        write_array(file, "points", mesh.points)
        write_array(file, "cells", mesh.cells)
        _write_parts(file.create_group("regions"), mesh.regions)
        _write_parts(file.create_group("boundaries"), mesh.boundaries)
        for name, array, twin, twin_name in (
            ("skeleton/points", submesh.points, mesh.points, "points"),
            ("skeleton/simplices", right_handed(submesh), mesh.cells, "cells"),
        ):
            if np.array_equal(array, twin):
                file[name] = file[twin_name]  # A link, not a second copy.
            else:
                write_array(file, name, array)


def read_mesh_data(path: Path) -> MeshData:
    with reading(path), h5py.File(path, "r", locking=False) as file:
        return MeshData(
            points=file["points"][()],
            cells=file["cells"][()],
            cell_type=file.attrs["cell_type"],
            order=int(file.attrs["order"]),
            regions=_read_parts(file["regions"]),
            boundaries=_read_parts(file["boundaries"]),
            is_projected=bool(file.attrs.get("is_projected", False)),
        )


def write_array(group: h5py.Group, name: str, array: NDArray[Any]) -> h5py.Dataset:
    return group.create_dataset(name, data=array, fletcher32=np.size(array) > 0)


def right_handed(submesh: LinearSubmesh) -> NDArray[np.int64]:
    """The simplices, with tetrahedra turned so that ParaView finds their volumes positive."""
    if submesh.dim < 3:
        return submesh.simplices
    simplices = submesh.simplices.copy()
    for part in np.array_split(simplices, 1 + len(simplices) // 100_000):
        corners = submesh.points[part]
        inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        part[inverted] = part[inverted][:, [1, 0, 2, 3]]
    return simplices


def _write_parts(group: h5py.Group, parts: Mapping[str, NDArray[Any]]) -> None:
    # A part's name may hold any character; a dataset's may not.
    for index, (name, members) in enumerate(parts.items()):
        write_array(group, str(index), members).attrs["name"] = name


def _read_parts(group: h5py.Group) -> dict[str, NDArray[Any]]:
    parts = (group[str(index)] for index in range(len(group)))
    return {part.attrs["name"]: part[()] for part in parts}
