"""Carry nodal values from one mesh to another."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads spatial on first use
from dolfinx import fem, geometry
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.errors import InputError
from femturing.core.parallel import warn_once
from femturing.domain import MeshData, cell_ids_of, domain_from_mesh, domain_from_mesh_data
from femturing.fem.elements import highest_degree
from femturing.fem.points import interpolate
from femturing.fem.space import Space
from femturing.model.fields import Field, Floats, Nodal

SIMPLICES = {2: "interval", 3: "triangle", 4: "tetrahedron"}
NEAREST_CELLS = 6
ROUNDING = 1e-9  # of a cell's size
MUCH_OUTSIDE = 0.02  # of the nodes
NEARBY = 0.5  # of a cell's size: two meshes of one curved shape differ by less


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Field):
    """One species of an earlier result, at its full degree. Each rank holds its own part."""

    space: Space
    values: Floats

    def __str__(self) -> str:
        return "an earlier state"

    def at(self, target: Space, key: str) -> Nodal:
        """Collective."""
        values, outside = interpolate(self.space, self.values, target, NEARBY)
        if outside > MUCH_OUTSIDE * target.unknowns:
            warn_once(
                target.comm,
                f"The {key} comes from another mesh, and {outside / target.unknowns:.0%} of the "
                "nodes lie outside that one. They take the nearest value.",
            )
        # A polynomial may dip below zero between nodes that do not.
        if target.comm.allreduce(self.values.min(initial=0.0), MPI.MIN) >= 0:
            values = np.maximum(values, 0)
        return whole_fields(target, {key: values})[key]


def whole_fields(space: Space, columns: dict[str, Floats]) -> dict[str, Nodal]:
    """Owned values as fields that every rank holds whole, under these keys. Collective."""
    if not columns:
        return {}
    values = space.gather(np.column_stack(list(columns.values())))
    submesh, values = space.comm.bcast((space.submesh(), values))
    return {
        key: Nodal(submesh.points, submesh.simplices, np.ascontiguousarray(column), key)
        for key, column in zip(columns, values.T, strict=True)
    }


def from_function(function: fem.Function) -> Nodal:
    """Collective over the function's mesh."""
    source = function.function_space
    if source.value_shape:
        raise InputError("A species starts from a scalar DOLFINx function, not a vector.")
    highest = highest_degree(source.mesh.basix_cell().name)
    degree = min(max(source.element.basix_element.degree, 1), highest)
    space = Space(domain_from_mesh(source.mesh), degree)
    copy = fem.Function(space.plain)
    copy.interpolate(function)
    return whole_fields(space, {"": copy.x.array[: space.owned]})[""]


def transfer(field: Nodal, space: Space) -> tuple[Floats, int]:
    """The values at the owned nodes, and how many of those lie outside the field's mesh."""
    points = space.points
    if len(field.points) == space.size and np.array_equal(field.points[space.ids], points):
        return field.values[space.ids], 0
    centres = field.points[field.simplices].mean(axis=1)
    count = min(NEAREST_CELLS, len(centres))
    candidates = scipy.spatial.KDTree(centres).query(points, count)[1].reshape(len(points), count)
    values, gaps = np.empty(len(points)), np.zeros(len(points))
    left = np.arange(len(points))
    for cells in candidates.T:
        values[left], gaps[left] = _in_cells(field, cells[left], points[left])
        left = left[gaps[left] > ROUNDING]
    if len(left):
        cells = _closest_cells(field, points[left])
        values[left], gaps[left] = _in_cells(field, cells, points[left])
    return values, int((gaps > NEARBY).sum())


def _in_cells(field: Nodal, cells: NDArray[np.int64], points: Floats) -> tuple[Floats, Floats]:
    """The value at each point, drawn into its cell, and how many cell sizes it had to move."""
    nodes = field.simplices[cells]
    corners = field.points[nodes]
    edges = corners[:, 1:] - corners[:, :1]
    along = edges @ (points - corners[:, 0])[..., None]
    local = np.linalg.solve(edges @ edges.transpose(0, 2, 1), along)[..., 0]
    weights = np.column_stack([1 - local.sum(axis=1), local]).clip(0)
    weights /= weights.sum(axis=1, keepdims=True)
    moved = np.linalg.norm(np.einsum("pc,pcx->px", weights, corners) - points, axis=1)
    # From far away, clipped weights miss the nearest point by more than a corner does.
    distances = np.linalg.norm(corners - points[:, None], axis=2)
    better = distances.min(axis=1) < moved
    weights[better] = np.eye(nodes.shape[1])[distances[better].argmin(axis=1)]
    sizes = np.linalg.norm(edges, axis=2).max(axis=1)
    return (weights * field.values[nodes]).sum(axis=1), moved / sizes


def _closest_cells(field: Nodal, points: Floats) -> NDArray[np.int64]:
    grid = MeshData(field.points, field.simplices, SIMPLICES[field.simplices.shape[1]])
    domain = domain_from_mesh_data(grid, MPI.COMM_SELF)
    mesh, cells = domain.mesh, np.arange(domain.cells, dtype=np.int32)
    boxes = geometry.bb_tree(mesh, domain.dim, padding=0.0)
    centres = geometry.create_midpoint_tree(mesh, domain.dim, cells)
    return cell_ids_of(domain)[geometry.compute_closest_entity(boxes, centres, mesh, points)]
