"""A problem in a folder of results: model.toml, mesh.h5 and fields.npz.

The folder's manifest holds the rest: the model file's checksum, the domain's description, the
degree and the boundary conditions.
"""

import codecs
import hashlib
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arrays import LinearSubmesh
from femturing.core.files import replacing, write_text
from femturing.core.parallel import collectively, from_root, on_root
from femturing.core.store import reading
from femturing.domain import MeshData, domain_from_mesh_data, root_mesh_data
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model, model_from_toml
from femturing.model.conditions import BoundaryConditions
from femturing.model.fields import NODAL_FILE, Nodal, write_nodal

MODEL = "model.toml"


def _read_model(folder: Path, sha256: str, comm: MPI.Comm) -> Model:
    """Collective. A model file that is cut short or edited may still load, as another model."""
    path = folder / MODEL

    def read() -> str:
        with reading(path):
            # As git or an editor on Windows leaves it.
            data = path.read_bytes().removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
            if hashlib.sha256(data).hexdigest() != sha256:
                raise ValueError(
                    "it is not the model that the results were computed with. Restore it, and "
                    "make changes in a copy"
                )
            return data.decode()

    text = from_root(comm, read)
    with collectively(comm):
        return model_from_toml(text, str(path))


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


def write_mesh(path: Path, mesh: MeshData, submesh: LinearSubmesh, element: str) -> None:
    with creating_hdf5(path) as file:
        file.attrs["element"] = element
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


MESH = "mesh.h5"
PROBLEM_FILES = (MESH, NODAL_FILE, MODEL)


def model_checksum(model: Model) -> str:
    """Of the model file that `write_problem` writes."""
    return hashlib.sha256(model.to_toml().encode()).hexdigest()


def write_problem(
    folder: Path, problem: Problem, starts: Iterable[object] = ()
) -> LinearSubmesh | None:
    """With the nodal fields of the model, and those among `starts`. Collective.

    Rank 0 gets the submesh that was stored.
    """
    model, submesh = problem.model, problem.space.submesh()
    given = (*model.habitat.values(), *model.initial.values(), *starts)

    def write() -> None:
        assert submesh is not None
        if nodal := [each for each in given if isinstance(each, Nodal)]:
            with replacing(folder / NODAL_FILE) as partial:
                write_nodal(partial, nodal)
        write_text(folder / MODEL, model.to_toml())
        write_mesh(
            folder / MESH, root_mesh_data(problem.domain), submesh, problem.space.element.family
        )

    on_root(problem.comm, write)
    return submesh


def read_problem(
    folder: Path,
    comm: MPI.Comm,
    *,
    model_sha256: str,
    description: str,
    periodic: str | None,
    degree: int,
    boundaries: BoundaryConditions,
    assembly: str | None,
) -> Problem:
    """Collective."""
    model = _read_model(folder, model_sha256, comm)
    mesh = on_root(comm, lambda: read_mesh_data(folder / MESH))
    domain = domain_from_mesh_data(mesh, comm, description).with_periodic(periodic or "")
    family = from_root(comm, lambda: stored_element(folder, degree))
    return Problem(model, Space(domain, degree, family), boundaries, assembly)


def stored_element(folder: Path, degree: int) -> str:
    """The family of its elements. Format 1 had one for each degree, and did not name it."""
    with reading(folder / MESH), h5py.File(folder / MESH, "r", locking=False) as file:
        return str(file.attrs.get("element", "linear" if degree == 1 else "quadratic"))
