"""GeoJSON: every polygon and closed line in it, with features' names as regions."""

import json
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj

from femturing.core.errors import InputError, warn
from femturing.core.text import read_guessing, warn_of_guess
from femturing.domain.cells import Floats
from femturing.domain.mesh_data import MeshData
from femturing.domain.outlines import globe
from femturing.domain.outlines.rings import Patch, enclosed, nested, with_holes
from femturing.domain.outlines.triangulate import mesh_patches
from femturing.domain.sizing import Sizing

_NAME_KEYS = ("name", "region", "habitat", "label", "title", "name_en", "admin")


class Feature(NamedTuple):
    rings: list[Floats]
    """A polygon's outer ring and then its holes, or one closed line."""
    names: tuple[str, ...]
    is_line: bool = False


def read(path: Path, sizing: Sizing) -> MeshData:
    text, is_guessed = read_guessing(path)
    try:
        document = json.loads(text)
        features = features_in(document, path.name)
    except json.JSONDecodeError as error:
        # Half of a Japanese or Chinese character can look like a backslash.
        hint = " It is not Unicode, which may be the cause: save it as UTF-8." * is_guessed
        raise InputError(
            f"It is cut short or is not valid JSON: {error.msg} (line {error.lineno}, "
            f"column {error.colno}).{hint}"
        ) from None
    except RecursionError:
        raise InputError("It is nested too deeply to be GeoJSON.") from None
    if is_guessed:
        words = (word for feature in features for name in feature.names for word in name.split())
        warn_of_guess(path.name, (word for word in words if word in text))  # escapes are certain
    lonlat = sizing.lonlat
    if lonlat is None:
        lonlat = _is_in_degrees(document, features, path.name)
    return mesh_features(features, lonlat, sizing, path.name)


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


def _is_in_degrees(document: dict[str, Any], features: list[Feature], source: str) -> bool:
    match document.get("crs"):
        case {"properties": {"name": code} | {"code": code}} | (str() as code):
            try:
                crs = pyproj.CRS.from_user_input(code)
            except pyproj.exceptions.CRSError:
                raise InputError(
                    f"Its crs {code!r} is unknown. Say --lonlat or --no-lonlat."
                ) from None
            if not crs.is_geographic:
                mercator = re.search(r"(?<!Transverse )Mercator", crs.name)
                warn(
                    f"{source}: the coordinates are used as they are, in {crs.name} "
                    f"(unit: {crs.axis_info[0].unit_name})."
                    + (" That projection inflates areas away from the equator." * bool(mercator))
                )
            return bool(crs.is_geographic)
    points = np.concatenate([ring for feature in features for ring in feature.rings])
    if globe.could_be_degrees(points):
        return True
    if globe.could_be_degrees(points[:, ::-1]) and np.abs(points[:, 1]).min() > 90:
        raise InputError(
            "Its points look like [latitude, longitude], but GeoJSON puts the longitude first. "
            "If they are lengths, use --no-lonlat."
        )
    if np.isfinite(points).all():
        warn(f"{source}: the coordinates are too large for degrees, so they are used as lengths.")
    return False
