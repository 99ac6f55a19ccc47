"""From rings of points to valid polygons. A ring may touch itself, but not cross itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from femturing.core.errors import InputError, warn
from femturing.domain.cells import Floats

type Shape = Any  # a Shapely geometry

_ROUNDING = 1e-9  # relative to an area


class Patch(NamedTuple):
    """An area, and the regions that it belongs to."""

    shape: Shape
    names: tuple[str, ...] = ()


def polygons_in(shape: Shape) -> list[Shape]:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


def place(point: Sequence[float]) -> str:
    return f"({point[0]:.8g}, {point[1]:.8g})"


def enclosed(ring: Floats, source: str) -> Shape:
    """The area inside a ring, which may run either way and need not be closed."""
    if not (np.abs(ring) < 1e30).all():
        raise InputError("It has coordinates that are missing or not finite.")
    if len(np.unique(ring, axis=0)) < 3:
        where = f" at {place(ring[0])}" if len(ring) else ""
        raise InputError(f"The ring{where} has fewer than three different points.")
    polygon = shapely.Polygon(ring)
    if polygon.convex_hull.area <= 1e-12 * np.ptp(ring, axis=0).max() ** 2:
        raise InputError(f"The ring at {place(ring[0])} encloses no area: it lies on one line.")
    if polygon.is_valid:
        return polygon
    repaired = shapely.MultiPolygon(polygons_in(shapely.make_valid(polygon)))
    # The signed area counts a part that is circled backwards, or twice, differently.
    if repaired.is_empty or abs(repaired.area - polygon.area) > _ROUNDING * repaired.area:
        raise InputError(
            f"The outline crosses itself at {_fault(polygon)}. "
            "The points must follow the shore in order."
        )
    warn(f"{source}: repaired a ring that touches itself at {_fault(polygon)}.")
    return repaired


def _fault(polygon: Shape) -> str:
    ring = shapely.get_coordinates(polygon)
    sides = shapely.linestrings(np.stack([ring[:-1], ring[1:]], axis=1))
    tree = shapely.STRtree(sides)
    # In batches, because points in random order cross each other quadratically often.
    for batch in np.array_split(sides, 1 + len(sides) // 100):
        ours, theirs = tree.query(batch, "crosses")
        if len(ours):
            return place(batch[ours[0]].intersection(sides[theirs[0]]).centroid.coords[0])
    where = shapely.is_valid_reason(polygon).partition("[")[2].rstrip("]").split()
    return place([float(number) for number in where] or ring[0])


def with_holes(shell: Shape, holes: Sequence[Shape]) -> Shape:
    shapely.prepare(shell)
    for hole in holes:
        if not shell.covers(hole) and hole.difference(shell).area > _ROUNDING * shell.area:
            if hole.intersection(shell).area > 0:
                raise InputError(f"A hole crosses the outer ring at {_meeting(shell, hole)}.")
            where = place(hole.representative_point().coords[0])
            raise InputError(f"The hole at {where} lies outside its polygon's first ring.")
    return shell.difference(shapely.union_all(holes)) if len(holes) else shell


def nested(areas: Sequence[Shape]) -> list[tuple[int, Shape]]:
    """Rings inside rings are holes, and rings inside those are land again.

    Returns the index of each outer ring, and its area less its holes.
    """
    parents: dict[int, int] = {}
    repeats = set()
    shapely.prepare(areas)
    tree = shapely.STRtree(areas)
    for outer, inner in tree.query(areas, "intersects").T.tolist():
        large, small = areas[outer], areas[inner]
        if (large.area, -outer) <= (small.area, -inner):
            continue
        shared = small.area if large.covers(small) else large.intersection(small).area
        if shared >= (1 - _ROUNDING) * large.area:
            repeats.add(inner)
        elif shared >= (1 - _ROUNDING) * small.area:
            known = parents.setdefault(inner, outer)
            if (large.area, outer) < (areas[known].area, known):
                parents[inner] = outer
        elif shared > _ROUNDING * small.area:
            raise InputError(f"Two rings cross each other at {_meeting(large, small)}.")
    holes: dict[int, list[Shape]] = {}
    for index in sorted(set(range(len(areas))) - repeats, key=lambda i: -areas[i].area):
        if parents.get(index) in holes:
            holes[parents[index]].append(areas[index])
        else:
            holes[index] = []
    return [(index, with_holes(areas[index], inside)) for index, inside in holes.items()]


def _meeting(one: Shape, other: Shape) -> str:
    points = shapely.get_coordinates(one.boundary.intersection(other.boundary))
    return place(points[0] if len(points) else other.representative_point().coords[0])
