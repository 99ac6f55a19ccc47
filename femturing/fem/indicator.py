"""How well a space resolves a field, judged from the field alone.

At degree 1 the discrete Laplacian gives the curvature that the cells cannot follow. At higher
degrees, the Legendre coefficients within the cells are extrapolated to the first degree that the
element lacks (Mavriplis 1994).
"""

import math
from dataclasses import dataclass
from itertools import combinations

import basix
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.cells import cell_coordinates, nodal_volumes
from femturing.fem.laplacian import stiffness_matrix
from femturing.fem.space import Space

# A chord misses a parabola u by h² u''/√120 in the mean square, and the three-point Laplacian of
# a wave errs by (k h)²/12.
CHORD_ERROR, LAPLACIAN_ERROR = 1 / math.sqrt(120), 1 / 12
# The coefficients of a front decay more slowly as the degree rises.
SLOWING_DECAY = 2.0
# At degree 2 there is one ratio to go by, and the slope of a front makes it too small.
SINGLE_RATIO = 2.0
# The error of a wave's eigenvalue over the squared error of its gradient, at degrees 2 to 6.
SUPERCONVERGENCE = 0.2


@dataclass(frozen=True)
class SpatialError:
    """Estimates, with one value for each column of a field."""

    interpolation: Floats
    """The root mean square of the part that the space cannot represent, in the field's units."""
    dispersion: Floats
    """The relative error of the discrete Laplacian on the field."""


class Indicator:
    """Building, calling and closing one are collective.

    `kinks` marks the owned nodes at which a gradient may jump, as on a boundary with an inflow.
    `barriers` marks the cells in which nothing moves, and across which a field may jump.
    """

    def __init__(
        self,
        space: Space,
        kinks: NDArray[np.bool_] | None = None,
        barriers: NDArray[np.bool_] | None = None,
    ) -> None:
        self._space = space
        shares = nodal_volumes(space)
        self._measure = space.comm.allreduce(shares.sum())
        self._stiffness = None
        if space.degree > 1:
            self._volumes = shares.sum(axis=1) * (1 if barriers is None else ~barriers)
            self._to_modes, self._by_degree = _legendre_transform(space)
            return
        masses = space.sum_over_cells(shares)
        self._h2 = space.sum_over_cells(shares * cell_sizes(space)[:, None] ** 2) / masses
        self._weights = self._h2 / masses * (1 if kinks is None else ~kinks)
        self._stiffness = stiffness_matrix(
            space, None if barriers is None else np.where(barriers, 0.0, 1.0)
        )
        self._x, self._y = self._stiffness.createVecs()

    def __call__(self, values: Floats) -> SpatialError:
        """`values` has a row for each owned node."""
        with np.errstate(all="ignore"):
            squares, dispersion = (
                self._from_modes(values)
                if self._stiffness is None
                else self._from_laplacian(values)
            )
            return SpatialError(
                np.sqrt(squares / self._measure), np.nan_to_num(dispersion).clip(0, 1)
            )

    def close(self) -> None:
        if self._stiffness is not None:
            for item in (self._stiffness, self._x, self._y):
                item.destroy()

    def _from_laplacian(self, values: Floats) -> tuple[Floats, Floats]:
        assert self._stiffness is not None
        sums = np.empty((3, values.shape[1]))
        for index, column in enumerate(values.T):
            self._x.array[:] = column
            self._x.shift(-self._x.sum() / self._x.getSize())  # or the mean's rounding would count
            self._stiffness.mult(self._x, self._y)
            image = self._y.array_r
            curvature = self._weights * image * image
            sums[:, index] = curvature @ self._h2, curvature.sum(), self._x.array_r @ image
            del image
        self._space.comm.Allreduce(MPI.IN_PLACE, sums)
        return CHORD_ERROR**2 * sums[0], LAPLACIAN_ERROR * sums[1] / sums[2]

    def _from_modes(self, values: Floats) -> tuple[Floats, Floats]:
        space = self._space
        energies = np.empty((space.degree, values.shape[1]))
        for index, column in enumerate(space.with_ghosts(values).T):
            modes = column[space.cell_nodes] @ self._to_modes
            energies[:, index] = self._volumes @ (modes * modes) @ self._by_degree
        space.comm.Allreduce(MPI.IN_PLACE, energies)
        missing = energies[-1] * np.minimum(energies[-1] / energies[-2], 1)
        if space.degree > 2:
            # A field that is even or odd in each cell has every other degree only.
            two_apart = (energies[2:] / energies[:-2])[-2:].max(axis=0)
            missing = np.fmax(missing, energies[-2] * np.minimum(two_apart, 1))
        else:
            missing *= SINGLE_RATIO
        missing = np.nan_to_num(missing)
        # The squared slope of what interpolation makes of each normalised Legendre polynomial.
        slopes = 4 * np.arange(1, space.degree + 2) ** 2 - 1
        dispersion = SUPERCONVERGENCE * slopes[-1] * missing / (slopes[:-1] @ energies)
        return SLOWING_DECAY**2 * missing, dispersion


def cell_sizes(space: Space) -> Floats:
    """The side of a regular cell or of a split square or cube; more for a stretched cell."""
    mesh = space.domain.mesh
    corners = cell_coordinates(space, slice(None))[:, : mesh.ufl_cell().num_vertices]
    pairs = combinations(corners.transpose(1, 0, 2), 2)
    squares = np.array([np.einsum("cx,cx->c", a - b, a - b) for a, b in pairs])
    return np.sqrt(np.maximum(squares.min(axis=0), squares.max(axis=0) / space.domain.dim))


def _legendre_transform(space: Space) -> tuple[Floats, Floats]:
    """From a cell's nodal values to its orthonormal modes, and from those to degrees 1, 2, ..."""
    element = space.element
    cell, degree, dim = basix.CellType[element.cell], element.degree, space.domain.dim
    points, weights = basix.make_quadrature(cell, 2 * element.basix().embedded_superdegree)
    modes = np.asarray(
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    )
    if len(modes) == (degree + 1) ** dim:
        degrees = np.indices((degree + 1,) * dim).reshape(dim, -1).max(axis=0)
    else:
        counts = [math.comb(each + dim - 1, dim - 1) for each in range(degree + 1)]
        degrees = np.repeat(np.arange(degree + 1), counts)
    transform = (modes * weights) @ element.tabulate(points)[0] / math.sqrt(np.sum(weights))
    return transform.T, (degrees[:, None] == np.arange(1, degree + 1)).astype(float)
