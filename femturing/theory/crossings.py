"""Exact real roots of polynomials, and so the k² at which J - k² D can change its stability."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm

import numpy as np
from sympy import ZZ, Dummy
from sympy.polys.densetools import dup_diff
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rootisolation import dup_isolate_real_roots_sqf
from sympy.polys.sqfreetools import dup_sqf_part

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
