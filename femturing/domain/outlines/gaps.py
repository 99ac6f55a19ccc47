"""Decide, from the geometry, which gaps in a point list start a new ring.

A gap is a blank row, which may be a slip. Each reading adds sides that the list does not give:
across the gap, or back to a ring's first point. The right one adds short sides that cross nothing.
"""

from collections.abc import Mapping
from itertools import pairwise
from math import dist

import numpy as np
import shapely

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn

_CLEARLY, _BEYOND_DOUBT = 1.5, 3  # ratios of lengths
_FEW = 20  # points: a shore of so few may have any side as its last


def rings_in(
    points: Floats, gaps: Mapping[int, tuple[int, bool]], lonlat: bool, source: str
) -> list[Floats]:
    """`gaps` has each gap's line and whether it is marked, by the index of the point after it."""
    if (closed := _closed_rings(points)) or not gaps:
        return closed or [points]
    plane = points.copy()
    if lonlat:
        plane[:, 0] = np.unwrap(points[:, 0], period=360)
    cuts = _shortest_cuts(plane, [0, *sorted(gaps), len(points)])
    for at, (line, is_marked) in sorted(gaps.items()):
        start, end = max(c for c in cuts if c < at), min(c for c in cuts if c > at)
        before, after = plane[start:at], plane[at:end]
        parted = _are_two_rings(before, after)
        if parted is None and not is_marked:
            raise InputError(
                f"The gap at line {line} may start a new ring or be a slip: both give a "
                "likely shape. Remove it, or end each ring by repeating its first point."
            )
        if parted is False:
            cuts.discard(at)
            if is_marked:
                warn(f"{source}: line {line} holds no point, and the shore goes on past it.")
        else:
            cuts.add(at)
            if not is_marked and _could_be_one(before, after):
                warn(f"{source}: the gap at line {line} starts a new ring. If not, remove it.")
    runs = [points[start:end] for start, end in pairwise(sorted(cuts))]
    return [ring for run in runs for ring in _closed_rings(run) or [run]]


def _closed_rings(points: Floats) -> list[Floats]:
    """The rings, if each ends on its first point. They then need nothing between them."""
    rings, rest = [], points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    while len(rest):
        returns = np.flatnonzero((rest[1:] == rest[0]).all(axis=1))
        if not len(returns) or returns[0] < 2:
            return []
        rings.append(rest[: returns[0] + 2])
        rest = rest[returns[0] + 2 :]
    return rings


def _shortest_cuts(points: Floats, places: list[int]) -> set[int]:
    """Those `places` at which to cut rings so that the added sides are shortest in sum."""
    at = np.array(places)
    firsts, lasts = points[at[:-1]], points[at[1:] - 1]
    bridges = np.append(0, np.linalg.norm(firsts[1:] - lasts[:-1], axis=1).cumsum())
    least, previous = np.zeros(len(at)), np.zeros(len(at), dtype=int)
    for end in range(1, len(at)):
        closing = np.linalg.norm(firsts[:end] - lasts[end - 1], axis=1)
        lengths = least[:end] + bridges[end - 1] - bridges[:end] + closing
        lengths[at[end] - at[:end] < 3] = np.inf
        least[end], previous[end] = lengths.min(), lengths.argmin()
    chosen = [len(at) - 1]
    while chosen[-1]:
        chosen.append(int(previous[chosen[-1]]))
    return {places[index] for index in chosen}


def _are_two_rings(before: Floats, after: Floats) -> bool | None:
    """None where nothing decides."""
    if min(len(before), len(after)) < 3:
        return False
    closing = dist(before[-1], before[0]), dist(after[-1], after[0])
    apart, together = sum(closing), dist(before[-1], after[0]) + dist(after[-1], before[0])
    if 0 in closing or _CLEARLY * apart < together:
        return True
    one, other = shapely.Polygon(before), shapely.Polygon(after)
    can_part = one.is_valid and other.is_valid and not one.overlaps(other)
    is_island = can_part and (one.contains_properly(other) or other.contains_properly(one))
    look_whole = _looks_whole(before) and _looks_whole(after)
    # Lengths never rule out an island of few points.
    may_be_slip = not look_whole and not (is_island and max(len(before), len(after)) <= _FEW)
    if may_be_slip and _BEYOND_DOUBT * together < apart:
        return False
    can_join = shapely.Polygon(np.vstack([before, after])).is_valid
    if not (can_part and can_join):
        return bool(can_part) if can_part or can_join else apart < together
    if is_island and apart < (_CLEARLY if look_whole else 1) * together:
        return True
    return False if may_be_slip and _CLEARLY * together < apart else None


def _could_be_one(before: Floats, after: Floats) -> bool:
    """Whether two open rings also make a shore, and neither is well inside the other."""
    if 0 in (dist(before[-1], before[0]), dist(after[-1], after[0])):
        return False
    one, other = shapely.Polygon(before), shapely.Polygon(after)
    is_island = one.contains_properly(other) or other.contains_properly(one)
    return not is_island and bool(shapely.Polygon(np.vstack([before, after])).is_valid)


def _looks_whole(run: Floats) -> bool:
    """Whether the side that would close it is like its other sides."""
    steps = np.linalg.norm(np.diff(run, axis=0), axis=1)
    return bool(dist(run[-1], run[0]) <= _CLEARLY * steps.max(initial=0))
