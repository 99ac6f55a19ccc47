"""GeoJSON: every polygon and closed line in it, with features' names as regions."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.core.text import read_guessing, warn_of_guess
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import Format
from femturing.domain.sizing import Sizing


def is_geojson(path: Path, head: bytes) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    is_json = text.startswith(b"{") and b'"type"' in text
    return is_json or path.suffix.lower() in (".geojson", ".json")


def read(path: Path, sizing: Sizing) -> MeshData:
    from femturing.domain.outlines.features import features_in, mesh_features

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
        points = np.concatenate([ring for feature in features for ring in feature.rings])
        lonlat = _is_in_degrees(document, points, path.name)
    return mesh_features(features, lonlat, sizing, path.name)


def _is_in_degrees(document: dict[str, Any], points: Floats, source: str) -> bool:
    from femturing.domain.outlines.globe import could_be_degrees

    match document.get("crs"):
        case {"properties": {"name": code} | {"code": code}} | (str() as code):
            import pyproj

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
    if could_be_degrees(points):
        return True
    if could_be_degrees(points[:, ::-1]) and np.abs(points[:, 1]).min() > 90:
        raise InputError(
            "Its points look like [latitude, longitude], but GeoJSON puts the longitude first. "
            "If they are lengths, use --no-lonlat."
        )
    if np.isfinite(points).all():
        warn(f"{source}: the coordinates are too large for degrees, so they are used as lengths.")
    return False


FORMATS = (Format("GeoJSON", is_geojson, read, priority=150, takes_degrees=True),)
