"""Elimination with a bound on the work, which SymPy's own Gröbner bases lack.

The bound counts operations rather than seconds, so every rank and machine decides alike.
"""

from collections.abc import Iterable
from itertools import count
from math import lcm

from sympy.polys.rings import PolyElement


class TooMuchWork(Exception):
    """The exact method has used up its budget."""


class Budget:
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


def groebner_basis(polynomials: Iterable[PolyElement], budget: Budget) -> list[PolyElement]:
    """A monic Gröbner basis, by Buchberger's algorithm with both of his criteria."""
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

    It is the first linear dependence among that variable's powers, modulo the basis.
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
