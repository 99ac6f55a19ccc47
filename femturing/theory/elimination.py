"""All isolated equilibria of rational kinetics, by exact elimination.

Each choice of one factor from every numerator gives a polynomial system. Its Gröbner basis gives a
polynomial in each species alone, whose real roots are combined and checked against the system.
The bases are computed here because SymPy's own have no bound on their work.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, partial, reduce
from itertools import count, product
from math import isfinite, lcm, prod
from operator import add, mul

import numpy as np
import sympy
from sympy.polys.fields import FracElement, FracField
from sympy.polys.rings import PolyElement, PolyRing

from femturing.model import NormalForm
from femturing.model.formula.evaluation import overflows
from femturing.theory.crossings import real_roots
from femturing.theory.kinetics import Kinetics

OPERATIONS = 300_000  # about a second
BITS = 192  # to which a root is refined

Root = tuple[Fraction, ...]


class _GiveUp(Exception):
    """The kinetics are not rational, or the budget is spent."""


class Budget:
    """Counts operations rather than seconds, so that every rank and machine decides alike."""

    def __init__(self, operations: float) -> None:
        self.left = operations

    def spend(self, operations: float) -> None:
        self.left -= operations
        if self.left < 0:
            raise _GiveUp

    def spend_on_product(self, first: PolyElement, second: PolyElement) -> None:
        """Arithmetic on fractions slows with the square of their length."""
        words = (_bits(first) + _bits(second)) / 500
        self.spend(len(first) * len(second) * (1 + words + words**2 / 4))


def exact_roots(kinetics: Kinetics) -> tuple[np.ndarray, bool]:
    """The roots that elimination finds, and whether they are certain to be all."""
    constants, signed = tuple(kinetics.constants.items()), tuple(kinetics.signed.tolist())
    roots, complete = _eliminate(kinetics.form, constants, signed, OPERATIONS)
    return np.array(roots).reshape(-1, len(signed)), complete


@lru_cache(maxsize=4)  # A run asks for its mesh size, its start and its resolution.
def _eliminate(
    form: NormalForm,
    constants: tuple[tuple[sympy.Symbol, float], ...],
    signed: tuple[bool, ...],
    operations: int,
) -> tuple[list[tuple[float, ...]], bool]:
    budget = Budget(operations)
    field = FracField(form.species, sympy.QQ, "grevlex")
    roots: set[tuple[float, ...]] = set()
    complete = True
    try:
        rates = [_fraction(rate, field, dict(constants), budget) for rate in form.sources]
        poles = [rate.denom for rate in rates]
        for system in product(*(_factors(rate.numer) for rate in rates)):
            budget.spend(10 * len(system))
            basis = _groebner_basis(system, budget)
            if basis and not _has_finitely_many_roots(basis):
                basis = _saturate(system, poles, signed, budget)
            if not basis or not _has_finitely_many_roots(basis):
                complete = False
                continue
            for root in _solve(basis, system, signed, budget):
                if not any(_vanishes(pole, root) for pole in poles):
                    roots.add(tuple(map(float, root)))
    except (_GiveUp, ZeroDivisionError, OverflowError):
        complete = False
    return sorted(roots), complete


def _fraction(
    expr: sympy.Expr, field: FracField, constants: Mapping[sympy.Symbol, float], budget: Budget
) -> FracElement:
    """The expression as a quotient of polynomials in lowest terms."""

    def number(constant: sympy.Expr) -> sympy.Rational:
        if not constant.free_symbols <= constants.keys() or overflows(constant, constants):
            raise _GiveUp
        # The shortest decimal is what the user typed, so a typed double root stays double.
        try:
            value = constants.get(constant)
            value = float(constant.evalf(20, subs=constants)) if value is None else value
        except TypeError:
            raise _GiveUp from None
        if not isfinite(value):
            raise _GiveUp
        return sympy.Rational(repr(float(value)))

    def combine(operation: Callable, first: FracElement, second: FracElement) -> FracElement:
        for left, right in product((first.numer, first.denom), (second.numer, second.denom)):
            budget.spend_on_product(left, right)
        # Cancelling evaluates the polynomials at integers whose length multiplies with each degree.
        degrees = (p.degrees() for f in (first, second) for p in (f.numer, f.denom) if p)
        if not (first.denom.is_ground and second.denom.is_ground):
            budget.spend(prod(1 + max(each) for each in zip(*degrees, strict=True)) ** 2 / 100)
        return operation(first, second)

    def convert(node: sympy.Expr) -> FracElement:
        if node in field.symbols:
            return field.gens[field.symbols.index(node)]
        if node.is_Rational:
            return field(node)
        if node.is_Add or node.is_Mul:
            terms = [convert(term) for term in node.args]
            return reduce(partial(combine, add if node.is_Add else mul), terms)
        if node.is_Pow and not node.exp.has(*field.symbols):
            power = node.exp if node.exp.is_Rational else number(node.exp)
            if power.is_Integer and abs(power) <= 32:  # a higher one is left to the search
                factors = [convert(node.base)] * abs(int(power))
                result = reduce(partial(combine, mul), factors or [field.one])
                return result if power >= 0 else field.one / result
        if node.has(*field.symbols):
            raise _GiveUp
        return field(number(node))

    return convert(expr)


def _factors(polynomial: PolyElement) -> list[PolyElement]:
    """Each species that divides the polynomial, and what is left."""
    if not polynomial:
        return [polynomial]
    ring = polynomial.ring
    powers = tuple(map(min, zip(*polynomial.keys(), strict=True)))
    rest = polynomial.quo_term((powers, ring.domain.one))
    species = [gen for gen, power in zip(ring.gens, powers, strict=True) if power]
    return species if rest.is_ground else [*species, rest]


def _saturate(
    system: Sequence[PolyElement], poles: list[PolyElement], signed: Sequence[bool], budget: Budget
) -> list[PolyElement]:
    """A basis without the curves of roots that lie on a pole or need a negative density."""
    ring = system[0].ring
    unwanted = {pole.monic() for pole in poles if not pole.is_ground}
    for first, second in product(system, repeat=2):
        if first is not second and first and second:
            budget.spend_on_product(first, second)
            common = first.gcd(second).monic()
            if not common.is_ground and _is_positive(common, signed):
                unwanted.add(common)
    if not unwanted:
        return []
    wider = PolyRing((*ring.symbols, sympy.Dummy()), ring.domain, ring.order)
    barrier = wider.gens[-1]
    for factor in unwanted:
        budget.spend_on_product(barrier, factor)
        barrier *= factor.set_ring(wider)
    return _groebner_basis([barrier - 1, *(p.set_ring(wider) for p in system)], budget)


def _is_positive(polynomial: PolyElement, signed: Sequence[bool]) -> bool:
    return polynomial.coeff(1) > 0 and all(
        value > 0 and not any(free and power % 2 for free, power in zip(signed, term, strict=True))
        for term, value in polynomial.items()
    )


def _solve(
    basis: list[PolyElement], system: Sequence[PolyElement], signed: Sequence[bool], budget: Budget
) -> Iterator[Root]:
    """Find each coordinate's values alone, and keep the combinations that solve the system."""
    values = []
    for index, free in enumerate(signed):
        values.append(real_roots(_eliminant(basis, index, budget), BITS, signed=free))
        if not values[-1]:
            return
    for root in product(*values):
        budget.spend(5 * len(system[0]))
        if all(_vanishes(polynomial, root) for polynomial in system):
            yield root


def _vanishes(polynomial: PolyElement, root: Root) -> bool:
    """Whether the terms cancel to the precision of the root."""
    terms = [
        Fraction(int(value.numerator), int(value.denominator)) * prod(map(pow, root, powers))
        for powers, value in polynomial.items()
    ]
    return abs(sum(terms)) * 2 ** (BITS - 16) <= sum(map(abs, terms))  # evaluation loses 16 bits


def _groebner_basis(polynomials: Iterable[PolyElement], budget: Budget) -> list[PolyElement]:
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


def _has_finitely_many_roots(basis: list[PolyElement]) -> bool:
    leads = [polynomial.LM for polynomial in basis]
    return all(any(lead[i] == sum(lead) for lead in leads) for i in range(len(leads[0])))


def _eliminant(basis: list[PolyElement], index: int, budget: Budget) -> list[int]:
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
