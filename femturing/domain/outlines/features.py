"""Outlines as named polygons and closed lines: GeoJSON's features, geometries and arrays."""

import unicodedata
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain.mesh_data import MeshData
from femturing.domain.outlines import globe
from femturing.domain.outlines.polygons import Patch, enclosed, nested, with_holes
from femturing.domain.outlines.triangulate import mesh_patches
from femturing.domain.sizing import Sizing

_NAME = "outline"  # in messages, where there is no file
_NAME_KEYS = ("name", "region", "habitat", "label", "title", "name_en", "admin")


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
        (lines if feature.is_line else patches).append(
            Patch(with_holes(shell, holes), feature.names)
        )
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
