"""Remove detail finer than the mesh size, keeping every area, piece, hole and channel.

A short side BC of a path ABCD collapses to a point E such that AED bounds the same area
(Kronenfeld et al. 2020, doi:10.1080/23729333.2019.1631535). Lengths are in mesh sizes.
"""

from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import NDArray

from femturing.domain.cells import Floats, Indices
from femturing.domain.outlines.shoreline import Shoreline

_SHORT = 0.6
_LARGEST_SHIFT = 0.3
_FEWEST_POINTS = 6  # of a small island
_SHARPEST = np.cos(np.radians(35))
# Sides that resist a careful pass, in a comb of spikes, go in a rough one if they are very short.
_CAREFUL = (True, False, True, False, True)


def simplified(shore: Shoreline) -> Shoreline:
    random = np.random.default_rng(0)  # breaks ties, the same way each time
    for careful in _CAREFUL:
        refused = np.empty(0, dtype=np.int64)
        while True:
            paths = _short_sides(shore, _SHORT if careful else _SHORT / 2)
            keys = paths[:, 1] * len(shore.points) + paths[:, 2]
            fresh = ~np.isin(keys, refused)
            paths, keys = paths[fresh], keys[fresh]
            if not len(paths):
                break
            lengths = _norm(shore.points[paths[:, 1]] - shore.points[paths[:, 2]])
            chosen = _apart(paths, lengths * random.uniform(1, 3, len(paths)))
            paths, keys = paths[chosen], keys[chosen]
            tips, allowed = _replacements(shore.points[paths], careful)
            allowed[allowed] = _has_room(shore, paths[allowed], tips[allowed], careful)
            refused = np.append(refused, keys[~allowed])
            shore = _collapse(shore, paths[allowed], tips[allowed])
    return shore


def _short_sides(shore: Shoreline, short: float) -> Indices:
    """The paths ABCD that should collapse. Points where borders meet never move."""
    sides, count = shore.sides, len(shore.points)
    degree = np.bincount(sides.ravel(), minlength=count)
    neighbours = np.bincount(sides.ravel(), sides[:, ::-1].ravel(), count).astype(np.int64)
    ring_size = np.full(count, count)
    np.minimum.at(ring_size, shore.path, np.bincount(shore.ring)[shore.ring])
    b, c = sides[(degree[sides] == 2).all(axis=1)].T
    paths = np.column_stack([neighbours[b] - c, b, c, neighbours[c] - b])
    lengths = _norm(np.diff(shore.points[paths], axis=1))
    longest = lengths.max(axis=1, initial=0)
    lengths[:, [0, 2]] = np.where(degree[paths[:, [0, 3]]] > 2, lengths[:, [0, 2]], np.inf)
    # Neighbours that are close across a spike make it as thin as a short side does.
    bases = _norm(shore.points[paths[:, 2:]] - shore.points[paths[:, :2]])
    shortest = np.minimum(lengths.min(axis=1), 2 * bases.min(axis=1))
    spare = (ring_size[b] > _FEWEST_POINTS) | ((ring_size[b] > 3) & (shortest < 0.1 * longest))
    return paths[(shortest < short) & spare & (paths[:, 0] != paths[:, 3])]


def _apart(paths: Indices, cost: Floats) -> NDArray[np.bool_]:
    """Cheap paths that share no point."""
    rank = np.argsort(np.argsort(cost))
    chosen, free = np.zeros(len(paths), dtype=bool), np.ones(len(paths), dtype=bool)
    for _ in range(2):
        best = np.full(paths.max() + 1, len(paths))
        np.minimum.at(best, paths[free].ravel(), rank[free].repeat(4))
        chosen |= free & (best[paths] == rank[:, None]).all(axis=1)
        free = ~np.isin(paths, paths[chosen]).any(axis=1)
    return chosen


def _replacements(corners: Floats, careful: bool) -> tuple[Floats, NDArray[np.bool_]]:
    """The best E for each ABCD, and whether it keeps the shape."""
    origin = corners[:, 0]
    a, b, c, d = (corners - origin[:, None]).transpose(1, 0, 2)
    twice_area = _cross(b, c) + _cross(c, d)
    middle = (b + c) / 2
    with np.errstate(all="ignore"):
        # Midway gives even sides, and in line with AB or CD keeps a corner.
        lines = [(middle, d[:, ::-1] * (1, -1)), (a, b), (d, c - d)]
        e = np.array(
            [at + ((twice_area - _cross(at, d)) / _cross(to, d))[:, None] * to for at, to in lines]
        )
        shift = np.max(
            [
                np.minimum(_gap(b, a, e), _gap(b, e, d)),
                np.minimum(_gap(c, a, e), _gap(c, e, d)),
                np.min([_gap(e, a, b), _gap(e, b, c), _gap(e, c, d)], axis=0),
            ],
            axis=0,
        )
        bluntest = np.maximum(_SHARPEST, np.maximum(_cosine(a, b, c), _cosine(b, c, d)))
        fits = (shift <= _LARGEST_SHIFT) & (_cosine(a, e, d) <= (bluntest if careful else 1))
        cost = np.where(fits, shift + 0.1 * _norm(e - middle), np.inf)
    best = cost.argmin(axis=0), np.arange(len(origin))
    return origin + e[best], fits[best]


def _has_room(shore: Shoreline, paths: Indices, tips: Floats, careful: bool) -> NDArray[np.bool_]:
    """Whether each AED neither crosses, jumps over nor crowds another border."""
    if not len(paths):
        return np.zeros(0, dtype=bool)
    corners = shore.points[paths]
    bends = np.stack([corners[:, 0], tips, corners[:, 3]], axis=1)
    old, new = shapely.linestrings(corners), shapely.linestrings(bends)
    hulls = shapely.convex_hull(shapely.linestrings(np.hstack([corners, tips[:, None]])))
    margin = (0.3 if careful else 0.05) * _norm(np.diff(bends, axis=1)).min(axis=1)
    low, high = np.split(shapely.bounds(hulls), 2, axis=1)
    boxes = shapely.box(*(low - margin[:, None]).T, *(high + margin[:, None]).T)
    lines = shapely.linestrings(shore.points[shore.sides])
    path, side = shapely.STRtree(boxes).query(lines)[::-1]
    foreign = (shore.sides[side, :, None] != paths[path, None]).all(axis=2)
    some = foreign.any(axis=1)
    path, side, foreign = path[some], side[some], foreign[some]
    ends = shore.points[shore.sides[side]]
    inside = shapely.intersects_xy(hulls[path, None], ends[..., 0], ends[..., 1])
    bad = (inside & foreign).any(axis=1)
    away = foreign.all(axis=1)
    room = np.minimum(margin[path[away]], 0.8 * shapely.distance(old[path], lines[side])[away])
    bad[away] |= shapely.distance(new[path[away]], lines[side[away]]) <= room
    # A side that starts at A or D must not be crossed, or folded onto.
    for end, beside, far in ((0, 1, 2), (3, 2, 0)):
        joined = np.flatnonzero((shore.sides[side] == paths[path, end, None]).any(axis=1) & ~away)
        at, other = path[joined], ends[joined, foreign[joined].argmax(axis=1)]
        before = _cosine(other, corners[at, end], corners[at, beside])
        sharpest = np.maximum(before + 1e-9, _SHARPEST if careful else 0.998)
        folded = _cosine(other, corners[at, end], tips[at]) > sharpest
        opposite = shapely.linestrings(bends[at][:, [1, far]])
        bad[joined] |= folded | shapely.crosses(opposite, lines[side[joined]])
    return ~np.isin(np.arange(len(paths)), path[bad])


def _collapse(shore: Shoreline, paths: Indices, tips: Floats) -> Shoreline:
    if not len(paths):
        return shore
    swept = np.hstack([shore.points[paths], tips[:, None]])
    hulls = shapely.convex_hull(shapely.linestrings(swept))
    one, other = shapely.STRtree(hulls).query(hulls)
    one, other = one[one > other], other[one > other]
    now = ~np.isin(np.arange(len(paths)), one[shapely.intersects(hulls[one], hulls[other])])
    points = shore.points.copy()
    points[paths[now, 1]] = tips[now]
    keep = ~np.isin(shore.path, paths[now, 2])
    return replace(shore, points=points, path=shore.path[keep], ring=shore.ring[keep])


def _norm(vectors: Floats) -> Floats:
    return np.hypot(vectors[..., 0], vectors[..., 1])


def _cross(one: Floats, other: Floats) -> Floats:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def _cosine(start: Floats, corner: Floats, end: Floats) -> Floats:
    one, other = start - corner, end - corner
    return (one * other).sum(axis=-1) / (_norm(one) * _norm(other))


def _gap(point: Floats, start: Floats, end: Floats) -> Floats:
    """The distance from a point to a side."""
    side = end - start
    along = ((point - start) * side).sum(axis=-1) / (side * side).sum(axis=-1)
    return _norm(point - start - along.clip(0, 1)[..., None] * side)
