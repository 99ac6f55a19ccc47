"""What a mesh is like: its size, holes, names and quality."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.files import PathLike
from femturing.core.parallel import from_root, on_root, warn_once
from femturing.domain import cells as reference
from femturing.domain.cells import Indices
from femturing.domain.curved import facet_nodes
from femturing.domain.distributed import Domain, root_mesh_data
from femturing.domain.export import save_mesh
from femturing.domain.loading import Source, as_request, load_domain
from femturing.domain.mesh_data import MeshData
from femturing.domain.refine import check_levels, refined_domain
from femturing.domain.survey import (
    cell_angles,
    cell_quality,
    edge_lengths,
    positivity_risk,
    topology,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py import MPI

_MEASURES = ("", "length", "area", "volume")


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
    _degree: int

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
            self.domain.comm, lambda: save_mesh(root_mesh_data(self.domain), path, overwrite)
        )

    def _repr_html_(self) -> str:
        from femturing.plots.markup import result_html

        return result_html(self)

    def __str__(self) -> str:
        dim, curved = self.dim, f" of order {self.order}" if self.order > 1 else ""
        spans = zip("xyz", self.bounds.T, strict=True)
        rows = [
            ("Cells", f"{self.cells:,} ({self.cell_type}{curved})"),
            ("Vertices", f"{self.vertices:,}"),
            (_MEASURES[dim].capitalize(), f"{self.measure:.6g}"),
            ("Bounds", ", ".join(f"{x} {a:.6g} to {b:.6g}" for x, (a, b) in spans if a or b)),
            ("Pieces", str(self.components)),
            ("Holes", _holes(self)),
            *_parts("Regions", self.regions, "cell", dim),
            *_parts("Boundaries", self.boundaries, ("point", "edge", "face")[dim - 1], dim - 1),
            ("Edges", _range(self.edge_lengths)),
        ]
        if self.angles:
            rows.append(("Angles", _range(self.angles, "°") + " between faces" * (dim == 3)))
            rows.append(("Quality", f"{_range(self.quality)}; a regular cell has 1"))
        safe = "safe: the stiffness matrix has no positive entry off its diagonal"
        positivity = f"at risk in {_risk_text(self)}" if self.risk.pairs else safe
        rows.append(("Positivity", "at degree 1, " * (self._degree > 1) + positivity))
        lines = [f"  {label:<12}{text}" for label, text in rows]
        return "\n".join([f"{self.domain.description} ({dim}D)", *lines])

    def __repr__(self) -> str:
        return f"<MeshReport of {self.domain.description}: {self.cells} {self.cell_type} cells>"


def describe_mesh(
    domain: Source,
    *,
    mesh_size: float | None = None,
    lonlat: bool | None = None,
    scale: float = 1,
    refine: int = 0,
    degree: int = 1,
    comm: MPI.Comm | None = None,
) -> MeshReport:
    """Measure whatever `load_domain` takes, after halving its edges `refine` times. Collective.

    Warns if the shapes of its cells put positivity at risk. That concerns degree 1 only: no mesh
    assures positivity at a higher degree.
    """
    check_levels(refine)
    loaded = load_domain(
        domain, mesh_size=mesh_size, lonlat=lonlat, scale=scale, degree=degree, comm=comm
    )
    loaded = refined_domain(loaded, refine)
    degree = degree if degree > 1 else as_request(domain).degree
    shared = ("dim", "cells", "vertices", "measure", "mesh_size", "bounds")
    report = MeshReport(
        domain=loaded,
        _degree=degree,
        **from_root(loaded.comm, lambda: _survey(root_mesh_data(loaded))),
        **{key: getattr(loaded, key) for key in shared},
    )
    if report.risk.pairs and degree == 1:
        warn_once(
            loaded.comm,
            f"Positivity is at risk in {_risk_text(report)}. "
            "A density near zero can turn negative there at a sharp front.",
        )
    return report


def _survey(mesh: MeshData) -> dict[str, Any]:
    pairs, risky, strength = positivity_risk(mesh)
    worst = risky[np.argsort(-strength, kind="stable")[:3]]
    places = tuple(map(tuple, mesh.points[mesh.corners[worst]].mean(axis=1).tolist()))
    measures = mesh.cell_measures()
    return {
        "cell_type": mesh.cell_type,
        "order": mesh.order,
        **topology(mesh)._asdict(),
        "regions": {
            name: Part(len(cells), float(measures[cells].sum()))
            for name, cells in mesh.regions.items()
        },
        "boundaries": {name: _boundary(mesh, facets) for name, facets in mesh.boundaries.items()},
        "edge_lengths": _spread(edge_lengths(mesh)),
        "angles": _spread(cell_angles(mesh)) if mesh.dim > 1 else None,
        "quality": _spread(cell_quality(mesh)),
        "risk": Risk(len(pairs), len(risky), float(strength.max(initial=0)), places),
        "_risky_cells": risky,
    }


def _spread(values: Floats) -> Spread:
    return Spread(float(values.min()), float(np.median(values)), float(values.max()))


def _boundary(mesh: MeshData, facets: Indices) -> Part:
    if mesh.dim == 1:
        return Part(len(facets), float(len(facets)))
    nodes = facets if mesh.order == 1 else facet_nodes(mesh, facets)
    measures = reference.measures(
        mesh.points, nodes, reference.facet_type(mesh.cell_type), mesh.order
    )
    return Part(len(facets), float(measures.sum()))


def _risk_text(report: MeshReport) -> str:
    risk, size = report.risk, abs(report.bounds).max()
    worst = ", ".join(f"{x if abs(x) > 1e-12 * size else 0:.6g}" for x in risk.places[0])
    shape = "obtuse" if report.cell_type in ("triangle", "tetrahedron") else "stretched or skewed"
    return (
        f"{_count(risk.cells, f'{shape} cell')} of {report.cells:,}, "
        f"with a positive stiffness entry for {_count(risk.pairs, 'vertex pair')}; "
        f"the largest is {100 * risk.largest:.3g}% of the diagonal, near ({worst})"
    )


def _holes(report: MeshReport) -> str:
    if report.holes is None:
        return "not well defined: the shape branches, is pinched or has one side"
    if report.genus is not None:
        return f"genus {report.genus}, {_count(report.boundary_loops or 0, 'boundary loop')}"
    if report.cavities is not None:
        return f"{_count(report.holes, 'tunnel')}, {_count(report.cavities, 'cavity', 'cavities')}"
    return _count(report.holes, "loop") if report.dim == 1 else str(report.holes)


def _parts(label: str, parts: dict[str, Part], noun: str, dim: int) -> list[tuple[str, str]]:
    texts = [
        f"{name}: {_count(part.count, noun)}" + f", {_MEASURES[dim]} {part.measure:.6g}" * (dim > 0)
        for name, part in parts.items()
    ]
    return [("" if row else label, text) for row, text in enumerate(texts or ["none named"])]


def _range(spread: Spread, unit: str = "") -> str:
    return f"{spread.min:.4g}{unit} to {spread.max:.4g}{unit}, median {spread.median:.4g}{unit}"


def _count(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
