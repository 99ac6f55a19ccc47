"""Cut patches that overlap or adjoin into faces that share their borders point for point."""

import math
from collections import Counter

import numpy as np
import shapely

from femturing.core.errors import InputError, warn
from femturing.domain.outlines.rings import Patch, Shape, polygons_in

type Face = tuple[Shape, tuple[str, ...] | None]  # None marks a hole

_SNAP = 1e-9  # relative to the extent
_SPECK, _HAIR = 0.1, 0.01  # the diameter and the width of a minor face, in mesh sizes
_AREA_BUDGET = 0.002


def overlay(patches: list[Patch]) -> list[Face]:
    shapes = [patch.shape for patch in patches]
    if not shapely.area(shapes).sum() > 0:
        raise InputError("The outline encloses no area.")
    west, south, east, north = shapely.total_bounds(shapes)
    # A power of two leaves whole numbers as they are.
    grid = 2.0 ** math.floor(math.log2(_SNAP * max(east - west, north - south)))
    borders = shapely.union_all(shapely.boundary(shapes), grid_size=grid)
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
        if new == old or (old is None and outside > 1e-6 * shape.length):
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
