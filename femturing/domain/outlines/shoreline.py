"""The borders of all faces, as rings of indices into one array of points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from femturing.domain.cells import Floats, Indices
from femturing.domain.outlines.rings import Shape

_LONGEST = 1.3  # lengths here are in mesh sizes
_NARROWEST, _SHORTEST = 1 / 8, 1 / 200
_GROWTH = 2.5


@dataclass(frozen=True)
class Shoreline:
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
        for _ in range(12):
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
