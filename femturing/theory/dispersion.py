"""How fast each wavenumber grows about a uniform state: the eigenvalues of J - k² D.

See Turing (1952), and Murray (2003), Mathematical Biology II, chapter 2. The edges of the unstable
bands are roots of polynomials, so no band is too narrow to be found.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from math import inf, lcm, pi, sqrt
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sympy import ZZ, Dummy
from sympy.polys.densetools import dup_diff
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rootisolation import dup_isolate_real_roots_sqf
from sympy.polys.sqfreetools import dup_sqf_part

from femturing.core.errors import InputError

BITS = 56  # of a root: a few more than a float holds
LARGEST = 1e150  # so that the product of two roots is a float

_POLYNOMIALS = ZZ[Dummy("k2")]


def crossings(jacobian: np.ndarray, transport: np.ndarray) -> list[float]:
    """The positive roots, ascending, of two polynomials built in exact arithmetic.

    The determinant vanishes with a real eigenvalue. The last but one Hurwitz determinant
    vanishes when two eigenvalues sum to zero, as a pair on the imaginary axis does (Orlando 1911).
    """
    n, zero = len(jacobian), _POLYNOMIALS.zero
    entries = [Fraction(value) for value in (*jacobian.flat, *transport.flat)]
    scale = lcm(*(entry.denominator for entry in entries))
    j, d = np.array([int(entry * scale) for entry in entries], object).reshape(2, n, n)
    rows = [[j[r, c] - _POLYNOMIALS.gens[0] * d[r, c] for c in range(n)] for r in range(n)]
    coefficients = DomainMatrix(rows, (n, n), _POLYNOMIALS).charpoly()
    while not coefficients[-1]:  # an eigenvalue that is zero for every k²
        coefficients.pop()
    conditions = [coefficients[-1]]
    if (size := len(coefficients) - 2) > 0:
        a = dict(enumerate(coefficients))
        hurwitz = [[a.get(2 * c - r + 1, zero) for c in range(size)] for r in range(size)]
        conditions.append(DomainMatrix(hurwitz, (size, size), _POLYNOMIALS).det())
    roots = (root for p in conditions for root in positive_roots(p.to_dense(), BITS))
    return sorted({float(root) for root in roots if 1 / LARGEST < root < LARGEST})


def positive_roots(coefficients: Sequence[int], bits: int) -> list[Fraction]:
    """The distinct positive roots, ascending, to `bits` bits. The highest power comes first.

    SymPy isolates them by continued fractions, and bisection refines them.
    """
    powers = [index for index, value in enumerate(coefficients) if value]
    if len(powers) < 2:
        return []
    simple = dup_sqf_part([ZZ(c) for c in coefficients[powers[0] : powers[-1] + 1]], ZZ)
    if len(simple) == 2:
        root = Fraction(-int(simple[1]), int(simple[0]))
        return [root] if root > 0 else []
    brackets = dup_isolate_real_roots_sqf(simple, ZZ, inf=0, fast=True)
    return sorted(_bisect(simple, low, high, bits) for low, high in brackets)


def real_roots(coefficients: Sequence[int], bits: int, *, signed: bool) -> list[Fraction]:
    """The non-negative roots, and the negative ones too if `signed`."""
    roots = [Fraction(0)] * (coefficients[-1] == 0) + positive_roots(coefficients, bits)
    if signed:
        mirrored = [-c if index % 2 else c for index, c in enumerate(coefficients)]
        roots += [-root for root in positive_roots(mirrored, bits)]
    return sorted(roots)


def _bisect(polynomial: list[int], start: Fraction, end: Fraction, bits: int) -> Fraction:
    scale = lcm(start.denominator, end.denominator)
    low = int(start.numerator * (scale // start.denominator))
    high = int(end.numerator * (scale // end.denominator))
    # The bracket may start on the previous root; the slope then gives the sign just inside.
    first = _sign(polynomial, low, scale) or _sign(dup_diff(polynomial, 1, ZZ), low, scale)
    while (high - low) << bits > low:
        low, middle, high, scale = 2 * low, low + high, 2 * high, 2 * scale
        sign = _sign(polynomial, middle, scale)
        if sign == 0:
            return Fraction(middle, scale)
        low, high = (middle, high) if sign == first else (low, middle)
    return Fraction(low + high, 2 * scale)


def _sign(polynomial: list[int], numerator: int, denominator: int) -> int:
    value, power = 0, 1
    for coefficient in polynomial:
        value = value * numerator + coefficient * power
        power *= denominator
    return (value > 0) - (value < 0)


ROUNDING = 1e-14  # of an eigenvalue, relative to the matrix
FIRST_GRID, LATER_GRIDS = 129, 33  # points, in the search for a band's peak
LONGEST_WAVES, SHORTEST_WAVES = 1e-8, 1e6  # k² over its natural scale, where an open band is cut

Regime = Literal["stable", "turing", "hopf", "turing-hopf", "wave", "saddle", "unstable"]
Band = tuple[float, float]


@dataclass(frozen=True)
class Mode:
    """A Fourier mode; it evolves as exp((growth + i frequency) t)."""

    k2: float
    growth: float
    frequency: float

    @property
    def wavelength(self) -> float:
        return 2 * pi / sqrt(self.k2) if self.k2 else inf


class _Stretch(NamedTuple):
    low: float
    high: float
    unstable: int  # how many eigenvalues grow throughout


class Dispersion:
    """The dispersion relation of the kinetics' Jacobian J and the transport matrix D."""

    def __init__(self, jacobian: ArrayLike, transport: ArrayLike) -> None:
        self.jacobian = np.array(jacobian, dtype=float, ndmin=2)
        self.transport = np.array(transport, dtype=float, ndmin=2)
        if not self.jacobian.shape == self.transport.shape == (len(self.jacobian),) * 2:
            raise InputError("The Jacobian and the diffusion matrix must be square and alike.")
        if not (np.isfinite(self.jacobian).all() and np.isfinite(self.transport).all()):
            raise InputError("The Jacobian and the diffusion matrix must be finite.")

    def eigenvalues(self, k2: ArrayLike) -> np.ndarray:
        """The eigenvalues at each k² along a last axis, by descending real part."""
        return np.sort_complex(np.linalg.eigvals(self._matrix(k2)))[..., ::-1]

    def growth(self, k2: ArrayLike) -> np.ndarray:
        """The largest real part of an eigenvalue at each k²."""
        return np.linalg.eigvals(self._matrix(k2)).real.max(axis=-1)

    def mode(self, k2: float) -> Mode:
        """The fastest-growing mode at this k²."""
        leading = self.eigenvalues(k2)[0]
        return Mode(float(k2), float(leading.real), float(abs(leading.imag)))

    @cached_property
    def kinetic_regime(self) -> Regime:
        """The regime without diffusion. A neutral state counts as stable."""
        values, noise = self.eigenvalues(0.0), self._noise(0.0)
        growing = values[values.real > noise]
        if not growing.size:
            return "stable"
        if (growing.imag != 0).all():
            return "hopf"
        return "saddle" if (values.real < -noise).any() else "unstable"

    @cached_property
    def regime(self) -> Regime:
        if self.kinetic_regime == "stable" and self._peak is not None:
            return "wave" if self._peak[1].frequency > 0 else "turing"
        if self.kinetic_regime == "hopf" and any(s.unstable % 2 for s in self._stretches):
            return "turing-hopf"
        return self.kinetic_regime

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """Every interval of k² that grows, ascending. The last may end at infinity."""
        return _join([stretch for stretch in self._stretches if stretch.unstable])

    @property
    def band(self) -> Band | None:
        """The band that diffusion destabilises; among several, the one that grows fastest.

        Long waves that grow only because the kinetics are unstable are not such a band.
        """
        return None if self._peak is None else self._peak[0]

    @property
    def fastest(self) -> Mode | None:
        """The fastest mode of `band`. None too if ever shorter waves grow ever faster."""
        if self._peak is None:
            return None
        band, mode = self._peak
        return None if band[1] == inf and mode.k2 > self._search_range(band)[1] / 2 else mode

    @cached_property
    def _stretches(self) -> list[_Stretch]:
        # Below this k², diffusion is lost in the rounding of J, as when mass is conserved.
        edges = [
            k2 for k2 in crossings(self.jacobian, self.transport) if k2 > self._scale * ROUNDING
        ]
        stretches = []
        for low, high in pairwise([0.0, *edges, inf]):
            k2 = (2 * low or self._scale) if high == inf else (sqrt(low * high) or high / 2)
            unstable = int((self.eigenvalues(k2).real > self._noise(k2)).sum())
            stretches.append(_Stretch(low, high, unstable))
        return stretches

    @cached_property
    def _peak(self) -> tuple[Band, Mode] | None:
        bands = self.bands
        if self.kinetic_regime != "stable":
            # An odd count of growing eigenvalues has a real one: a stationary pattern.
            stationary = _join([stretch for stretch in self._stretches if stretch.unstable % 2])
            bands = tuple(b for b in stationary if b[0] > 0) or tuple(b for b in bands if b[0] > 0)
        peaks = [(band, self._maximise(band)) for band in bands]
        return max(peaks, key=lambda peak: peak[1].growth, default=None)

    def _maximise(self, band: Band) -> Mode:
        """By nested grids in log k², since the curve has corners where eigenvalues meet."""
        low, high = np.log(self._search_range(band))
        points = FIRST_GRID
        while high - low > 1e-8:  # nearer to the peak, growth is flat to rounding
            grid = np.linspace(low, high, points)
            best = int(np.argmax(self.growth(np.exp(grid))))
            low, high, points = grid[max(best - 1, 0)], grid[min(best + 1, points - 1)], LATER_GRIDS
        return self.mode(np.exp((low + high) / 2))

    def _search_range(self, band: Band) -> Band:
        low, high = band
        if high == inf:
            high = SHORTEST_WAVES * max(low, self._scale)
        return low or LONGEST_WAVES * min(high, self._scale), high

    @cached_property
    def _scale(self) -> float:
        """The k² at which the fastest diffusion matches the fastest reaction."""
        return (_size(self.jacobian) or 1) / (_size(self.transport) or 1)

    def _matrix(self, k2: ArrayLike) -> np.ndarray:
        return self.jacobian - np.asarray(k2, dtype=float)[..., None, None] * self.transport

    def _noise(self, k2: float) -> float:
        return ROUNDING * _size(self._matrix(k2))


def is_neutral(dispersion: Dispersion) -> bool:
    """Whether the leading eigenvalue of the kinetics lies on the imaginary axis."""
    values = dispersion.eigenvalues(0.0)
    return bool(abs(values[0].real) <= 1e-12 * np.abs(values).max())  # zero, but for rounding


def entry_sizes(matrices: np.ndarray) -> np.ndarray:
    """sqrt|a_ij a_ji|, which does not change with the units of a species."""
    roots = np.sqrt(np.abs(matrices))
    return roots * roots.swapaxes(-1, -2)


def _size(matrix: np.ndarray) -> float:
    return float(entry_sizes(matrix).max())


def _join(stretches: list[_Stretch]) -> tuple[Band, ...]:
    bands: list[Band] = []
    for low, high, _ in stretches:
        if bands and bands[-1][1] == low:
            low = bands.pop()[0]
        bands.append((low, high))
    return tuple(bands)
