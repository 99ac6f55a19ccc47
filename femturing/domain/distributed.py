"""The Domain: a distributed mesh, with facts and numberings that no partition changes."""

from dataclasses import dataclass, replace
from typing import Any, Self

import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.errors import InputError, unknown
from femturing.core.parallel import from_root
from femturing.domain.cells import Floats, Indices, found_among
from femturing.domain.gather import gather
from femturing.domain.mesh_data import MeshData
from femturing.domain.partition import distribute

MOST_CELLS_DISPLAYED = 200_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Domain:
    """Where a model lives. Make one with `load_domain`."""

    mesh: dolfinx.mesh.Mesh
    comm: MPI.Comm
    description: str
    """The shape or file, as it was given."""
    bounds: Floats
    """The lowest and the highest x, y and z, as an array of shape (2, 3)."""
    measure: float
    """The length, area or volume."""
    mesh_size: float
    """The length of a typical edge."""
    region_names: tuple[str, ...]
    boundary_names: tuple[str, ...]
    periodic: str = ""
    """The axes along which opposite sides are joined, such as "xy"."""
    _grid: MeshData | None
    _point_ids: Indices
    _cell_ids: Indices
    _is_projected: bool

    @property
    def dim(self) -> int:
        """The dimension of the cells: 2 for a surface in space."""
        return self.mesh.topology.dim

    @property
    def vertices(self) -> int:
        """The number of vertices on all ranks together."""
        return int(self.mesh.topology.index_map(0).size_global)

    @property
    def cells(self) -> int:
        """The number of cells on all ranks together."""
        return int(self.mesh.topology.index_map(self.dim).size_global)

    def with_periodic(self, axes: str) -> Self:
        """The same mesh with the opposite sides joined along these axes, such as "xy"."""
        known = "xyz"[: self.mesh.geometry.dim]
        letters = set(str(axes).lower()) - {",", " "}
        if not letters <= set(known):
            raise InputError(f"The periodic axes must be letters of {known!r}, not {axes!r}.")
        return replace(self, periodic="".join(sorted(letters)))

    def region(self, name: str) -> NDArray[np.int32]:
        """The local cells of a named region, in ascending order. Collective."""
        if name not in self.region_names:
            raise unknown("region", name, self.region_names)
        members = self.comm.bcast(self._grid and self._grid.regions[name])
        return np.flatnonzero(np.isin(self._cell_ids, members)).astype(np.int32)

    def boundary(self, name: str) -> NDArray[np.int32]:
        """The local facets of a named boundary, in ascending order. Collective."""
        if name not in self.boundary_names:
            raise unknown("boundary", name, self.boundary_names)
        members = self.comm.bcast(self._grid and self._grid.boundaries[name])
        topology, dim = self.mesh.topology, self.dim - 1
        topology.create_connectivity(dim, self.dim)
        topology.create_connectivity(self.dim, dim)
        facet_map = topology.index_map(dim)
        facets = np.arange(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        nodes = dolfinx.mesh.entities_to_geometry(self.mesh, dim, facets)
        vertices = self._point_ids[nodes[:, : members.shape[1]]]
        near = np.isin(vertices[:, 0], members)
        return facets[near][found_among(vertices[near], members)]

    def _repr_html_(self) -> str | None:
        from femturing.domain.report import describe_mesh

        # A display must be quick, and one rank alone may ask for it.
        if self.comm.size > 1 or self.cells > MOST_CELLS_DISPLAYED:
            return None
        return describe_mesh(self)._repr_html_()

    def to_dict(self) -> dict[str, Any]:
        """What a result says of its domain."""
        keys = ("description", "dim", "cells", "vertices", "measure", "mesh_size")
        return {key: getattr(self, key) for key in keys}

    def __repr__(self) -> str:
        return (
            f"<Domain {self.description}: {self.dim}D, {self.vertices} vertices, "
            f"{self.cells} cells, mesh size {self.mesh_size:.3g}>"
        )


def domain_from_mesh_data(
    grid: MeshData | None, comm: MPI.Comm = MPI.COMM_WORLD, description: str = "grid"
) -> Domain:
    """Distribute rank 0's grid; what the other ranks pass is ignored. Collective."""
    grid = grid if comm.rank == 0 else None
    facts = from_root(comm, lambda: _facts(grid))
    mesh = distribute(grid, comm)
    return Domain(
        mesh=mesh,
        comm=comm,
        description=description,
        _grid=grid,
        _point_ids=np.array(mesh.geometry.input_global_indices),
        _cell_ids=np.array(mesh.topology.original_cell_index),
        **facts,
    )


def domain_from_mesh(mesh: dolfinx.mesh.Mesh) -> Domain:
    """Wrap a DOLFINx mesh, keeping its partition and communicator. Collective."""
    grid, point_ids, cell_ids = gather(mesh)
    return Domain(
        mesh=mesh,
        comm=mesh.comm,
        description="DOLFINx mesh",
        _grid=grid,
        _point_ids=point_ids,
        _cell_ids=cell_ids,
        **from_root(mesh.comm, lambda: _facts(grid)),
    )


def mesh_data_of(domain: Domain) -> MeshData | None:
    """The whole mesh on rank 0, and None on the others."""
    return domain._grid


def root_mesh_data(domain: Domain) -> MeshData:
    """The whole mesh, for code that runs on rank 0 alone."""
    assert domain._grid is not None
    return domain._grid


def point_ids_of(domain: Domain) -> Indices:
    """The grid's index of each row of `mesh.geometry.x`."""
    return domain._point_ids


def cell_ids_of(domain: Domain) -> Indices:
    """The grid's index of each local cell, ghosts included if the mesh has any."""
    return domain._cell_ids


def is_projected(domain: Domain) -> bool:
    """Whether the domain was projected to km from degrees. Every rank knows."""
    return domain._is_projected


def _facts(grid: MeshData | None) -> dict[str, Any]:
    if grid is None:
        raise TypeError("Rank 0 must pass a Grid.")
    return {
        "bounds": grid.bounds,
        "measure": float(grid.cell_measures().sum()),
        "mesh_size": grid.typical_edge(),
        "region_names": tuple(grid.regions),
        "boundary_names": tuple(grid.boundaries),
        "_is_projected": grid.is_projected,
    }
