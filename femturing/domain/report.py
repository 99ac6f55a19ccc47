"""What a mesh is like: its size, holes, names and quality, and where it risks positivity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import basix
import numpy as np
from scipy.sparse import coo_array

from femturing.core.arrays import Floats
from femturing.core.files import PathLike
from femturing.core.parallel import from_root, on_root, warn_once
from femturing.domain import cells as reference
from femturing.domain.cells import Indices, component_labels, rings
from femturing.domain.distributed import Domain, remeshed, root_mesh_data
from femturing.domain.export import save_mesh
from femturing.domain.loading import Source, load_domain
from femturing.domain.mesh_data import MeshData
from femturing.domain.refine import check_levels, refined

_ROUNDING = 1e-6  # of the diagonal: a right angle in a single-precision file is no risk


class Topology(NamedTuple):
    """None marks what does not apply to the mesh, or is not well defined on it."""

    components: int
    holes: int | None = None
    genus: int | None = None
    boundary_loops: int | None = None
    cavities: int | None = None


def topology(mesh: MeshData) -> Topology:
    """From the Euler characteristic and the boundary."""
    corners = mesh.corners
    pieces = _pieces(corners)
    euler = len(np.unique(corners)) + (-1) ** mesh.dim * len(corners)
    for dim in range(1, mesh.dim):
        euler += (-1) ** dim * len(reference.distinct(mesh.entity_rows(dim)))
    if mesh.dim == 1:
        return Topology(pieces, holes=pieces - euler)
    rim = mesh.entity_rows(mesh.dim - 1)
    rim = rim[reference.unshared(rim)]
    if mesh.dim == 3:
        if not _is_orientable_manifold(rings(rim)):
            return Topology(pieces)
        cavities = _pieces(rim) - pieces
        return Topology(pieces, holes=pieces + cavities - euler, cavities=cavities)
    loops = _pieces(rim) if np.bincount(rim.ravel()).max(initial=0) <= 2 else None
    if _is_flat(mesh):
        return Topology(pieces, holes=pieces - euler, boundary_loops=loops)
    if loops is None or not _is_orientable_manifold(rings(corners)):
        return Topology(pieces, boundary_loops=loops)
    genus = (2 * pieces - euler - loops) // 2
    return Topology(pieces, holes=genus, genus=genus, boundary_loops=loops)


def _is_flat(mesh: MeshData) -> bool:
    """Whether the mesh lies in a plane, however that is tilted."""
    spread = np.linalg.svd(mesh.points - mesh.points.mean(axis=0), compute_uv=False)
    return len(spread) < 3 or bool(spread[2] <= 1e-9 * spread[0])  # but for rounding


def _pieces(rows: Indices) -> int:
    """How many groups the rows form, when a shared entry joins two rows."""
    if not len(rows):
        return 0
    return len(np.unique(component_labels(rows, int(rows.max()) + 1)[rows[:, 0]]))


def _is_orientable_manifold(faces: Indices) -> bool:
    """Whether the faces form a surface that nowhere branches, is pinched or twists over."""
    corner = np.arange(faces.size)
    following = np.roll(corner.reshape(faces.shape), -1, axis=1).ravel()
    vertex = faces.ravel()
    labels = reference.vertex_set_labels(np.column_stack([vertex, vertex[following]]))
    if np.bincount(labels).max() > 2:
        return False
    order = np.argsort(labels)
    twin = np.flatnonzero(np.diff(labels[order]) == 0)
    a, b = order[twin], order[twin + 1]
    flipped = vertex[a] == vertex[b]

    def groups(size: int, ones: list[Indices], others: list[Indices]) -> int:
        alone = np.arange(size)
        return _pieces(np.column_stack([np.hstack([alone, *ones]), np.hstack([alone, *others])]))

    same = [np.where(flipped, b, following[b]), np.where(flipped, following[b], b)]
    if groups(faces.size, [a, following[a]], same) != len(np.unique(vertex)):
        return False
    # A piece is orientable if its double cover, with a node for each side of a face, is in two.
    a, b = 2 * (a // faces.shape[1]), 2 * (b // faces.shape[1])
    return groups(2 * len(faces), [a, a + 1], [b + flipped, b + ~flipped]) == 2 * _pieces(faces)


def edge_lengths(mesh: MeshData) -> Floats:
    edges = mesh.entity_rows(1)
    edges = edges[reference.distinct(edges)]
    return np.asarray(np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1))


def cell_angles(mesh: MeshData) -> Floats:
    """In degrees, a row for each cell: between its sides in 2D, between its faces in 3D."""
    columns = []
    for ends, edges in _corners(mesh):
        if mesh.dim == 2:
            pairs = [(edges[0], edges[1])]
        else:
            pairs = [
                (np.cross(edges[k], edges[k - 1]), np.cross(edges[k], edges[k - 2]))
                for k in range(3)
                if ends[k] > 0  # each edge once
            ]
        for a, b in pairs:
            columns.append(np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), np.vecdot(a, b)))
    return np.degrees(np.column_stack(columns))


def cell_quality(mesh: MeshData) -> Floats:
    """The mean ratio (Liu and Joe 1994) at each cell's worst corner: 1 if regular, 0 if flat."""
    dim = mesh.dim
    ideal = (np.eye(dim) + 1) / 2 if mesh.cell_type in reference.SIMPLICES else np.eye(dim)
    worst = np.ones(len(mesh.cells))
    for _, edges in _corners(mesh):
        metric = np.einsum("ick,jck->cij", edges, edges) @ np.linalg.inv(ideal)
        size = np.abs(np.linalg.det(metric)) ** (1 / dim)
        worst = np.minimum(worst, dim * size / np.trace(metric, axis1=1, axis2=2))
        if mesh.cell_type in reference.SIMPLICES:
            break  # All its corners agree.
    return worst


def positivity_risk(mesh: MeshData) -> tuple[Indices, Indices, Floats]:
    """The vertex pairs with a positive stiffness entry at degree 1, and the cells that cause them.

    Such an entry breaks the discrete maximum principle (Ciarlet and Raviart 1973). The last array
    has each of those cells' largest entry, as a share of the diagonal.
    """
    first, second = np.triu_indices(mesh.corners.shape[1], 1)
    size = len(mesh.points)
    entries, diagonal = np.empty((len(mesh.cells), len(first))), np.empty(mesh.corners.shape)
    for start in range(0, len(mesh.cells), reference.CHUNK):
        part = slice(start, start + reference.CHUNK)
        local = _local_stiffness(mesh, mesh.points[mesh.cells[part]])
        entries[part], diagonal[part] = local[:, first, second], local.diagonal(axis1=1, axis2=2)
    total = np.bincount(mesh.corners.ravel(), diagonal.ravel(), size)
    one, other = mesh.corners[:, first], mesh.corners[:, second]
    low, high = np.minimum(one, other).ravel(), np.maximum(one, other).ravel()
    matrix = coo_array((entries.ravel(), (low, high)), shape=(size, size)).tocsr()
    shares = matrix[low, high] / np.minimum(total[low], total[high])
    positive = (shares > _ROUNDING) & (entries.ravel() > 0)
    pairs = np.unique(np.column_stack([low[positive], high[positive]]), axis=0)
    strength = np.where(positive, shares, 0).reshape(entries.shape).max(axis=1)
    cells = np.flatnonzero(strength)
    return pairs, cells, strength[cells]


def _local_stiffness(mesh: MeshData, x: Floats) -> Floats:
    affine = mesh.order == 1 and mesh.cell_type in reference.SIMPLICES
    nodes, weights = basix.make_quadrature(basix.CellType[mesh.cell_type], 0 if affine else 2)
    shape, linear = (
        reference.basis(mesh.cell_type, order, np.asarray(nodes)) for order in (mesh.order, 1)
    )
    x = x - x[:, :1]
    result = np.zeros((len(x), linear.shape[2], linear.shape[2]))
    for index, weight in enumerate(np.asarray(weights)):
        # Factoring the tangents, not their products, keeps the digits of a sliver.
        factor = np.linalg.qr((shape[1:, index] @ x).mT, mode="r")
        gradients = np.linalg.inv(factor).mT @ linear[1:, index]
        result += weight * np.abs(np.linalg.det(factor))[:, None, None] * (gradients.mT @ gradients)
    return result


def _corners(mesh: MeshData) -> Iterator[tuple[list[int], Floats]]:
    """For each corner: its neighbours' numbers less its own, and the edges that leave it."""
    points = reference.in_space(mesh.points)
    edges = reference.entities(mesh.cell_type, 1)
    for corner in range(mesh.corners.shape[1]):
        ends = [end for edge in edges if corner in edge for end in edge if end != corner]
        vectors = points[mesh.corners[:, ends].T] - points[mesh.corners[:, corner]]
        yield [end - corner for end in ends], vectors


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
        rows.append(("Positivity", f"at risk in {_risk_text(self)}" if self.risk.pairs else safe))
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
    comm: MPI.Comm | None = None,
) -> MeshReport:
    """Measure whatever `load_domain` takes, after halving its edges `refine` times. Collective.

    Warns if the shapes of its cells put positivity at risk.
    """
    check_levels(refine)
    loaded = load_domain(domain, mesh_size=mesh_size, lonlat=lonlat, scale=scale, comm=comm)
    if refine:
        loaded = remeshed(loaded, lambda mesh: refined(mesh, refine), loaded.description)
    shared = ("dim", "cells", "vertices", "measure", "mesh_size", "bounds")
    report = MeshReport(
        domain=loaded,
        **from_root(loaded.comm, lambda: _survey(root_mesh_data(loaded))),
        **{key: getattr(loaded, key) for key in shared},
    )
    if report.risk.pairs:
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
    measures = reference.measures(mesh.points, facets, reference.facet_type(mesh.cell_type))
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
