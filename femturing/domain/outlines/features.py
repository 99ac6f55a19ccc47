"""From GeoJSON's features, geometries and arrays to triangles with named regions and shores."""

import math
import unicodedata
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError, InputError, warn
from femturing.domain.cells import Indices
from femturing.domain.gmsh_process import mesh_script
from femturing.domain.mesh_data import MeshData
from femturing.domain.outlines import globe
from femturing.domain.outlines.polygons import (
    Patch,
    Shape,
    dissolved,
    enclosed,
    nested,
    overlay,
    polygons_in,
    with_holes,
    without_specks,
)
from femturing.domain.outlines.shoreline import Shoreline, simplified
from femturing.domain.sizing import CELLS_ACROSS, FEWEST_ACROSS, Sizing, require_room

_NAME = "outline"  # in messages, where there is no file
_NAME_KEYS = ("name", "region", "habitat", "label", "title", "name_en", "admin")
_CELLS_PER_SQUARE = 2.31  # equilateral triangles, in a square whose side is theirs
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


class Feature(NamedTuple):
    rings: list[Floats]
    """A polygon's outer ring and then its holes, or one closed line."""
    names: tuple[str, ...]
    is_line: bool = False


def mesh_object(source: Any, sizing: Sizing) -> MeshData:
    """An (N, 2) array, in which rows of NaN part rings, or anything that converts to GeoJSON."""
    if hasattr(source, "__geo_interface__"):
        features = features_in(source.__geo_interface__, _NAME)
        return mesh_features(features, bool(sizing.lonlat), sizing, _NAME)
    try:
        points = np.asarray(source, dtype=float)
    except (TypeError, ValueError):
        raise InputError("An outline must be an (N, 2) array of numbers.") from None
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 3:
        raise InputError(f"An outline must be an (N, 2) array with N ≥ 3, not {points.shape}.")
    gaps = np.isnan(points).all(axis=1)
    parts = np.split(np.arange(len(points)), np.flatnonzero(gaps))
    rings = [points[part[~gaps[part]]] for part in parts if not gaps[part].all()]
    return mesh_rings(rings or [points], sizing, _NAME)


def mesh_rings(rings: list[Floats], sizing: Sizing, source: str) -> MeshData:
    """Rings inside rings are holes."""
    lines = [Feature([ring], (), is_line=True) for ring in rings]
    return mesh_features(lines, bool(sizing.lonlat), sizing, source)


def mesh_features(features: list[Feature], lonlat: bool, sizing: Sizing, source: str) -> MeshData:
    rings = [ring for feature in features for ring in feature.rings]
    areas = iter(
        globe.enclosed_on_globe(rings, source) if lonlat else [enclosed(r, source) for r in rings]
    )
    patches: list[Patch] = []
    lines: list[Patch] = []
    for feature in features:
        shell, *holes = (next(areas) for _ in feature.rings)
        patch = Patch(with_holes(shell, holes), feature.names)
        (lines if feature.is_line else patches).append(patch)
    if lines:
        patches += [Patch(area, lines[i].names) for i, area in nested([p.shape for p in lines])]
    return mesh_patches(patches, sizing, source, in_degrees=lonlat)


def features_in(document: Any, source: str) -> list[Feature]:
    features: list[Feature] = []
    skipped = Counter[str]()

    def visit(item: Any, names: tuple[str, ...]) -> None:
        match item:
            case {"type": "FeatureCollection", "features": [*members]} | {
                "type": "GeometryCollection",
                "geometries": [*members],
            }:
                for member in members:
                    visit(member, names)
            case {"type": "Feature", "geometry": geometry}:
                visit(geometry, _names(item.get("properties")))
            case {"type": "MultiPolygon" | "MultiLineString" as kind, "coordinates": [*parts]}:
                for part in parts:
                    visit({"type": kind.removeprefix("Multi"), "coordinates": part}, names)
            case None | {"coordinates": []}:
                skipped["empty feature(s)"] += 1
            case {"type": "Polygon", "coordinates": [*rings]}:
                features.append(Feature([_points(ring) for ring in rings], names))
            case {"type": "LineString" | "LinearRing", "coordinates": line}:
                points = _points(line)
                if len(points) > 3 and (points[0] == points[-1]).all():
                    features.append(Feature([points], names, is_line=True))
                else:
                    skipped["line(s) that are not closed"] += 1
            case {"type": "Point" | "MultiPoint"}:
                skipped["point feature(s)"] += 1
            case {"type": "Topology"}:
                raise InputError("It is TopoJSON. Export it as GeoJSON.")
            case _:
                raise InputError(f"This part of it is not GeoJSON: {str(item)[:60]}")

    visit(document, ())
    others = " and ".join(f"{count} {kind}" for kind, count in skipped.items())
    if not features:
        raise InputError(f"It holds no polygon or closed line{others and ', only '}{others}.")
    if others:
        warn(f"{source}: ignored {others}.")
    return features


def _points(ring: Any) -> Floats:
    try:
        return np.array([(x, y) for x, y, *_ in ring], dtype=float).reshape(len(ring), 2)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"A ring must be a list of [x, y] pairs, not {str(ring)[:60]}") from None


def _names(properties: Any) -> tuple[str, ...]:
    if isinstance(properties, dict):
        values = {str(key).lower(): value for key, value in properties.items()}
        for key in _NAME_KEYS:
            if isinstance(value := values.get(key), str | int) and str(value).strip():
                return (" ".join(unicodedata.normalize("NFC", str(value)).split()),)
    return ()


def mesh_patches(
    patches: list[Patch], sizing: Sizing, source: str, in_degrees: bool = False
) -> MeshData:
    """Simplify the shore to the mesh size, and let Gmsh fill it. Degrees are projected to km."""
    if in_degrees:
        patches = globe.projected(patches, source)
    faces = overlay(patches)
    area = sum(shape.area for shape, names in faces if names is not None)
    if area == 0:
        raise InputError("The outline is too thin beside its length. Is a coordinate mistyped?")
    size = _mesh_size(area, sizing, source)
    patches = dissolved(without_specks(faces, size / sizing.degree, source))
    shore = Shoreline.of([patch.shape for patch in patches])
    # Map coordinates are large beside their differences, so mesh near the origin.
    origin = shore.points.min(axis=0)
    shore = replace(shore, points=(shore.points - origin) / size)
    require_room(_CELLS_PER_SQUARE * area / size / size + shore.lengths.sum(), size)
    # Detail is kept down to the spacing of the nodes, of which an edge has `degree`.
    shore = simplified(shore.even().scaled(sizing.degree)).scaled(1 / sizing.degree)
    shore = shore.even().graded()
    polygons = shore.polygons()
    if not shapely.is_valid(polygons).all():
        raise ComputationError(f"{source}: the shore could not be simplified at this mesh size.")
    labels = list(dict.fromkeys(patch.names for patch in patches))
    groups = np.array([labels.index(patch.names) for patch in patches])
    mesh = mesh_script(_script(shore, groups), Sizing(), source)
    if not math.isclose(mesh.cell_measures().sum(), shapely.area(polygons).sum(), rel_tol=1e-6):
        raise ComputationError(f"{source}: Gmsh did not fill the outline at this mesh size.")
    regions: dict[str, list[Indices]] = {}
    for number, names in enumerate(labels, 1):
        for name in names:
            regions.setdefault(name, []).append(mesh.regions[str(number)])
    return replace(
        mesh,
        points=origin + size * mesh.points,
        regions={name: np.unique(np.concatenate(regions[name])) for name in sorted(regions)},
        boundaries=_boundaries(polygons, mesh),
        is_projected=in_degrees,
        meshed_size=size,
    )


def _mesh_size(area: float, sizing: Sizing, source: str) -> float:
    width = math.sqrt(area)
    size = sizing.choose(coarsest=width / FEWEST_ACROSS, fallback=width / CELLS_ACROSS[2])
    if size > width / 2:
        warn(f"{source}: the mesh size would lose the shape, so a smaller one is used.")
        return width / 2
    cells = _CELLS_PER_SQUARE * area / size / size
    require_room(cells, size)
    if sizing.asked is None and cells > 500_000:  # more than were probably meant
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
