"""The values of k² at which an eigenvalue of J - k² D can cross the imaginary axis."""

from fractions import Fraction
from math import lcm

import numpy as np
from sympy import ZZ, Dummy
from sympy.polys.matrices import DomainMatrix

from femturing.theory.polynomials import positive_roots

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
