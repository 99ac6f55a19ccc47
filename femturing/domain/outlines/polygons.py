"""From rings of points to valid polygons, and from those to faces that share their borders.

A ring may touch itself, but not cross itself.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain.sizing import LONGEST

type Shape = Any  # a Shapely geometry
type Face = tuple[Shape, tuple[str, ...] | None]  # None marks a hole

_ROUNDING = 1e-9  # relative to an area
_COLLINEAR = 1e-12  # a ring's area over its extent squared

_SNAP = 1e-9  # relative to the extent
_SPECK, _HAIR = 0.1, 0.01  # the diameter and the width of a minor face, in mesh sizes
_AREA_BUDGET = 0.002  # the share of the area that minor faces may change
_EXPOSED = 1e-6  # the share of its border from which a face counts as open to the outside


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
    if not (np.abs(ring) < LONGEST).all():
        raise InputError("It has coordinates that are missing or not finite.")
    if len(np.unique(ring, axis=0)) < 3:
        where = f" at {place(ring[0])}" if len(ring) else ""
        raise InputError(f"The ring{where} has fewer than three different points.")
    polygon = shapely.Polygon(ring)
    if polygon.convex_hull.area <= _COLLINEAR * np.ptp(ring, axis=0).max() ** 2:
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


def overlay(patches: list[Patch]) -> list[Face]:
    """Cut patches that overlap or adjoin into faces that share their borders point for point."""
    shapes = [patch.shape for patch in patches]
    if not shapely.area(shapes).sum() > 0:
        raise InputError("The outline encloses no area.")
    west, south, east, north = shapely.total_bounds(shapes)
    # A power of two leaves whole numbers as they are.
    precision = 2.0 ** math.floor(math.log2(_SNAP * max(east - west, north - south)))
    borders = shapely.union_all(shapely.boundary(shapes), grid_size=precision)
    faces = shapely.get_parts(shapely.polygonize([borders]))
    shapely.prepare(shapes)
    owners, owned = shapely.STRtree(shapely.point_on_surface(faces)).query(shapes, "intersects")
    names: dict[int, tuple[str, ...]] = {}
    for owner, face in zip(owners, owned, strict=True):
        names[face] = tuple(sorted({*names.get(face, ()), *patches[owner].names}))
    return [(face, names.get(index)) for index, face in enumerate(faces)]


def dissolved(faces: list[Face]) -> list[Patch]:
    """One polygon for each connected area whose names agree."""
    groups: dict[tuple[str, ...], list[Shape]] = {}
    for shape, names in faces:
        if names is not None:
            groups.setdefault(names, []).append(shape)
    return [
        Patch(polygon, names)
        for names, shapes in groups.items()
        for polygon in polygons_in(shapely.union_all(shapes))
    ]


def without_specks(faces: list[Face], size: float, source: str) -> list[Face]:
    """Give faces that the mesh cannot resolve to their neighbours, while the area allows."""
    shapes = np.array([shape for shape, _ in faces])
    labels = [names for _, names in faces]
    areas = shapely.area(shapes)
    minor = (areas < (_SPECK * size) ** 2) | (2 * areas < _HAIR * size * shapely.length(shapes))
    for name in {name for names in labels for name in names or ()}:
        minor[np.argmax(areas * [name in (names or ()) for names in labels])] = False
    total = areas[[names is not None for names in labels]].sum()
    order = np.flatnonzero(minor)[np.argsort(areas[minor])]
    order = order[areas[order].cumsum() <= _AREA_BUDGET * total]
    tree, changes, moved = shapely.STRtree(shapes), Counter[str](), 0.0
    for index in order:
        shape = shapes[index]
        borders: dict[tuple[str, ...] | None, float] = {None: shape.length}
        west, south, east, north = shape.buffer(_SPECK * size).bounds
        for other in set(tree.query(shape)) - {index}:
            nearby = shapely.clip_by_rect(shapes[other].boundary, west, south, east, north)
            shared = shape.boundary.intersection(nearby).length
            borders[None] -= shared
            borders[labels[other]] = borders.get(labels[other], 0) + shared
        old, outside = labels[index], borders.pop(None)
        if old is not None and borders.get(old, 0) > 0:
            continue  # part of something larger
        new = max(borders, key=borders.__getitem__) if any(borders.values()) else None
        if new == old or (old is None and outside > _EXPOSED * shape.length):
            continue
        labels[index], moved = new, moved + areas[index]
        if old is None:
            changes["filled {} hole(s)"] += 1
        else:
            changes["dropped {} piece(s)" if new is None else "merged {} scrap(s) of regions"] += 1
    if changes:
        done = " and ".join(text.format(count) for text, count in changes.items())
        warn(
            f"{source}: {done} far smaller than a cell, {100 * moved / total:.2g}% of the area. "
            "A smaller mesh size keeps more."
        )
    return list(zip(shapes, labels, strict=True))
