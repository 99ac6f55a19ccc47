"""The real roots of a polynomial with integer coefficients, none missed and none doubled."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm

from sympy import ZZ
from sympy.polys.densetools import dup_diff
from sympy.polys.rootisolation import dup_isolate_real_roots_sqf
from sympy.polys.sqfreetools import dup_sqf_part


def positive_roots(coefficients: Sequence[int], bits: int) -> list[Fraction]:
    """The distinct positive roots, ascending, to `bits` bits. The highest power comes first."""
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
