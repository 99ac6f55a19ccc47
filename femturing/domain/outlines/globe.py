"""Outlines in degrees: across the 180th meridian, round a pole, and onto a plane in km."""

import numpy as np
import shapely
from shapely.affinity import translate

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain.outlines.polygons import Patch, Shape, enclosed, overlay, place, polygons_in

_LONGEST_SIDE = 0.25  # degrees; a side is straight in longitude and latitude, so it bends
_FAR = 6000  # km from the centre, where the projection stretches lengths by over 10%
_ANTIPODE = 12_500  # km from the centre; the projection ends at the Earth's diameter
_ROUNDING, _NEAR = 1e-6, 1e-3  # degrees
_POLAR = 60  # the latitude beyond which a wide outline is projected about the pole


def could_be_degrees(points: Floats) -> bool:
    return bool((np.abs(points) <= (360 + _ROUNDING, 90 + _ROUNDING)).all())


def enclosed_on_globe(rings: list[Floats], source: str) -> list[Shape]:
    """The area inside each ring, in longitudes that run on past 180 where the outline does."""
    for ring in rings:
        if np.isfinite(ring).all() and not could_be_degrees(ring):
            worst = ring[(np.abs(ring) / (360, 90)).max(axis=1).argmax()]
            raise InputError(
                f"{place(worst)} is not a longitude and a latitude, in that order. "
                "If the coordinates are lengths, use --no-lonlat."
            )
    areas = [enclosed(_unwrapped(ring, source), source) for ring in rings]
    west = _western_edge(areas)
    turns = [(area.bounds[0] - west + 1e-9) // 360 for area in areas]
    return [translate(area, -360 * turn) for area, turn in zip(areas, turns, strict=True)]


def _unwrapped(ring: Floats, source: str) -> Floats:
    if len(ring) < 3 or not np.isfinite(ring).all():
        return ring
    lon, lat = np.vstack([ring, ring[:1]]).T
    lat = lat.clip(-90, 90)
    steps = np.diff(lon)
    jumps = np.where(np.abs(steps) > 180, -np.rint(steps / 360), 0)
    at_pole = np.abs(lat) > 90 - _NEAR
    # A cap or a belt that is drawn as on a world map has sides that do go all the way round.
    jumps[at_pole[1:] & at_pole[:-1] & (np.abs(steps) > 359)] = 0
    if at_pole.any() or (np.abs(lon) == 180).all():
        jumps[np.abs(steps) > 360 - _ROUNDING] = 0
    ring = np.column_stack([lon + 360 * np.append(0, jumps.cumsum()), lat])
    if not jumps.sum():
        if jumps.any():
            warn(f"{source}: sides that span over 180° of longitude go the short way round.")
        return ring
    pole = np.copysign(90, np.trapezoid(lat, ring[:, 0]) * jumps.sum())
    # Cut from the point nearest the pole, so that the cut meets no other part of the ring.
    first = (lat[:-1] * pole).argmax()
    ring = np.vstack([ring[first:-1], ring[: first + 1] + np.array([360 * jumps.sum(), 0])])
    return np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])


def _western_edge(areas: list[Shape]) -> float:
    """The longitude at which the widest stretch without any outline ends."""
    west, _, east, _ = shapely.bounds(areas).T
    order = np.argsort(west % 360)
    starts, ends = (west % 360)[order], (west % 360 + east - west)[order]
    reached = np.maximum.accumulate(np.append(ends.max() - 360, ends[:-1]))
    gaps = starts - reached
    return float(west[order[gaps.argmax()] if gaps.max() > 0 else (east - west).argmax()])


def projected(patches: list[Patch], source: str) -> list[Patch]:
    """In km, by Lambert's azimuthal equal-area projection of WGS 84 about their middle."""
    import pyproj

    # Neighbours must share their points before their common sides bend.
    faces = [Patch(shape, names) for shape, names in overlay(patches) if names is not None]
    west, south, east, north = shapely.total_bounds([face.shape for face in faces])
    lon, lat = (west + east) / 2, (south + north) / 2
    if east - west > 360 - _NEAR or (east - west > 180 and abs(lat) > _POLAR):
        lon, lat = 0, np.copysign(90, lat)
    projection = pyproj.Proj(proj="laea", lon_0=lon, lat_0=lat, ellps="WGS84", units="km")

    def to_plane(points: Floats) -> Floats:
        return np.column_stack(projection(points[:, 0], points[:, 1].clip(-90, 90)))

    shapes = shapely.segmentize([face.shape for face in faces], _LONGEST_SIDE)
    shapes = shapely.transform(shapes, to_plane)
    radius = np.linalg.norm(shapely.get_coordinates(shapes), axis=1).max()
    if not radius < _ANTIPODE:
        raise InputError(
            "It covers too much of the globe to be laid flat. "
            "If the coordinates are lengths, use --no-lonlat."
        )
    if radius > _FAR:
        warn(f"{source}: areas are kept, but lengths far from the middle are distorted over 10%.")
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    return [
        Patch(shapely.MultiPolygon(polygons_in(shape)), face.names)
        for shape, face in zip(shapes, faces, strict=True)
    ]
