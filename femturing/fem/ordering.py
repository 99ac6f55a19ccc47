"""An order of each rank's nodes in which the stiffness is quick to multiply with: see slices.py."""

import math

import numpy as np
from dolfinx import common, fem, la
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.periodic import GHOST_TAG, renumbered

WINDOW = 256  # nodes, which are near each other in DOLFINx's order
GRID_FILL = 0.25  # the least share of a grid's points that must be nodes


def quick_order(space: fem.FunctionSpace, degree: int, points: Floats) -> NDArray[np.intp]:
    """Of the owned nodes, which lie at `points`.

    On a grid, x runs fastest, so that consecutive nodes have consecutive neighbours. Elsewhere,
    DOLFINx's order goes cell by cell, which suits high degrees, where a cell's nodes have the same
    neighbours. At low degrees, nearby nodes that lie in equally many cells go together, as their
    rows are equally long.
    """
    count = len(points)
    if count == 0:
        return np.arange(0)
    rounding = 1e-9 * np.ptp(points, axis=0).max()
    lines = [np.unique(x) for x in points.T]
    lines = [x[np.diff(x, prepend=-np.inf) > rounding] for x in lines]
    sizes = [len(x) for x in lines]
    if sum(size > 1 for size in sizes) == space.mesh.topology.dim and (
        GRID_FILL * math.prod(sizes) <= count
    ):
        places = [np.searchsorted(x, y, "right") - 1 for x, y in zip(lines, points.T, strict=True)]
        return np.argsort(np.ravel_multi_index(places[::-1], sizes[::-1]), kind="stable")
    if degree > 2:
        return np.arange(count)
    cells = np.bincount(space.dofmap.list.ravel(), minlength=count)[:count]
    return np.lexsort([cells, np.arange(count) // WINDOW])


def reordered(space: fem.FunctionSpace, order: NDArray[np.intp]) -> fem.FunctionSpace:
    """The same space with its owned nodes in this order. Collective."""
    old, count = space.dofmap.index_map, len(order)
    places = np.arange(count + old.num_ghosts, dtype=np.int32)
    places[order] = np.arange(count)
    numbers = la.vector(old, dtype=np.int64)
    numbers.array[:count] = places[:count].astype(np.int64) + old.local_range[0]
    numbers.scatter_forward()
    index_map = common.IndexMap(
        space.mesh.comm, count, numbers.array[count:], old.owners, GHOST_TAG
    )
    return renumbered(space, index_map, places[space.dofmap.list])
