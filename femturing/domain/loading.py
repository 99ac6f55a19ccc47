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
from femturing.domain.distributed import Domain, domain_from_mesh, domain_from_mesh_data, remeshed
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import read_mesh_data
from femturing.domain.shapes import looks_like_shape, mesh_shape
from femturing.domain.sizing import LONGEST, SHORTEST, MeshSizeError, Sizing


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
    degree: int = 1
    """Of the elements that the mesh is for."""


def as_request(source: Source | DomainRequest | None) -> DomainRequest:
    return source if isinstance(source, DomainRequest) else DomainRequest(source)


def load_domain(
    source: Source,
    *,
    mesh_size: float | None = None,
    lonlat: bool | None = None,
    scale: float = 1,
    periodic: str | None = None,
    degree: int = 1,
    comm: MPI.Comm | None = None,
) -> Domain:
    """Mesh a shape such as "disk:10", a file, a polygon or an (N, 2) array. Collective.

    `mesh_size` is the edge length to mesh with. What is a mesh already is used as it is. `lonlat`
    says whether an outline is in degrees, to be projected to km. `scale` then multiplies every
    length; mesh sizes are in the final units. `periodic` joins opposite sides, such as "xy".
    For elements of `degree` 2 or more, rectangles and boxes get quadrilaterals and hexahedra, and
    curved shapes get curved cells.
    A Domain or a DOLFINx mesh keeps its communicator; otherwise `comm` defaults to all ranks.
    """
    _check_scale(scale)
    request = as_request(source)
    lonlat = request.lonlat if lonlat is None else lonlat
    degree = request.degree if degree == 1 else degree
    request = replace(request, lonlat=lonlat, scale=scale * request.scale, degree=degree)
    domain = load_request(request, mesh_size, comm)
    return domain if periodic is None else domain.with_periodic(periodic)


def load_request(
    request: DomainRequest, mesh_size: float | None = None, comm: MPI.Comm | None = None
) -> Domain:
    """As `load_domain`, for a request whose mesh size is now known. Collective."""
    source, scale = request.source, request.scale
    _check_scale(scale)
    sizing = Sizing(mesh_size, request.suggested_size, request.lonlat, request.degree)
    if isinstance(source, Domain | dolfinx.mesh.Mesh):
        return _from_mesh(source, sizing, scale, comm)
    description = _describe(source, scale)
    comm = MPI.COMM_WORLD if comm is None else comm
    data = on_root(comm, lambda: _scaled_mesh(source, sizing, scale))
    return domain_from_mesh_data(data, comm, description)


def _check_scale(scale: float) -> None:
    if not (isinstance(scale, numbers.Real) and SHORTEST < scale < LONGEST):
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
    return remeshed(domain, lambda data: data.scaled(scale), _describe(domain, scale))


def _scaled_mesh(source: Any, sizing: Sizing, scale: float) -> MeshData:
    if scale == 1:
        return _make_mesh(source, sizing)
    asked, suggested = (size and size / scale for size in (sizing.asked, sizing.suggested))
    try:
        return _make_mesh(source, replace(sizing, asked=asked, suggested=suggested)).scaled(scale)
    except MeshSizeError as error:
        raise InputError(f"{error} (Lengths here are before scaling by {scale:g}.)") from None


def _make_mesh(source: Any, sizing: Sizing) -> MeshData:
    if not isinstance(source, str | os.PathLike):
        from femturing.domain.outlines.features import mesh_object

        return mesh_object(source, sizing)
    if source == "lake" and not os.path.isfile(source):
        source = Path(__file__).parent / "samples/lake.geo"
    if isinstance(source, str) and looks_like_shape(source) and not os.path.isfile(source):
        sizing.refuse_degrees()
        return mesh_shape(source, sizing)
    return read_mesh_data(expanded(source), sizing)
