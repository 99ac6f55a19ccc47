"""From whatever the user calls a domain to a Domain."""

import numbers
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import dolfinx
import numpy as np
from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.files import expanded
from femturing.core.parallel import on_root, warn_once
from femturing.domain.distributed import (
    Domain,
    domain_from_mesh,
    domain_from_mesh_data,
    mesh_data_of,
)
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import read_mesh_data
from femturing.domain.shapes import looks_like_shape, shape_grid
from femturing.domain.sizing import MeshSizeError, Sizing


@runtime_checkable
class Geometry(Protocol):
    """A Shapely geometry, a GeoPandas table, or anything else that converts to GeoJSON."""

    @property
    def __geo_interface__(self) -> dict[str, Any]: ...


type Points = np.ndarray | list[Any] | tuple[Any, ...]
type Source = str | os.PathLike[str] | Domain | dolfinx.mesh.Mesh | Geometry | Points


@dataclass(frozen=True)
class DomainRequest:
    """A source and how to read it, before the mesh size is known. None is the model's domain.

    The command line passes one wherever a function takes a Source.
    """

    source: Source | None
    lonlat: bool | None = None
    scale: float = 1
    suggested_size: float | None = None
    """Serves where no mesh size is asked for, and is reduced where it would lose the shape."""


def as_request(source: Source | DomainRequest | None) -> DomainRequest:
    return source if isinstance(source, DomainRequest) else DomainRequest(source)


def load_domain(
    source: Source,
    *,
    mesh_size: float | None = None,
    lonlat: bool | None = None,
    scale: float = 1,
    periodic: str | None = None,
    comm: MPI.Comm | None = None,
) -> Domain:
    """Mesh a shape such as "disk:10", a file, a polygon or an (N, 2) array. Collective.

    `mesh_size` is the edge length to mesh with. What is a mesh already is used as it is. `lonlat`
    says whether an outline is in degrees, to be projected to km. `scale` then multiplies every
    length; mesh sizes are in the final units. `periodic` joins opposite sides, such as "xy".
    A Domain or a DOLFINx mesh keeps its communicator; otherwise `comm` defaults to all ranks.
    """
    _check_scale(scale)
    request = as_request(source)
    request = replace(request, scale=scale * request.scale)
    if lonlat is not None:
        request = replace(request, lonlat=lonlat)
    domain = load_request(request, mesh_size, comm)
    return domain if periodic is None else domain.with_periodic(periodic)


def load_request(
    request: DomainRequest, mesh_size: float | None = None, comm: MPI.Comm | None = None
) -> Domain:
    """Collective."""
    source, scale = request.source, request.scale
    _check_scale(scale)
    sizing = Sizing(mesh_size, request.suggested_size, request.lonlat)
    if isinstance(source, Domain | dolfinx.mesh.Mesh):
        return _from_mesh(source, sizing, scale, comm)
    description = _describe(source, scale)
    comm = MPI.COMM_WORLD if comm is None else comm
    grid = on_root(comm, lambda: _scaled_grid(source, sizing, scale))
    return domain_from_mesh_data(grid, comm, description)


def _check_scale(scale: float) -> None:
    if not (isinstance(scale, numbers.Real) and 1e-30 < scale < 1e30):
        raise InputError(f"The scale must be a positive, finite number, not {scale!r}.")


def _describe(source: object, scale: float) -> str:
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
    elif isinstance(source, Domain):
        name = source.description
    elif isinstance(source, np.ndarray | list | tuple | Geometry):
        name = "outline"
    else:
        raise InputError(
            "A domain is a shape such as 'disk:10', a path, a polygon, an (N, 2) array or a "
            f"DOLFINx mesh, not {source!r}."
        )
    return name if scale == 1 else f"{name} scaled by {scale:g}"


def _from_mesh(
    source: Domain | dolfinx.mesh.Mesh, sizing: Sizing, scale: float, comm: MPI.Comm | None
) -> Domain:
    if comm is not None and comm.Compare(source.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The mesh lives on other ranks than those of `comm`.")
    sizing.refuse_degrees()
    if sizing.asked is not None:
        warn_once(source.comm, "The mesh size is ignored: the domain is meshed already.")
    domain = source if isinstance(source, Domain) else domain_from_mesh(source)
    if scale == 1:
        return domain
    grid = mesh_data_of(domain)
    grid = grid and replace(grid, points=scale * grid.points)
    scaled = domain_from_mesh_data(grid, domain.comm, _describe(domain, scale))
    return scaled.with_periodic(domain.periodic)


def _scaled_grid(source: Any, sizing: Sizing, scale: float) -> MeshData:
    if scale == 1:
        return _make_grid(source, sizing)
    asked, suggested = (size and size / scale for size in (sizing.asked, sizing.suggested))
    try:
        grid = _make_grid(source, Sizing(asked, suggested, sizing.lonlat))
    except MeshSizeError as error:
        raise InputError(f"{error} (Lengths here are before scaling by {scale:g}.)") from None
    return replace(grid, points=scale * grid.points)


def _make_grid(source: Any, sizing: Sizing) -> MeshData:
    if not isinstance(source, str | os.PathLike):
        from femturing.domain.outlines.objects import mesh_object

        return mesh_object(source, sizing)
    if source == "lake" and not os.path.isfile(source):
        source = Path(__file__).parent / "samples/lake.geo"
    if isinstance(source, str) and looks_like_shape(source) and not os.path.isfile(source):
        sizing.refuse_degrees()
        return shape_grid(source, sizing)
    return read_mesh_data(expanded(source), sizing)
