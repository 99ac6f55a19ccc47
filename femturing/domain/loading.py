"""From whatever the user calls a domain to a Domain."""

import os
from pathlib import Path

import dolfinx
from mpi4py import MPI

from femturing.domain.distributed import Domain
from femturing.domain.grid import Grid
from femturing.domain.readers import read_grid
from femturing.domain.shapes import looks_like_shape, shape_grid
from femturing.domain.sizing import Sizing
from femturing.errors import InputError
from femturing.parallel import on_root, warn_once


def load_domain(
    source: str | os.PathLike[str] | Domain | dolfinx.mesh.Mesh,
    *,
    mesh_size: float | None = None,
    default_size: float | None = None,
    comm: MPI.Comm | None = None,
) -> Domain:
    """Mesh a shape such as "disk:10", read a file, or wrap a DOLFINx mesh. Collective.

    `mesh_size` is the edge length to mesh with. Without it, `default_size` is a suggestion, which
    is reduced where it would lose the shape. What is a mesh already is used as it is. A Domain or
    a DOLFINx mesh keeps its communicator; otherwise `comm` defaults to all ranks.
    """
    sizing = Sizing(mesh_size, default_size)
    if isinstance(source, Domain | dolfinx.mesh.Mesh):
        if comm is not None and comm.Compare(source.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("The mesh lives on other ranks than those of `comm`.")
        if mesh_size is not None:
            warn_once(source.comm, "The mesh size is ignored: the domain is meshed already.")
        return source if isinstance(source, Domain) else Domain.from_mesh(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A domain is a shape such as 'disk:10', a path or a DOLFINx mesh, not {source!r}."
        )
    comm = MPI.COMM_WORLD if comm is None else comm
    grid = on_root(comm, lambda: _make_grid(source, sizing))
    return Domain.from_grid(grid, comm, os.fspath(source))


def _make_grid(source: str | os.PathLike[str], sizing: Sizing) -> Grid:
    if isinstance(source, str) and looks_like_shape(source) and not os.path.isfile(source):
        return shape_grid(source, sizing)
    return read_grid(Path(os.path.expanduser(source)), sizing)
