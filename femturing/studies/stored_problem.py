"""A problem in a folder of results: model.toml, mesh.h5 and fields.npz.

The folder's manifest holds the rest: the model file's checksum, the domain's description, the
degree and the boundary conditions.
"""

from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from femturing.core.files import replacing, write_text
from femturing.core.parallel import on_root
from femturing.domain import domain_from_mesh_data, root_mesh_data
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model
from femturing.model.conditions import BoundaryConditions
from femturing.model.fields import NODAL_FILE, Nodal, write_nodal
from femturing.studies.mesh_file import read_mesh_data, write_mesh
from femturing.studies.model_file import MODEL, checksum, stored_model

MESH = "mesh.h5"
PROBLEM_FILES = (MESH, NODAL_FILE, MODEL)


def model_checksum(model: Model) -> str:
    """Of the model file that `write_problem` writes."""
    return checksum(model.to_toml().encode())


def write_problem(folder: Path, problem: Problem, starts: Iterable[object] = ()) -> None:
    """With the nodal fields of the model, and those among `starts`. Collective."""
    model, submesh = problem.model, problem.space.submesh()
    given = (*model.habitat.values(), *model.initial.values(), *starts)

    def write() -> None:
        assert submesh is not None
        if nodal := [each for each in given if isinstance(each, Nodal)]:
            with replacing(folder / NODAL_FILE) as partial:
                write_nodal(partial, nodal)
        write_text(folder / MODEL, model.to_toml())
        write_mesh(folder / MESH, root_mesh_data(problem.domain), submesh)

    on_root(problem.comm, write)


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
    model = stored_model(folder, {"model_sha256": model_sha256}, comm)
    mesh = on_root(comm, lambda: read_mesh_data(folder / MESH))
    domain = domain_from_mesh_data(mesh, comm, description).with_periodic(periodic or "")
    return Problem(model, Space(domain, degree), boundaries, assembly)
