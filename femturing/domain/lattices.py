"""Intervals, rectangles and boxes of uniform simplices."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from femturing.domain.cells import SIMPLICES, Indices
from femturing.domain.mesh_data import MeshData
from femturing.domain.sizing import CELLS_ACROSS, Sizing, require_room

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def lattice(lengths: Sequence[float], sizing: Sizing) -> MeshData:
    """A box with a corner at the origin. Points are numbered with x running fastest."""
    dim = len(lengths)
    size = sizing.choose(
        coarsest=max(lengths) / 10, fallback=math.prod(lengths) ** (1 / dim) / CELLS_ACROSS[dim]
    )
    steps = [max(1.0, length / size) for length in lengths]
    require_room(math.factorial(dim) * math.prod(steps), size)
    axes = [np.linspace(0, length, round(n) + 1) for length, n in zip(lengths, steps, strict=True)]
    coordinates = np.meshgrid(*axes, indexing="ij")
    points = np.column_stack([values.ravel(order="F") for values in coordinates])
    numbers = np.arange(len(points)).reshape(coordinates[0].shape, order="F")
    boundaries = {
        name: _kuhn_simplices(np.take(numbers, end, axis=axis))
        for axis in range(dim)
        for name, end in zip(_SIDES[axis], (0, -1), strict=True)
    }
    return MeshData(points, _kuhn_simplices(numbers), SIMPLICES[dim], boundaries=boundaries)


def _kuhn_simplices(numbers: Indices) -> Indices:
    """Split each cube of an array of point numbers along the paths between two far corners.

    Diagonal edges then carry no stiffness, which leaves the 5-point or 7-point stencil.
    """
    dim = numbers.ndim
    vertices = []
    for path in itertools.permutations(range(dim)):
        for taken in range(dim + 1):
            window = (slice(1, None) if axis in path[:taken] else slice(-1) for axis in range(dim))
            vertices.append(np.ravel(numbers[tuple(window)], order="F"))
    return np.column_stack(vertices).reshape(-1, dim + 1)
