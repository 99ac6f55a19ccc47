"""From the cells that a reader found to a MeshData. Each repair is one warning.

Welding joins cells that meet along a facet but have their own copies of its nodes.
"""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import scipy  # which loads spatial on first use

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain import cells as reference
from femturing.domain.blocks import Block, as_simplices, count_misshapen
from femturing.domain.cells import Indices, component_labels
from femturing.domain.mesh_data import MeshData

type Welding = Literal["nothing", "seams", "all"]
"""With "seams", a slit in a flat or solid mesh stays open: that is a cut with a tip."""
type Report = Callable[[str], None]

# Nodes are in one place if they are closer than both these shares.
_OF_EXTENT = 1e-6  # what single precision or six printed digits lose
_OF_EDGE = 1e-3
_NEIGHBOURS = range(2, 8)  # to try, by nearness; the first is the node itself

_NEGLIGIBLE = 1e-12  # relative to the lengths around it
_FLAT = 1e-9  # relative to the whole mesh


def repair(
    points: Floats, blocks: Sequence[Block], source: str, weld: Welding = "nothing"
) -> MeshData:
    """The mesh of all cells of the highest dimension, named or not.

    Their names become regions, and the names of their facets become boundaries. `source` starts
    each warning.
    """

    def report(message: str) -> None:
        warn(f"{source}: {message}.")

    blocks = [block for block in blocks if len(block.cells)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("It holds no cells.")
    if any(block.cells.min() < 0 or block.cells.max() >= len(points) for block in blocks):
        raise InputError("It has cells that refer to missing nodes.")
    if not np.isfinite(points).all():
        raise InputError("It has coordinates that are not finite.")
    unused = len(points) - len(np.unique(np.concatenate([b.cells.ravel() for b in blocks])))
    if unused:
        report(f"dropped {unused} node(s) that no cell uses")
    if weld != "nothing":
        keep_slits = weld == "seams" and len(_spanned_axes(points, dim)) == dim
        numbers = _welded_numbers(points, [b for b in blocks if b.dim == dim], keep_slits)
        if joined := np.count_nonzero(numbers != np.arange(len(points))):
            report(f"welded seams by joining {joined} node(s) to others in the same place")
        blocks = [block._replace(cells=numbers[block.cells]) for block in blocks]
    body, lower = _one_kind(points, blocks, dim, report)
    cells, regions = _distinct_cells(points, body, report)
    cell_type, order = body[0].cell_type, body[0].order
    boundaries = _boundaries(Block(cell_type, cells), lower, report)
    used = np.unique(cells)
    if doubles := _coincident(points[used]):
        report(f"{doubles} node(s) lie on others and are not joined, so nothing flows between them")
    points = _without_constant_axes(points[used], dim, report)
    cells = np.searchsorted(used, cells)
    if not reference.measures(points, cells, cell_type, order).all():
        raise InputError("The mesh is too thin beside its length. Is a coordinate mistyped?")
    _check_joints(points, body[0]._replace(cells=cells), report)
    boundaries = {name: np.searchsorted(used, facets) for name, facets in boundaries.items()}
    return MeshData(points, cells, cell_type, order, regions, boundaries)


def _one_kind(
    points: Floats, blocks: list[Block], dim: int, report: Report
) -> tuple[list[Block], list[Block]]:
    """The blocks of dimension `dim`, made alike, and the lower blocks, made to match them."""
    body = [block for block in blocks if block.dim == dim]
    lower = [block.straightened() for block in blocks if block.dim < dim]
    types, orders = sorted({b.cell_type for b in body}), {b.order for b in body}
    mixed = len(types) > 1 or types[0] not in reference.CELL_TYPES
    if misshapen := sum(count_misshapen(block, points) for block in body):
        report(f"found {misshapen} concave or collapsed cell(s), which must be split")
        mixed = True
    if max(orders) > 1 and (mixed or len(orders) > 1 or not all(b.is_complete() for b in body)):
        report("straightened the curved cells, which are of mixed or incomplete kinds")
        body = [block.straightened() for block in body]
    if mixed:
        report(f"split {' and '.join(types)} cells into {reference.SIMPLICES[dim]} cells")
        body = [as_simplices(block, points, dim) for block in body]
        lower = [as_simplices(block, points, dim) for block in lower]
    return body, lower


def _distinct_cells(
    points: Floats, body: list[Block], report: Report
) -> tuple[Indices, dict[str, Indices]]:
    """Each cell that has an extent, once, and the regions, which a repeated cell may join."""
    listed = body[0]._replace(cells=np.concatenate([block.cells for block in body]))
    corners = listed.corners
    radius = np.linalg.norm(points[corners[:, 1:]] - points[corners[:, :1]], axis=2).max(axis=1)
    measures = reference.measures(points, listed.cells, listed.cell_type, listed.order)
    solid = measures > _NEGLIGIBLE * radius**listed.dim
    if not solid.any():
        raise InputError("All its cells have zero size.")
    if not solid.all():
        report(f"dropped {np.count_nonzero(~solid)} cell(s) of zero size")
    labels = reference.vertex_set_labels(corners)
    keep = np.sort(np.unique(labels, return_index=True)[1])
    keep = keep[solid[keep]]
    if repeats := np.count_nonzero(solid) - len(keep):
        report(f"merged {repeats} repeated cell(s)")
    by_block = reference.split_like(labels, (block.cells for block in body))
    regions = {
        name: np.flatnonzero(np.isin(labels[keep], members))
        for name, members in _by_name(body, by_block).items()
    }
    return listed.cells[keep], regions


def _boundaries(body: Block, lower: list[Block], report: Report) -> dict[str, Indices]:
    """The named facets. Lower cells that are no part of the body are strays."""
    width = reference.corner_count(reference.facet_type(body.cell_type))
    blocks = [b for b in lower if b.dim == body.dim - 1 and b.cells.shape[1] == width]
    others = [b for b in lower if not (b.dim == body.dim - 1 and b.cells.shape[1] == width)]
    in_body = np.zeros(max(b.cells.max() for b in [body, *lower]) + 1, dtype=bool)
    in_body[body.cells] = True
    strays = sum(np.count_nonzero(~in_body[block.cells].all(axis=1)) for block in others)
    named = {}
    if blocks:
        listed = np.concatenate([block.cells for block in blocks])
        facets = reference.entity_rows(body.cells, body.cell_type, body.dim - 1)
        found = reference.found_among(listed, facets[np.isin(facets[:, 0], listed)])
        strays += np.count_nonzero(~found)
        masks = reference.split_like(found, (block.cells for block in blocks))
        named = _by_name(blocks, [b.cells[mask] for b, mask in zip(blocks, masks, strict=True)])
    if strays:
        report(
            f"dropped {strays} stray lower-dimensional cell(s), not part of the {body.dim}D mesh"
        )
    return {
        name: np.unique(np.sort(rows, axis=1), axis=0) for name, rows in named.items() if len(rows)
    }


def _coincident(points: Floats) -> int:
    rounded = np.rint((points - points[0]) / (_FLAT * np.ptp(points, axis=0).max()))
    rounded = rounded[np.lexsort(rounded.T)]
    return int(np.count_nonzero((rounded[1:] == rounded[:-1]).all(axis=1)))


def _by_name(blocks: list[Block], arrays: list[Indices]) -> dict[str, Indices]:
    parts: dict[str, list[Indices]] = {}
    for block, array in zip(blocks, arrays, strict=True):
        for name in block.names:
            # macOS may store an accent apart from its letter.
            parts.setdefault(unicodedata.normalize("NFC", name), []).append(array)
    return {name: np.concatenate(found) for name, found in parts.items()}


def _spanned_axes(points: Floats, dim: int) -> list[int]:
    extents, axes = np.ptp(points, axis=0), list(range(points.shape[1]))
    for axis in axes[::-1]:
        if len(axes) > dim and extents[axis] <= _FLAT * extents.max():
            axes.remove(axis)
    return axes


def _without_constant_axes(points: Floats, dim: int, report: Report) -> Floats:
    """Dropping z = 0 gets no warning: most formats can store a plane in no other way."""
    axes = _spanned_axes(points, dim)
    dropped = np.delete(points[0], axes)
    if axes[-1] >= len(axes) or (abs(dropped) > _FLAT * np.ptp(points, axis=0).max()).any():
        old, new = ", ".join("xyz"[axis] for axis in axes), ", ".join("xyz"[: len(axes)])
        renamed = "" if old == new else f", so its ({old}) are now ({new})"
        report(f"the mesh is flat: dropped the coordinate that is constant{renamed}")
    return points[:, axes]


def _check_joints(points: Floats, body: Block, report: Report) -> None:
    """Report where a surface branches, and where a plane mesh covers ground twice."""
    if body.dim != 2:
        return
    local = reference.entities(body.cell_type, 1)
    edges = np.sort(body.cells[:, local].reshape(-1, 2), axis=1)
    _, labels, sharing = np.unique(
        edges @ [len(points), 1], return_inverse=True, return_counts=True
    )
    if branches := np.count_nonzero(sharing > 2):
        report(f"{branches} edge(s) join more than two cells, and the flow is shared among them")
    if points.shape[1] == 2 and body.order == 1:
        start = points[edges[:, 0]]
        along = points[edges[:, 1]] - start
        inward = points[body.cells].mean(axis=1).repeat(len(local), axis=0) - start
        side = np.sign(along[:, 0] * inward[:, 1] - along[:, 1] * inward[:, 0])
        if folds := np.count_nonzero(abs(np.bincount(labels, side)) > 1):
            report(f"the mesh folds over itself at {folds} edge(s), so some area counts twice")


def _welded_numbers(points: Floats, body: list[Block], keep_slits: bool) -> Indices:
    """The node that takes each node's place. Pieces that only touch at a point stay apart."""
    own = np.arange(len(points))
    twin = _twins(points, body)
    doubled = np.bincount(twin, minlength=len(points))[twin] > 1
    if not doubled.any():
        return own
    seams = _seam_edges(body, twin, doubled)
    joined = np.isin(own, seams)
    if keep_slits:
        cut = component_labels(twin[seams], len(points))[twin]
        joined &= ~np.isin(cut, cut[joined & ~doubled])
    for block in body:
        joined[block.cells[joined[block.corners].any(axis=1), block.corners.shape[1] :]] = True
    return np.where(joined, twin, own)


def _twins(points: Floats, body: list[Block]) -> Indices:
    """For each node, one node that stands for all those in its place."""
    used = np.unique(np.concatenate([block.cells.ravel() for block in body]))
    places, first, place = np.unique(points[used], axis=0, return_index=True, return_inverse=True)
    radius = _OF_EXTENT * np.ptp(places, axis=0).max()
    gaps, near = scipy.spatial.KDTree(places).query(
        places, k=_NEIGHBOURS, distance_upper_bound=radius
    )
    rows, columns = np.nonzero(np.isfinite(gaps))
    pairs = np.column_stack([rows, near[rows, columns]])
    if len(pairs):
        shortest = _shortest_edges(points, body)[used[first]]
        pairs = pairs[gaps[rows, columns] <= _OF_EDGE * shortest[pairs].min(axis=1)]
    group = component_labels(pairs, len(places))
    twin = np.arange(len(points))
    twin[used] = used[first[np.unique(group, return_index=True)[1]]][group[place.ravel()]]
    return twin


def _shortest_edges(points: Floats, body: list[Block]) -> Floats:
    shortest = np.full(len(points), np.inf)
    for block in body:
        ends = reference.entity_rows(block.cells, block.cell_type, 1)
        lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        np.minimum.at(shortest, ends, np.where(lengths > 0, lengths, np.inf)[:, None])
    return shortest


def _seam_edges(body: list[Block], twin: Indices, doubled: np.ndarray) -> Indices:
    """Pairs that join each facet's first node to all its nodes, if it lies on another facet."""
    by_width: dict[int, list[Indices]] = {}
    for block in body:
        for local in reference.entities(block.cell_type, block.dim - 1):
            facets = block.cells[:, local]
            by_width.setdefault(len(local), []).append(facets[doubled[facets].any(axis=1)])
    seams = []
    for parts in by_width.values():
        facets = np.unique(np.sort(np.concatenate(parts), axis=1), axis=0)
        labels = reference.vertex_set_labels(twin[facets])
        facets = facets[np.bincount(labels)[labels] > 1]
        seams.append(np.column_stack([facets[:, 0].repeat(facets.shape[1]), facets.ravel()]))
    return np.concatenate(seams)
