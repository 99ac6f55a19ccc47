"""Mesh planar patches, with named regions and boundaries."""

import math
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from femturing.core.errors import ComputationError, InputError, warn
from femturing.domain.cells import Indices
from femturing.domain.gmsh_process import mesh_script
from femturing.domain.mesh_data import MeshData
from femturing.domain.outlines.globe import projected
from femturing.domain.outlines.polygons import (
    Patch,
    Shape,
    dissolved,
    overlay,
    polygons_in,
    without_specks,
)
from femturing.domain.outlines.shoreline import Shoreline, simplified
from femturing.domain.sizing import CELLS_ACROSS, FEWEST_ACROSS, Sizing, require_room

_CELLS_PER_SQUARE = 2.31  # equilateral triangles, in a square whose side is theirs
_MANY_CELLS = 500_000  # more than were probably meant
_MOST_NUMBERED = 20  # shores or islands with a name of their own
# Each side is one edge of the mesh, and cells grow from the shore's sizes to 1.
_SETTINGS = """
Transfinite Curve{:} = 2;
Field[1] = Extend; Field[1].CurvesList = {Curve{:}};
Field[1].DistMax = 2; Field[1].SizeMax = 1; Field[1].Power = 1; Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0; Mesh.MeshSizeMax = 1;
Mesh.Smoothing = 3; General.NumThreads = 1;
Mesh 2;
"""


def mesh_patches(
    patches: list[Patch], sizing: Sizing, source: str, in_degrees: bool = False
) -> MeshData:
    """Simplify the shore to the mesh size, and let Gmsh fill it. Degrees are projected to km."""
    if in_degrees:
        patches = projected(patches, source)
    faces = overlay(patches)
    area = sum(shape.area for shape, names in faces if names is not None)
    if area == 0:
        raise InputError("The outline is too thin beside its length. Is a coordinate mistyped?")
    size = _mesh_size(area, sizing, source)
    patches = dissolved(without_specks(faces, size, source))
    shore = Shoreline.of([patch.shape for patch in patches])
    # Map coordinates are large beside their differences, so mesh near the origin.
    origin = shore.points.min(axis=0)
    shore = replace(shore, points=(shore.points - origin) / size)
    require_room(_CELLS_PER_SQUARE * area / size / size + shore.lengths.sum(), size)
    shore = simplified(shore.even()).even().graded()
    polygons = shore.polygons()
    if not shapely.is_valid(polygons).all():
        raise ComputationError(f"{source}: the shore could not be simplified at this mesh size.")
    labels = list(dict.fromkeys(patch.names for patch in patches))
    groups = np.array([labels.index(patch.names) for patch in patches])
    mesh = mesh_script(_script(shore, groups), Sizing(), source)
    if not math.isclose(mesh.cell_measures().sum(), shapely.area(polygons).sum(), rel_tol=1e-6):
        raise ComputationError(f"{source}: Gmsh did not fill the outline at this mesh size.")
    regions: dict[str, Indices] = {}
    for number, names in enumerate(labels, 1):
        for name in names:
            regions[name] = np.union1d(
                regions.get(name, np.empty(0, np.int64)), mesh.regions[str(number)]
            )
    return replace(
        mesh,
        points=origin + size * mesh.points,
        regions=dict(sorted(regions.items())),
        boundaries=_boundaries(polygons, mesh),
        is_projected=in_degrees,
    )


def _mesh_size(area: float, sizing: Sizing, source: str) -> float:
    width = math.sqrt(area)
    size = sizing.choose(coarsest=width / FEWEST_ACROSS, fallback=width / CELLS_ACROSS[2])
    if size > width / 2:
        warn(f"{source}: the mesh size would lose the shape, so a smaller one is used.")
        return width / 2
    cells = _CELLS_PER_SQUARE * area / size / size
    require_room(cells, size)
    if sizing.asked is None and cells > _MANY_CELLS:
        warn(
            f"{source}: the mesh size that suits the model gives about {cells:.1e} cells. "
            "If the outline's units are not the model's, use --scale."
        )
    return size


def _script(shore: Shoreline, groups: Indices) -> str:
    sides, side = shore.numbered_sides
    used = np.unique(sides)
    lines = ["Geometry.AutoCoherence = 0;"]
    for number, (x, y) in zip(used + 1, shore.points[used].tolist(), strict=True):
        lines.append(f"Point({number}) = {{{x!r}, {y!r}, 0}};")
    lines += [f"Line({n}) = {{{a}, {b}}};" for n, (a, b) in enumerate((sides + 1).tolist(), 1)]
    signed = np.where(shore.path == sides[side, 0], side + 1, -side - 1)
    for kind, members, owners in (
        ("Curve Loop", signed, shore.ring),
        ("Plane Surface", np.arange(len(shore.face)) + 1, shore.face),
        ("Physical Surface", np.argsort(groups) + 1, np.sort(groups)),
    ):
        for number, listed in enumerate(np.split(members, np.flatnonzero(np.diff(owners)) + 1), 1):
            lines.append(f"{kind}({number}) = {{{','.join(map(str, listed))}}};")
    return "\n".join(lines) + _SETTINGS


def _boundaries(polygons: Shape, mesh: MeshData) -> dict[str, Indices]:
    """`shore` and `islands`, and the largest of each by number where there are several."""
    pieces = polygons_in(shapely.union_all(polygons))
    nodes = KDTree(mesh.points)
    named = {}
    for name, stem, rings in (
        ("shore", "shore", [piece.exterior for piece in pieces]),
        ("islands", "island", [ring for piece in pieces for ring in piece.interiors]),
    ):
        rings.sort(key=lambda ring: -shapely.Polygon(ring).area)
        loops = [nodes.query(shapely.get_coordinates(ring))[1] for ring in rings]
        edges = [np.sort(np.column_stack([loop[:-1], loop[1:]]), axis=1) for loop in loops]
        if edges:
            named[name] = np.concatenate(edges)
        if len(edges) > 1:
            named |= {f"{stem}{n}": ring for n, ring in enumerate(edges[:_MOST_NUMBERED], 1)}
    return named
