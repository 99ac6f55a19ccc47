"""Join cells that meet along a facet but have their own copies of its nodes."""

from typing import Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from femturing.domain import cells as reference
from femturing.domain.blocks import Block
from femturing.domain.cells import Floats, Indices

type Welding = Literal["nothing", "seams", "all"]
"""With "seams", a slit in a flat or solid mesh stays open: that is a cut with a tip."""

_OF_EXTENT = 1e-6  # what single precision or six printed digits lose
_OF_EDGE = 1e-3


def welded_numbers(points: Floats, body: list[Block], keep_slits: bool) -> Indices:
    """The node that takes each node's place. Pieces that only touch at a point stay apart."""
    own = np.arange(len(points))
    twin = _twins(points, body)
    doubled = np.bincount(twin, minlength=len(points))[twin] > 1
    if not doubled.any():
        return own
    seams = _seam_facets(body, twin, doubled)
    if not seams:
        return own
    links = np.concatenate(
        [np.column_stack([f[:, 0].repeat(f.shape[1]), f.ravel()]) for f in seams]
    )
    joined = np.isin(own, links)
    if keep_slits:
        cut = _groups(twin[links], len(points))[twin]
        joined &= ~np.isin(cut, cut[joined & ~doubled])
    for block in body:
        corners = block.straightened().cells
        joined[block.cells[joined[corners].any(axis=1), corners.shape[1] :]] = True
    return np.where(joined, twin, own)


def _twins(points: Floats, body: list[Block]) -> Indices:
    """For each node, one node that stands for all those in its place."""
    used = np.unique(np.concatenate([block.cells.ravel() for block in body]))
    places, first, place = np.unique(points[used], axis=0, return_index=True, return_inverse=True)
    reach = _OF_EXTENT * np.ptp(places, axis=0).max()
    gaps, near = KDTree(places).query(places, k=range(2, 8), distance_upper_bound=reach)
    rows, columns = np.nonzero(np.isfinite(gaps))
    pairs = np.column_stack([rows, near[rows, columns]])
    if len(pairs):
        shortest = _shortest_edges(points, body)[used[first]]
        pairs = pairs[gaps[rows, columns] <= _OF_EDGE * shortest[pairs].min(axis=1)]
    group = _groups(pairs, len(places))
    twin = np.arange(len(points))
    twin[used] = used[first[np.unique(group, return_index=True)[1]]][group[place.ravel()]]
    return twin


def _shortest_edges(points: Floats, body: list[Block]) -> Floats:
    shortest = np.full(len(points), np.inf)
    for block in body:
        for edge in reference.entities(block.cell_type, 1):
            ends = block.cells[:, edge]
            lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
            np.minimum.at(shortest, ends, np.where(lengths > 0, lengths, np.inf)[:, None])
    return shortest


def _seam_facets(body: list[Block], twin: Indices, doubled: np.ndarray) -> list[Indices]:
    """The facets that lie on another one, in an array for each width."""
    by_width: dict[int, list[Indices]] = {}
    for block in body:
        for local in reference.entities(block.cell_type, block.dim - 1):
            facets = block.cells[:, local]
            by_width.setdefault(len(local), []).append(facets[doubled[facets].any(axis=1)])
    seams = []
    for parts in by_width.values():
        facets = np.unique(np.sort(np.concatenate(parts), axis=1), axis=0)
        labels = reference.vertex_set_labels(twin[facets])
        seams.append(facets[np.bincount(labels)[labels] > 1])
    return [facets for facets in seams if len(facets)]


def _groups(pairs: Indices, count: int) -> Indices:
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
