"""Exact algebra on polynomials: real roots, none missed or doubled, and Gröbner bases.

The bases are computed here because SymPy's own have no bound on their work.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import count
from math import lcm

from sympy import ZZ
from sympy.polys.densetools import dup_diff
from sympy.polys.rings import PolyElement
from sympy.polys.rootisolation import dup_isolate_real_roots_sqf
from sympy.polys.sqfreetools import dup_sqf_part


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


class Budget:
    """Counts operations rather than seconds, so that every rank and machine decides alike."""

    def __init__(self, operations: float) -> None:
        self.left = operations

    def spend(self, operations: float) -> None:
        self.left -= operations
        if self.left < 0:
            raise TooMuchWork

    def spend_on_product(self, first: PolyElement, second: PolyElement) -> None:
        """Arithmetic on fractions slows with the square of their length."""
        words = (_bits(first) + _bits(second)) / 500
        self.spend(len(first) * len(second) * (1 + words + words**2 / 4))


class TooMuchWork(Exception):
    """The exact method has used up its budget."""


def groebner_basis(polynomials: Iterable[PolyElement], budget: Budget) -> list[PolyElement]:
    """A monic Gröbner basis, by Buchberger's algorithm with both of his criteria.

    See Cox, Little and O'Shea, Ideals, Varieties, and Algorithms, chapter 2.
    """
    basis: list[PolyElement] = []
    leads: list[tuple[int, ...]] = []
    pairs: dict[tuple[int, int], tuple[int, ...]] = {}
    waiting = list(polynomials)
    ring = waiting[0].ring
    while waiting or pairs:
        if waiting:
            candidate = waiting.pop()
        else:
            budget.spend((len(pairs) + len(basis)) / 4)
            i, j = min(pairs, key=lambda pair: ring.order(pairs[pair]))
            common = pairs.pop((i, j))
            if common == ring.monomial_mul(leads[i], leads[j]) or any(
                k not in (i, j)
                and ring.monomial_div(common, lead) is not None
                and (min(i, k), max(i, k)) not in pairs
                and (min(j, k), max(j, k)) not in pairs
                for k, lead in enumerate(leads)
            ):
                continue
            left, right = (basis[k].mul_monom(ring.monomial_div(common, leads[k])) for k in (i, j))
            candidate = left - right
        if remainder := _remainder(candidate, basis, budget):
            if remainder.is_ground:
                return [ring.one]
            lead = remainder.LM
            pairs |= {(k, len(basis)): ring.monomial_lcm(m, lead) for k, m in enumerate(leads)}
            basis.append(remainder.monic())
            leads.append(lead)
    return basis


def has_finitely_many_roots(basis: list[PolyElement]) -> bool:
    leads = [polynomial.LM for polynomial in basis]
    return all(any(lead[i] == sum(lead) for lead in leads) for i in range(len(leads[0])))


def eliminant(basis: list[PolyElement], index: int, budget: Budget) -> list[int]:
    """The coefficients of the polynomial whose roots are one coordinate of the system's roots.

    It is the first linear dependence among that variable's powers, modulo the basis, as in the
    FGLM algorithm (Faugère, Gianni, Lazard and Mora 1993).
    """
    ring = basis[0].ring
    variable = ring.gens[index]
    rows: list[tuple[tuple[int, ...], PolyElement, PolyElement]] = []
    row, combination = _remainder(ring.one, basis, budget), ring.one
    for degree in count():
        for pivot, earlier, earlier_combination in rows:
            if factor := row.get(pivot):
                budget.spend_on_product(ring(factor), earlier)
                budget.spend_on_product(ring(factor), earlier_combination)
                row -= earlier * factor
                combination -= earlier_combination * factor
        if not row:
            values = [combination.coeff(variable**power) for power in range(degree, -1, -1)]
            scale = lcm(*(value.denominator for value in values))
            budget.spend(degree**2 * _bits(combination) / 50)  # for isolating its roots
            return [int(value.numerator * (scale // value.denominator)) for value in values]
        row, combination = row.monic(), combination.quo_ground(row.LC)
        rows.append((row.LM, row, combination))
        row, combination = _remainder(row * variable, basis, budget), combination * variable
    raise AssertionError("unreachable")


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


def _remainder(polynomial: PolyElement, basis: list[PolyElement], budget: Budget) -> PolyElement:
    ring = polynomial.ring
    divisors = sorted(((g.LM, g) for g in basis), key=lambda divisor: len(divisor[1]))
    budget.spend(sum(map(len, basis)) / 8)
    rest, remainder = polynomial.copy(), {}
    while rest:
        budget.spend((len(rest) + len(basis)) / 8)
        monomial = rest.leading_expv()
        for lead, divisor in divisors:
            if (shift := ring.monomial_div(monomial, lead)) is not None:
                budget.spend_on_product(ring(rest[monomial]), divisor)
                rest = rest - divisor.mul_term((shift, rest[monomial]))
                break
        else:
            remainder[monomial] = rest.pop(monomial)
    return ring.from_dict(remainder)


def _bits(polynomial: PolyElement) -> int:
    sizes = (max(c.numerator.bit_length(), c.denominator.bit_length()) for c in polynomial.values())
    return max(sizes, default=0)
