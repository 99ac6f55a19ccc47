"""The borders of all faces, cut and simplified to suit a mesh. Lengths are in mesh sizes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.domain.cells import Indices
from femturing.domain.outlines.polygons import Shape

_LONGEST = 1.3  # a side that is left whole
_NARROWEST, _SHORTEST = 1 / 8, 1 / 200  # sides that are not halved: in a narrows, and anywhere
_GROWTH = 2.5  # from one side to the next

_SHORT = 0.6  # a side that should collapse
_LARGEST_SHIFT = 0.3  # of the shore, in one collapse
_UNEVEN_COST = 0.1  # for each unit that E lies off the middle of BC, beside the shift
_SLIVER = 0.1  # shortest side over longest: even a small island loses such a side
_CLEARANCE = {True: 0.3, False: 0.05}  # from other borders, in new sides, if careful or not
_KEPT_GAP = 0.8  # the share that must remain of a gap that was below the clearance already
_FOLDED = 0.998  # the cosine of the sharpest corner in a rough pass
_FEWEST_POINTS = 6  # of a small island
_SHARPEST = np.cos(np.radians(35))  # corner in a careful pass
# Sides that resist a careful pass, in a comb of spikes, go in a rough one if they are very short.
_CAREFUL = (True, False, True, False, True)


@dataclass(frozen=True)
class Shoreline:
    """Rings of indices into one array of points."""

    points: Floats
    path: Indices
    """The points of every ring in turn, without repeating its first."""
    ring: Indices
    """The ring of each entry of `path`."""
    face: Indices
    """The face of each ring. A face's outer ring comes first."""

    @classmethod
    def of(cls, polygons: list[Shape]) -> Self:
        rings, face = shapely.get_rings(polygons, return_index=True)
        listed, ring = shapely.get_coordinates(rings, return_index=True)
        points, path = np.unique(listed, axis=0, return_inverse=True)
        keep = np.append((ring[1:] == ring[:-1]) & (path[1:] != path[:-1]), False)
        return cls(points, path[keep], ring[keep], face)

    @cached_property
    def following(self) -> Indices:
        """The point after each entry of `path`."""
        following = np.roll(self.path, -1)
        starts = np.flatnonzero(np.diff(self.ring, prepend=-1))
        following[np.append(starts[1:], len(following)) - 1] = self.path[starts]
        return following

    @cached_property
    def numbered_sides(self) -> tuple[Indices, Indices]:
        """Each side once, lower point first, and the side after each entry of `path`."""
        low, high = np.sort([self.path, self.following], axis=0)
        keys, side = np.unique(low * len(self.points) + high, return_inverse=True)
        return np.column_stack(np.divmod(keys, len(self.points))), side

    @property
    def sides(self) -> Indices:
        return self.numbered_sides[0]

    @cached_property
    def lengths(self) -> Floats:
        ends = self.points[self.sides]
        return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)

    def polygons(self) -> Shape:
        rings = shapely.linearrings(self.points[self.path], indices=self.ring)
        return shapely.polygons(rings, indices=self.face)

    def scaled(self, factor: float) -> Self:
        return replace(self, points=factor * self.points)

    def split(self, parts: Indices) -> Self:
        """Cut each side into this many equal parts."""
        sides, side = self.numbered_sides
        cut, step = _repeat(parts - 1)
        low, high = self.points[sides[cut].T]
        added = low + ((step + 1) / parts[cut])[:, None] * (high - low)
        first = len(self.points) + np.cumsum(parts - 1) - (parts - 1)
        entry, step = _repeat(parts[side])
        on = side[entry]
        along = np.where(self.path[entry] == sides[on, 0], step, parts[on] - step)
        path = np.where(step == 0, self.path[entry], first[on] + along - 1)
        points = np.vstack([self.points, added])
        return replace(self, points=points, path=path, ring=self.ring[entry])

    def even(self) -> Self:
        """With long sides cut to the mesh size."""
        parts = np.where(self.lengths > _LONGEST, np.rint(self.lengths).clip(2), 1)
        return self.split(parts.astype(np.int64))

    def graded(self) -> Self:
        """With sides halved beside short ones and in narrows, so that cells there are not thin."""
        shore = self
        for _ in range(12):  # more halvings than take a side of length 1 to the shortest
            sides, lengths = shore.sides, shore.lengths
            lines = shapely.linestrings(shore.points[sides])
            ours, theirs = shapely.STRtree(lines).query(lines, "dwithin", lengths / 2)
            gaps = shapely.distance(lines[ours], lines[theirs])
            narrow = (gaps > 0) & (lengths[ours] > np.maximum(_GROWTH * gaps, _NARROWEST))
            abrupt = lengths[ours] > np.maximum(_GROWTH * (lengths[theirs] + gaps), _SHORTEST)
            parts = np.ones(len(sides), dtype=np.int64)
            parts[ours[narrow | abrupt]] = 2
            if parts.max() == 1:
                break
            shore = shore.split(parts)
        return shore


def _repeat(counts: Indices) -> tuple[Indices, Indices]:
    """Each index as often as its count, and which repetition each is."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


def simplified(shore: Shoreline) -> Shoreline:
    """Remove detail finer than the mesh size, keeping every area, piece, hole and channel.

    By area-preserving segment collapse: a short side BC of a path ABCD becomes a point E such that
    AED bounds the same area (Kronenfeld et al. 2020, doi:10.1080/23729333.2019.1631535).
    """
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
    spare = (ring_size[b] > _FEWEST_POINTS) | ((ring_size[b] > 3) & (shortest < _SLIVER * longest))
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
        cost = np.where(fits, shift + _UNEVEN_COST * _norm(e - middle), np.inf)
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
    margin = _CLEARANCE[careful] * _norm(np.diff(bends, axis=1)).min(axis=1)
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
    gaps = shapely.distance(old[path], lines[side])[away]
    room = np.minimum(margin[path[away]], _KEPT_GAP * gaps)
    bad[away] |= shapely.distance(new[path[away]], lines[side[away]]) <= room
    # A side that starts at A or D must not be crossed, or folded onto.
    for end, beside, far in ((0, 1, 2), (3, 2, 0)):
        joined = np.flatnonzero((shore.sides[side] == paths[path, end, None]).any(axis=1) & ~away)
        at, other = path[joined], ends[joined, foreign[joined].argmax(axis=1)]
        before = _cosine(other, corners[at, end], corners[at, beside])
        sharpest = np.maximum(before + 1e-9, _SHARPEST if careful else _FOLDED)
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
