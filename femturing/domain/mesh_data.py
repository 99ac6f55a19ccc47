"""A whole mesh in NumPy arrays: what shapes and readers make, and what is stored and drawn."""

from dataclasses import dataclass, field, replace

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, unknown
from femturing.domain import cells as reference
from femturing.domain.cells import Indices


@dataclass(frozen=True, eq=False, repr=False)
class MeshData:
    """A serial mesh of one cell type.

    Each row of `cells` lists rows of `points` in DOLFINx's order: the vertices, then the further
    nodes of a cell whose geometry has degree `order` > 1. `regions` maps a name to cell indices,
    and `boundaries` maps a name to facets, each a row of vertex indices. Names may overlap.
    `is_projected` says that the points are in km, projected from longitudes and latitudes.
    `meshed_size` is the mesh size that gives this mesh, if it was made here from a shape.
    """

    points: Floats
    cells: Indices
    cell_type: str
    order: int = 1
    regions: dict[str, Indices] = field(default_factory=dict)
    boundaries: dict[str, Indices] = field(default_factory=dict)
    is_projected: bool = False
    meshed_size: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.ascontiguousarray(self.points, dtype=np.float64))
        object.__setattr__(self, "cells", np.ascontiguousarray(self.cells, dtype=np.int64))
        if self.cell_type not in reference.CELL_TYPES:
            raise unknown("cell type", self.cell_type, reference.CELL_TYPES)
        nodes = reference.geometry_element(self.cell_type, self.order).dim
        if self.cells.shape[1:] != (nodes,) or not len(self.cells):
            raise InputError(
                f"A mesh needs at least one cell, and a {self.cell_type} of order {self.order} "
                f"has {nodes} nodes, but the cell array has shape {self.cells.shape}."
            )
        if self.points.ndim != 2 or not self.dim <= self.points.shape[1] <= 3:
            raise InputError(f"Mesh points need {self.dim} to 3 coordinates each, one point a row.")
        if not np.isfinite(self.points).all():
            raise InputError("The mesh has coordinates that are not finite.")
        if self.cells.min() < 0 or self.cells.max() >= len(self.points):
            raise InputError("The mesh has cells that refer to missing points.")

    def __repr__(self) -> str:
        return f"<MeshData: {len(self.cells)} {self.cell_type} cells on {len(self.points)} points>"

    @property
    def dim(self) -> int:
        """The dimension of the cells: 2 for a surface in space."""
        return reference.dimension(self.cell_type)

    @property
    def corners(self) -> Indices:
        """The vertices of each cell, without the further nodes of curved cells."""
        return self.cells[:, : reference.corner_count(self.cell_type)]

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest x, y and z, as an array of shape (2, 3)."""
        return reference.in_space(np.array([self.points.min(axis=0), self.points.max(axis=0)]))

    def scaled(self, factor: float) -> "MeshData":
        size = self.meshed_size and factor * self.meshed_size
        return replace(self, points=factor * self.points, meshed_size=size)

    def entity_rows(self, dim: int) -> Indices:
        return reference.entity_rows(self.cells, self.cell_type, dim)

    def cell_measures(self) -> Floats:
        return reference.measures(self.points, self.cells, self.cell_type, self.order)

    def typical_edge(self) -> float:
        """The median over cells of the middle edge. On a lattice, that is its spacing."""
        sample = self.corners[:: 1 + len(self.cells) // 100_000]  # enough for a median
        x = self.points.T.take(sample.T, axis=1)  # by coordinate, corner and cell
        edges = reference.entities(self.cell_type, 1)
        lengths = np.sort([np.linalg.norm(x[:, a] - x[:, b], axis=0) for a, b in edges], axis=0)
        return float(np.median(lengths[(len(edges) - 1) // 2]))
