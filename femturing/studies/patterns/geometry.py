"""Lengths, angles and the Laplacian within linear simplices, flat or not."""

import math
from collections.abc import Iterator

import numpy as np
import scipy  # which loads its parts on first use
from numpy.typing import NDArray
from scipy import sparse

from femturing.core.arrays import Floats, LinearSubmesh
from femturing.core.errors import InputError

type Indices = NDArray[np.integer]

CHUNK = 1 << 18  # cells at a time, to bound the memory


class Geometry:
    """A submesh with its periodic sides joined. A field has a value for each point in `kept`."""

    def __init__(self, submesh: LinearSubmesh, periodic: str = "") -> None:
        self.dim = submesh.dim
        self._submesh = submesh
        self.kept, nodes = np.unique(_originals(submesh, periodic), return_inverse=True)
        self.cells = nodes.astype(np.int32)[submesh.simplices]
        size = len(self.kept)
        self.volumes = np.empty(len(self.cells))
        self.stiffness = sparse.csr_array((size, size))
        first, second = np.triu_indices(self.dim + 1, 1)
        moments = np.zeros(2)
        for rows in self._chunks():
            self.volumes[rows], products = self.gradient_products(rows)
            cells, corners = self.cells[rows], submesh.points[submesh.simplices[rows]]
            weights = products[:, first, second] * self.volumes[rows, None]
            places = (cells[:, first].ravel(), cells[:, second].ravel())
            self.stiffness += sparse.csr_array((weights.ravel(), places), shape=(size, size))
            edges = corners[:, first] - corners[:, second]
            squares = np.einsum("cex,cex->ce", edges, edges)
            moments += np.vdot(weights, squares), np.vdot(weights * squares, squares)
        self.stiffness += self.stiffness.T
        self.stiffness -= sparse.diags_array(self.stiffness.sum(axis=1))
        shares = np.repeat(self.volumes / (self.dim + 1), self.dim + 1)
        self.masses = np.bincount(self.cells.ravel(), shares, size)
        self.spacing = math.sqrt(max(3 / (self.dim + 2) * moments[1] / moments[0], 0))
        """The step of the 1D grid whose Laplacian errs as this one does, over all directions."""

    def gradient_products(self, rows: slice | Indices) -> tuple[Floats, Floats]:
        """These cells' volumes, and the dot products of their hat functions' gradients."""
        corners = self._submesh.points[self._submesh.simplices[rows]]
        edges = corners[:, 1:] - corners[:, :1]
        metric = np.einsum("cix,cjx->cij", edges, edges)
        hats = np.vstack([-np.ones(self.dim), np.eye(self.dim)])
        determinants, inverses = _inverted(metric)
        products = inverses.reshape(len(metric), self.dim**2) @ np.kron(hats, hats).T
        volumes = np.sqrt(determinants) / math.factorial(self.dim)
        return volumes, products.reshape(len(metric), self.dim + 1, self.dim + 1)

    def variation(self, field: Floats) -> float:
        """The integral of the gradient's length, which blurring a front does not change."""
        total = 0.0
        for rows in self._chunks():
            volumes, products = self.gradient_products(rows)
            total += float(volumes @ slopes(products, field[self.cells[rows]]))
        return total

    @np.errstate(all="ignore")
    def phase_step(self, field: Floats) -> float:
        """The spacing times the field's root mean square wavenumber. NaN if it has none."""
        field = field - np.average(field, weights=self.masses)
        energy = abs(field @ (self.stiffness @ field)) / (self.masses @ field**2)
        return float(self.spacing * np.sqrt(energy))

    def without_means(self, field: Floats) -> Floats:
        """The field less its mean on each connected piece of the domain."""
        _, pieces = sparse.csgraph.connected_components(self.stiffness, directed=False)
        means = np.bincount(pieces, self.masses * field) / np.bincount(pieces, self.masses)
        return np.asarray(field - means[pieces])

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, start + CHUNK) for start in range(0, len(self.cells), CHUNK))


def slopes(products: Floats, values: Floats) -> Floats:
    """The gradient's length in each cell, from the values at its corners."""
    values = values - values[:, :1]
    return np.asarray(np.sqrt(np.einsum("ci,cij,cj->c", values, products, values).clip(0)))


def _inverted(metric: Floats) -> tuple[Floats, Floats]:
    """Determinants and inverses of symmetric matrices; a collapsed cell gets zeros."""
    if metric.shape[1] == 1:
        cofactors = np.ones_like(metric)
    elif metric.shape[1] == 2:
        cofactors = metric[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactors = np.cross(metric[:, [1, 2, 0]], metric[:, [2, 0, 1]])
    determinants = np.einsum("ci,ci->c", metric[:, 0], cofactors[:, 0]).clip(0)
    return determinants, cofactors / np.where(determinants > 0, determinants, np.inf)[:, None, None]


def _originals(submesh: LinearSubmesh, periodic: str) -> Indices:
    """For each point, itself, or the one on the low sides that it repeats."""
    points = submesh.points
    originals = np.arange(len(points))
    if not periodic:
        return originals
    low, high = points.min(axis=0), points.max(axis=0)
    tolerance = 1e-4 * (high - low).max() / len(points) ** (1 / submesh.dim)
    joined = np.array([axis in periodic for axis in "xyz"])
    on_low, on_high = (joined & (np.abs(points - side) <= tolerance) for side in (low, high))
    copies = on_high.any(axis=1)
    sources = np.flatnonzero(on_low.any(axis=1) & ~copies)
    gaps, nearest = scipy.spatial.KDTree(points[sources]).query(
        np.where(on_high, low, points)[copies]
    )
    if (gaps > 2 * tolerance).any():
        raise InputError(
            f"The mesh cannot be periodic in {' and '.join(periodic)}: that needs flat opposite "
            "sides with the same nodes."
        )
    originals[copies] = sources[nearest]
    return originals
