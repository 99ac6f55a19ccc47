"""What a mesh is like: its size, holes, names and quality."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femturing.core.files import PathLike
from femturing.core.parallel import from_root, on_root, warn_once
from femturing.domain import cells as reference
from femturing.domain.cells import Floats, Indices
from femturing.domain.distributed import Domain, domain_from_mesh_data, root_mesh_data
from femturing.domain.export import save_grid
from femturing.domain.loading import Source, load_domain
from femturing.domain.mesh_data import MeshData
from femturing.domain.quality import cell_angles, cell_quality, edge_lengths, positivity_risk
from femturing.domain.refine import check_levels, refine_grid
from femturing.domain.report_text import report_text, risk_text
from femturing.domain.topology import topology

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py import MPI


@dataclass(frozen=True)
class Spread:
    """The least, the middle and the greatest of a quantity over the mesh."""

    min: float
    median: float
    max: float


@dataclass(frozen=True)
class Part:
    """A named region or boundary: how many cells or facets it has, and their measure."""

    count: int
    measure: float


@dataclass(frozen=True)
class Risk:
    """The positive off-diagonal entries of the degree 1 stiffness matrix."""

    pairs: int
    """Of vertices, one for each entry above the diagonal."""
    cells: int
    """Whose shape adds to such an entry."""
    largest: float
    """The largest entry, as a share of the diagonal."""
    places: tuple[tuple[float, ...], ...]
    """The centres of the worst cells, up to three, worst first."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeshReport:
    """The facts of a mesh, the same on every rank. None marks what is not well defined for it."""

    domain: Domain
    dim: int
    cell_type: str
    order: int
    cells: int
    vertices: int
    measure: float
    mesh_size: float
    bounds: Floats
    """The lowest and the highest x, y and z, as an array of shape (2, 3)."""
    components: int
    """Cells that share a vertex are in one piece."""
    holes: int | None
    """Loops of a curve, islands of a flat domain, handles of a surface, tunnels of a volume."""
    genus: int | None
    boundary_loops: int | None
    cavities: int | None
    regions: dict[str, Part]
    boundaries: dict[str, Part]
    edge_lengths: Spread
    angles: Spread | None
    """In degrees: between sides in 2D, between faces in 3D."""
    quality: Spread
    """The mean ratio: 1 for a regular cell, 0 for a flat one."""
    risk: Risk
    _risky_cells: Indices

    def to_dict(self) -> dict[str, Any]:
        """What `femturing mesh --json` prints."""
        counts = ("dim", "cell_type", "order", "cells", "vertices", "measure", "components")
        holes = ("holes", "genus", "boundary_loops", "cavities")
        return {
            "description": self.domain.description,
            **{name: getattr(self, name) for name in counts + holes},
            "bounds": self.bounds.tolist(),
            "regions": {name: asdict(part) for name, part in self.regions.items()},
            "boundaries": {name: asdict(part) for name, part in self.boundaries.items()},
            "mesh_size": self.mesh_size,
            "edge_lengths": asdict(self.edge_lengths),
            "angles": asdict(self.angles) if self.angles else None,
            "quality": asdict(self.quality),
            "risk": asdict(self.risk) | {"places": [list(place) for place in self.risk.places]},
        }

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Draw the mesh, its named parts and its risky cells. Collective; rank 0 gets the figure.

        With a path (.png, .pdf or .svg) the picture is saved. Without one, pyplot can show it.
        """
        from femturing.domain.report_plot import plot_mesh

        title = f"{self.domain.description}: {self.cells:,} cells, {self.vertices:,} vertices"
        return on_root(
            self.domain.comm,
            lambda: plot_mesh(root_mesh_data(self.domain), self._risky_cells, title, path),
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the mesh and its names to a .msh, .vtu or .xdmf file. Collective."""
        return from_root(
            self.domain.comm, lambda: save_grid(root_mesh_data(self.domain), path, overwrite)
        )

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)

    def __str__(self) -> str:
        return report_text(self)

    def __repr__(self) -> str:
        return f"<MeshReport of {self.domain.description}: {self.cells} {self.cell_type} cells>"


def describe_mesh(
    domain: Source,
    *,
    mesh_size: float | None = None,
    lonlat: bool | None = None,
    scale: float = 1,
    refine: int = 0,
    comm: MPI.Comm | None = None,
) -> MeshReport:
    """Measure whatever `load_domain` takes, after halving its edges `refine` times. Collective.

    Warns if the shapes of its cells put positivity at risk.
    """
    check_levels(refine)
    loaded = load_domain(domain, mesh_size=mesh_size, lonlat=lonlat, scale=scale, comm=comm)
    if refine:
        grid = on_root(loaded.comm, lambda: refine_grid(root_mesh_data(loaded), refine))
        finer = domain_from_mesh_data(grid, loaded.comm, loaded.description)
        loaded = replace(finer, periodic=loaded.periodic)
    report = MeshReport(
        domain=loaded,
        dim=loaded.dim,
        cells=loaded.cells,
        vertices=loaded.vertices,
        measure=loaded.measure,
        mesh_size=loaded.mesh_size,
        bounds=loaded.bounds,
        **from_root(loaded.comm, lambda: _survey(root_mesh_data(loaded))),
    )
    if report.risk.pairs:
        warn_once(
            loaded.comm,
            f"Positivity is at risk in {risk_text(report)}. "
            "A density near zero can turn negative there at a sharp front.",
        )
    return report


def _survey(grid: MeshData) -> dict[str, Any]:
    pairs, risky, strength = positivity_risk(grid)
    worst = risky[np.argsort(-strength, kind="stable")[:3]]
    places = tuple(map(tuple, grid.points[grid.corners[worst]].mean(axis=1).tolist()))
    measures = grid.cell_measures()
    return {
        "cell_type": grid.cell_type,
        "order": grid.order,
        **topology(grid)._asdict(),
        "regions": {
            name: Part(len(cells), float(measures[cells].sum()))
            for name, cells in grid.regions.items()
        },
        "boundaries": {name: _boundary(grid, facets) for name, facets in grid.boundaries.items()},
        "edge_lengths": _spread(edge_lengths(grid)),
        "angles": _spread(cell_angles(grid)) if grid.dim > 1 else None,
        "quality": _spread(cell_quality(grid)),
        "risk": Risk(len(pairs), len(risky), float(strength.max(initial=0)), places),
        "_risky_cells": risky,
    }


def _spread(values: Floats) -> Spread:
    return Spread(float(values.min()), float(np.median(values)), float(values.max()))


def _boundary(grid: MeshData, facets: Indices) -> Part:
    if grid.dim == 1:
        return Part(len(facets), float(len(facets)))
    return Part(
        len(facets),
        float(reference.measures(grid.points, facets, reference.facet_type(grid.cell_type)).sum()),
    )
