"""More weights on the stiffness's graph: for coefficients that vary in space, and for inflows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from sympy import Expr, S, Symbol

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.fem.cells import NEGLIGIBLE, cell_metrics
from femturing.fem.laplacian import EdgeStiffness, stiffness_matrix, sum_of_parts
from femturing.fem.space import Space

ROUNDING = 1e-12  # of the row's diagonal entry


@dataclass(frozen=True)
class Weights:
    """Minus the entries of this rank's rows of a matrix, without its diagonal."""

    places: NDArray[np.int64]
    """The local row times the number of columns, plus the global column."""
    values: Floats
    positive: bool
    """Whether the coefficient in the matrix is nowhere negative."""

    @classmethod
    def taken_from(cls, matrix: PETSc.Mat, positive: bool) -> "Weights":
        """It destroys the matrix. Collective."""
        starts, columns, values = matrix.getValuesCSR()
        first, size = matrix.getOwnershipRange()[0], matrix.getSize()[1]
        matrix.destroy()
        rows = np.repeat(np.arange(len(starts) - 1, dtype=np.int64), np.diff(starts))
        off = columns != rows + first
        diagonal = np.bincount(rows, np.abs(values) * ~off, len(starts) - 1)
        kept = off & (np.abs(values) > ROUNDING * diagonal[rows])
        return cls(rows[kept] * size + columns[kept], -values[kept], positive)


def stiffness_weights(space: Space, coefficient: Floats) -> Weights:
    """For a row per cell, of one value or of those at the stiffness's quadrature. Collective."""
    if space.comm.allreduce(int((~np.isfinite(coefficient)).sum())):
        raise InputError("A diffusion coefficient is not finite in part of the domain.")
    if coefficient.shape[1] == 1:
        matrix = stiffness_matrix(space, coefficient[:, 0])
    else:
        matrix = sum_of_parts(space, _pointwise_stiffness(space, coefficient).tocoo())
    return Weights.taken_from(matrix, not space.comm.allreduce(int((coefficient < 0).sum())))


def _pointwise_stiffness(space: Space, coefficient: Floats) -> sparse.csr_array:
    """This rank's part, as GᵀCG, where G takes nodal values to gradients at the quadrature."""
    element, size = space.element, space.local_size
    points, weights = element.quadrature(element.stiffness_rule())
    tables = element.tabulate(points)[1:]
    tables[np.abs(tables) < NEGLIGIBLE * np.abs(tables).max()] = 0
    total = sparse.csr_array((size, size))
    for cells, inverses, sizes in cell_metrics(space, points, width=int((tables != 0).sum())):
        nodes = space.cell_nodes[cells]
        spread = sparse.eye_array(size, format="csr")[nodes.ravel()]
        slopes = [sparse.kron(sparse.eye_array(len(nodes)), t, "csr") @ spread for t in tables]
        largest = np.abs(inverses).max(axis=(0, 1))
        for a, b in product(range(len(tables)), repeat=2):
            if (np.abs(inverses[a, b]) > NEGLIGIBLE * largest).any():
                scales = inverses[a, b] * sizes * weights * coefficient[cells]
                total += slopes[a].T @ sparse.diags_array(scales.ravel()) @ slopes[b]
    return total


class WeightedEdges(EdgeStiffness):
    """The graph of the edges that have a weight in the plain stiffness, or in one of some more."""

    def __init__(self, space: Space, more: Mapping[Symbol, Weights]) -> None:
        super().__init__(space)
        self._weights = {S.One: self.weights}
        self._positive = {S.One, *(name for name, each in more.items() if each.positive)}
        if more:
            self._join(more, space.unknowns)
        own = any((self._weights[name] < 0).any() for name in self._positive)
        self.obtuse = space.comm.allreduce(int(own)) > 0
        """Whether a positive coefficient gives some edge a negative weight, on any rank."""

    def weights_of(self, factors: Sequence[Expr]) -> Floats:
        """A row for each edge, and a column for each factor."""
        if len(factors) == 1:
            return self._weights[factors[0]][:, None]
        return np.column_stack([self._weights[each] for each in factors])

    def positive_sums(self, factors: Sequence[Expr]) -> Floats:
        """For the smoother, each node's sums of those over the edges that are not obtuse."""
        rows, sums = self.rows(), []
        for each in factors:
            weights = self._weights[each]
            acute = (weights if each in self._positive else self.weights) > 0
            sums.append(np.bincount(rows, weights * acute, self.count))
        return np.column_stack(sums).astype(float)

    def _join(self, more: Mapping[Symbol, Weights], size: int) -> None:
        """Two cells' shares of a plain weight may cancel, so there can be new edges."""
        numbers = np.append(np.arange(self.count) + self.first, self.ghosts)
        places = self.rows().astype(np.int64) * size + numbers[self.neighbours]
        every = {S.One: Weights(places, self.weights, True), **more}
        places = np.unique(np.concatenate([each.places for each in every.values()]))
        for name, each in every.items():
            self._weights[name] = np.zeros(len(places))
            self._weights[name][np.searchsorted(places, each.places)] = each.values
        self.weights = self._weights[S.One]
        rows, columns = np.divmod(places, size)
        np.cumsum(np.bincount(rows, minlength=self.count), out=self.starts[1:])
        foreign = (columns < self.first) | (columns >= self.first + self.count)
        self.ghosts, among = np.unique(columns[foreign].astype(PETSc.IntType), return_inverse=True)
        self.neighbours = (columns - self.first).astype(np.int32)
        self.neighbours[foreign] = self.count + among
