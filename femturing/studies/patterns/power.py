"""A field's power over the Laplacian's wavenumbers: a Fourier spectrum for any mesh.

Lanczos' recurrence, started from the field, gives Gauss's quadrature rule for that distribution.
No eigenfunction is computed.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy  # which loads its parts on first use
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.studies.patterns.geometry import Geometry

FIRST_STEPS = 64
MOST_STEPS = 2000
SOLVES = 40  # steps with the inverse, which need not grow with the mesh
STEPS_PER_RATIO = 16  # of the mesh's highest wavenumber to the dominant one
PEAK_WIDTH = 0.1  # in the logarithm of the wavenumber
HARMONIC_REACH = 3.3  # how far below a harmonic the next peak may lie
HARMONIC_POWER = 0.3  # and how much of the harmonic's power it must have
TREND_POWER = 0.1  # of the whole: less is not worth removing


class Power:
    """`field` has no mean. `peak` is the dominant wavenumber of the discrete Laplacian."""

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
        factors = sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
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
        values, self._vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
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
