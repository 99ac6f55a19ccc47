"""From the cells that a reader found to a Grid. Each repair is one warning."""

import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from femturing.core.errors import InputError, warn
from femturing.domain import cells as reference
from femturing.domain.blocks import Block, as_simplices, count_misshapen
from femturing.domain.cells import Floats, Indices
from femturing.domain.mesh_data import MeshData
from femturing.domain.seams import Welding, welded_numbers

type Report = Callable[[str], None]

_NEGLIGIBLE = 1e-12  # relative to the lengths around it
_FLAT = 1e-9  # relative to the whole mesh


def repair(
    points: Floats, blocks: Sequence[Block], source: str, weld: Welding = "nothing"
) -> MeshData:
    """The grid of all cells of the highest dimension, named or not.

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
        blocks = _welded(points, blocks, dim, weld, report)
    body, lower = _one_kind(points, blocks, dim, report)
    cells, regions = _distinct_cells(points, body, report)
    boundaries = _boundaries(body[0]._replace(cells=cells), lower, report)
    used = np.unique(cells)
    if doubles := _coincident(points[used]):
        report(f"{doubles} node(s) lie on others and are not joined, so nothing flows between them")
    points = _without_constant_axes(points[used], dim, report)
    cells = np.searchsorted(used, cells)
    if not reference.measures(points, cells, body[0].cell_type, body[0].order).all():
        raise InputError("The mesh is too thin beside its length. Is a coordinate mistyped?")
    _check_joints(points, body[0]._replace(cells=cells), report)
    return MeshData(
        points,
        cells,
        body[0].cell_type,
        body[0].order,
        regions,
        {name: np.searchsorted(used, facets) for name, facets in boundaries.items()},
    )


def _welded(
    points: Floats, blocks: list[Block], dim: int, weld: Welding, report: Report
) -> list[Block]:
    body = [block for block in blocks if block.dim == dim]
    is_flat = len(_spanned_axes(points, dim)) == dim
    numbers = welded_numbers(points, body, keep_slits=weld == "seams" and is_flat)
    if joined := np.count_nonzero(numbers != np.arange(len(points))):
        report(f"welded seams by joining {joined} node(s) to others in the same place")
    return [block._replace(cells=numbers[block.cells]) for block in blocks]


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
    corners = listed.straightened().cells
    reach = np.linalg.norm(points[corners[:, 1:]] - points[corners[:, :1]], axis=2).max(axis=1)
    measures = reference.measures(points, listed.cells, listed.cell_type, listed.order)
    solid = measures > _NEGLIGIBLE * reach**listed.dim
    if not solid.any():
        raise InputError("All its cells have zero size.")
    if not solid.all():
        report(f"dropped {np.count_nonzero(~solid)} cell(s) of zero size")
    labels = reference.vertex_set_labels(corners)
    keep = np.sort(np.unique(labels, return_index=True)[1])
    keep = keep[solid[keep]]
    if repeats := np.count_nonzero(solid) - len(keep):
        report(f"merged {repeats} repeated cell(s)")
    by_block = np.split(labels, np.cumsum([len(block.cells) for block in body])[:-1])
    regions = {
        name: np.flatnonzero(np.isin(labels[keep], members))
        for name, members in _by_name(body, by_block).items()
    }
    return listed.cells[keep], regions


def _boundaries(body: Block, lower: list[Block], report: Report) -> dict[str, Indices]:
    """The named facets. Lower cells that are no part of the body are strays."""
    local_facets = reference.entities(body.cell_type, body.dim - 1)
    width = len(local_facets[0])
    blocks = [b for b in lower if b.dim == body.dim - 1 and b.cells.shape[1] == width]
    others = [b for b in lower if not (b.dim == body.dim - 1 and b.cells.shape[1] == width)]
    in_body = np.zeros(max(b.cells.max() for b in [body, *lower]) + 1, dtype=bool)
    in_body[body.cells] = True
    strays = sum(np.count_nonzero(~in_body[block.cells].all(axis=1)) for block in others)
    named = {}
    if blocks:
        listed = np.concatenate([block.cells for block in blocks])
        facets = body.cells[:, local_facets].reshape(-1, width)
        found = reference.found_among(listed, facets[np.isin(facets[:, 0], listed)])
        strays += np.count_nonzero(~found)
        masks = np.split(found, np.cumsum([len(block.cells) for block in blocks])[:-1])
        named = _by_name(blocks, [b.cells[mask] for b, mask in zip(blocks, masks, strict=True)])
    if strays:
        report(
            f"dropped {strays} stray lower-dimensional cell(s), not part of the {body.dim}D mesh"
        )
    return {
        name: np.unique(np.sort(rows, axis=1), axis=0) for name, rows in named.items() if len(rows)
    }


def _coincident(points: Floats) -> int:
    rounded = np.rint((points - points[0]) / (1e-9 * np.ptp(points, axis=0).max()))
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
