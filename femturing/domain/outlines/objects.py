"""Outlines that are given in Python, or as bare rings: arrays and Shapely geometries."""

from typing import Any

import numpy as np

from femturing.core.errors import InputError
from femturing.domain.cells import Floats
from femturing.domain.mesh_data import MeshData
from femturing.domain.outlines import geojson, globe
from femturing.domain.outlines.rings import Patch, enclosed, nested
from femturing.domain.outlines.triangulate import mesh_patches
from femturing.domain.sizing import Sizing

_NAME = "outline"


def mesh_object(source: Any, sizing: Sizing) -> MeshData:
    if hasattr(source, "__geo_interface__"):
        features = geojson.features_in(source.__geo_interface__, _NAME)
        return geojson.mesh_features(features, bool(sizing.lonlat), sizing, _NAME)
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
    if sizing.lonlat:
        areas = globe.enclosed_on_globe(rings, source)
    else:
        areas = [enclosed(ring, source) for ring in rings]
    patches = [Patch(shape) for _, shape in nested(areas)]
    return mesh_patches(patches, sizing, source, in_degrees=bool(sizing.lonlat))
