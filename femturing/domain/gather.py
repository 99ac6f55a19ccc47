"""Collect a user's DOLFINx mesh into a Grid on rank 0."""

from typing import NamedTuple

import dolfinx
import numpy as np

from femturing.core.errors import InputError
from femturing.core.parallel import on_root
from femturing.domain.cells import CELL_TYPES, Floats, Indices, geometry_element
from femturing.domain.mesh_data import MeshData


class _Piece(NamedTuple):
    """One rank's share, in the mesh's global numbering."""

    points: Floats
    input_ids: Indices
    cells: Indices
    local_points: Indices
    local_cells: Indices


def gather(mesh: dolfinx.mesh.Mesh) -> tuple[MeshData | None, Indices, Indices]:
    """The grid, and the grid index of each local geometry node and cell. Collective."""
    _require_supported(mesh)
    geometry = mesh.geometry
    point_map, cell_map = geometry.index_map(), mesh.topology.index_map(mesh.topology.dim)
    local_points = np.concatenate([np.arange(*point_map.local_range), point_map.ghosts])
    pieces = mesh.comm.gather(
        _Piece(
            geometry.x[: point_map.size_local, : geometry.dim],
            geometry.input_global_indices[: point_map.size_local],
            local_points[geometry.dofmaps[0][: cell_map.size_local]],
            local_points,
            np.concatenate([np.arange(*cell_map.local_range), cell_map.ghosts]),
        )
    )
    grid, ids = on_root(mesh.comm, lambda: _join(pieces, mesh)) or (None, None)
    point_ids, cell_ids = mesh.comm.scatter(ids)
    return grid, point_ids, cell_ids


def _require_supported(mesh: dolfinx.mesh.Mesh) -> None:
    if len(mesh.geometry.cmaps) > 1 or mesh.topology.cell_name() not in CELL_TYPES:
        raise InputError(f"A DOLFINx mesh must have one cell type among: {', '.join(CELL_TYPES)}.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision coordinates. Create it with dtype=float64.")


def _join(
    pieces: list[_Piece], mesh: dolfinx.mesh.Mesh
) -> tuple[MeshData, list[tuple[Indices, Indices]]]:
    # Number by position: DOLFINx's input indices depend on the partition once a mesh is refined.
    points = np.concatenate([piece.points for piece in pieces])
    input_ids = np.concatenate([piece.input_ids for piece in pieces])
    point_order = np.lexsort([input_ids, *points.T])
    point_ids = np.argsort(point_order)
    cells = point_ids[np.concatenate([piece.cells for piece in pieces])]
    cell_order = np.lexsort(np.sort(cells, axis=1).T)
    cell_ids = np.argsort(cell_order)
    coordinate_map = mesh.geometry.cmaps[0]
    cell_type, order = mesh.topology.cell_name(), coordinate_map.degree
    grid = MeshData(points[point_order], cells[cell_order], cell_type, order)
    if order > 2:  # a Grid's nodes are equally spaced, and the user's need not be
        nodes = np.asarray(geometry_element(cell_type, order).points)
        theirs = mesh.ufl_domain().ufl_coordinate_element().basix_element
        grid.points[grid.cells] = theirs.tabulate(0, nodes)[0, :, :, 0] @ grid.points[grid.cells]
    return grid, [(point_ids[piece.local_points], cell_ids[piece.local_cells]) for piece in pieces]
