"""Lengths, angles and the Laplacian on linear simplices, and a field's power spectrum."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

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

    def without_means(self, field: Floats) -> Floats:
        """The field less its mean on each connected piece of the domain."""
        _, pieces = connected_components(self.stiffness, directed=False)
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
    gaps, nearest = KDTree(points[sources]).query(np.where(on_high, low, points)[copies])
    if (gaps > 2 * tolerance).any():
        raise InputError(
            f"The mesh cannot be periodic in {' and '.join(periodic)}: that needs flat opposite "
            "sides with the same nodes."
        )
    originals[copies] = sources[nearest]
    return originals


FIRST_STEPS = 64
MOST_STEPS = 2000
SOLVES = 40  # steps with the inverse, which need not grow with the mesh
STEPS_PER_RATIO = 16  # of the mesh's highest wavenumber to the dominant one
PEAK_WIDTH = 0.1  # in the logarithm of the wavenumber
HARMONIC_REACH = 3.3  # how far below a harmonic the next peak may lie
HARMONIC_POWER = 0.3  # and how much of the harmonic's power it must have
TREND_POWER = 0.1  # of the whole: less is not worth removing


class Power:
    """The power of a field with no mean over the Laplacian's wavenumbers. `peak` is the dominant.

    Lanczos' recurrence, started from the field, gives Gauss's quadrature rule for that
    distribution. No eigenfunction is computed.
    """

    def __init__(self, geometry: Geometry, field: Floats) -> None:
        self._geometry, self._field = geometry, field
        self._roots = np.sqrt(geometry.masses)
        scaling = sparse.diags_array(1 / self._roots)
        laplacian = (scaling @ geometry.stiffness @ scaling).tocsr()
        highest = math.sqrt(abs(laplacian).sum(axis=1).max())
        # Beyond this, factorising is cheaper. In 3D it never is.
        affordable = {1: 200, 2: 100 + 1.5 * math.sqrt(len(field)), 3: math.inf}[geometry.dim]

        self._start(lambda vector: laplacian @ vector, lambda values: values)
        steps = FIRST_STEPS
        while True:
            self._extend(steps)
            needed = STEPS_PER_RATIO * highest / self.peak
            if steps >= min(needed, MOST_STEPS):
                return
            if needed > affordable:
                break
            steps = min(math.ceil(1.2 * needed), MOST_STEPS)

        shift = self.peak**2 / 4
        shifted = (laplacian / shift + sparse.eye_array(len(field))).tocsc()
        factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        self._start(factors.solve, lambda values: shift * (1 / values.clip(1e-12) - 1))
        self._extend(SOLVES)

    @property
    def wavelength(self) -> float:
        """Corrected for the mesh, on which a wave seems longer than it is."""
        half_phase = min(self.peak * self._geometry.spacing / 2, 1.0)
        return 2 * math.pi / self.peak * float(np.sinc(math.asin(half_phase) / math.pi))

    def without_trend(self) -> Floats:
        """The field less what varies far more slowly than the pattern, as a habitat may."""
        passed = np.exp(-((2.5 * self._wavenumbers / self.peak) ** 4))
        if self._vectors[0] ** 2 @ passed**2 < TREND_POWER:
            return self._field
        start = self._roots * self._field
        weights = self._vectors @ (passed * self._vectors[0]) * np.linalg.norm(start)
        trend = np.zeros_like(start)
        for weight, (vector, _, _) in zip(weights, _lanczos(self._apply, start), strict=False):
            trend += weight * vector
        return self._field - trend / self._roots

    def _start(
        self, apply: Callable[[Floats], Floats], squares: Callable[[Floats], Floats]
    ) -> None:
        """Work with this operator, whose eigenvalues `squares` turns into the Laplacian's."""
        self._apply, self._squares = apply, squares
        self._recurrence = _lanczos(apply, self._roots * self._field)
        self._entries: list[tuple[float, float]] = []

    def _extend(self, steps: int) -> None:
        more = islice(self._recurrence, steps - len(self._entries))
        self._entries += [(diagonal, beside) for _, diagonal, beside in more]
        diagonal, beside = np.array(self._entries).T
        values, self._vectors = eigh_tridiagonal(diagonal, beside[:-1])
        self._wavenumbers = np.sqrt(self._squares(values).clip(0))
        self.peak = _fundamental(self._wavenumbers, self._vectors[0] ** 2)


def _lanczos(
    apply: Callable[[Floats], Floats], start: Floats
) -> Iterator[tuple[Floats, float, float]]:
    """Each basis vector, with its entries in the tridiagonal matrix."""
    vector, former, beside = start / np.linalg.norm(start), np.zeros_like(start), 0.0
    while True:
        following = apply(vector)
        following -= beside * former
        diagonal = _dot(following, vector)
        following -= diagonal * vector
        beside = math.sqrt(_dot(following, following))
        yield vector, diagonal, beside
        if beside <= 1e-12 * abs(diagonal):
            return
        following /= beside
        vector, former = following, vector


def _dot(first: Floats, second: Floats) -> float:
    # Not BLAS: on a busy machine, waking its threads costs far more than the product.
    return float(np.einsum("i,i", first, second))


def _fundamental(wavenumbers: Floats, powers: Floats) -> float:
    """The peak of the power that is neither a slow trend nor a harmonic."""
    present = (wavenumbers > 0) & (powers > 1e-12)
    logs, powers = np.log(wavenumbers[present]), powers[present]

    def near(centres: Floats) -> Floats:
        return np.asarray(powers * np.exp(-0.5 * ((centres[:, None] - logs) / PEAK_WIDTH) ** 2))

    grid = np.arange(logs.min() - PEAK_WIDTH, logs.max() + PEAK_WIDTH, PEAK_WIDTH / 4)
    density = near(grid).sum(axis=1)
    tops = 1 + np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
    places, heights = grid[tops], density[tops]
    # Weighting by the wavenumber passes over a trend. It may land on a harmonic, so climb down.
    best = int(np.argmax(heights * np.exp(places)))
    for lower in reversed(range(best)):
        within_reach = places[best] - places[lower] <= math.log(HARMONIC_REACH)
        harmonic = places[best] - places[lower] >= math.log(1.3)
        if within_reach and heights[lower] >= (HARMONIC_POWER if harmonic else 1) * heights[best]:
            best = lower
    centre = places[best : best + 1]
    for _ in range(20):
        centre = np.average(logs, weights=near(centre)[0], keepdims=True)
    return math.exp(centre[0])
