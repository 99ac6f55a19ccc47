"""All isolated equilibria of rational kinetics, by exact elimination.

Each choice of one factor from every numerator gives a polynomial system. Its Gröbner basis gives a
polynomial in each species alone, whose real roots are combined and checked against the system.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import product
from math import isfinite, prod
from operator import add, mul

import sympy
from sympy.polys.fields import FracElement, FracField
from sympy.polys.rings import PolyElement, PolyRing

from femturing.model import NormalForm
from femturing.model.formula.evaluation import overflows
from femturing.theory.kinetics import Kinetics
from femturing.theory.polynomials import (
    Budget,
    TooMuchWork,
    eliminant,
    groebner_basis,
    has_finitely_many_roots,
    real_roots,
)

OPERATIONS = 300_000  # about a second
MAX_POWER = 32  # a higher one is left to the numerical search
BITS = 192  # to which a root is refined
LOST_BITS = 16  # of those, in evaluating a polynomial there

Root = tuple[Fraction, ...]


class _NotRational(Exception):
    pass


def exact_roots(kinetics: Kinetics, signed: Sequence[bool]) -> tuple[list[tuple[float, ...]], bool]:
    """The roots that elimination finds, and whether they are certain to be all."""
    constants = tuple(kinetics.constants.items())
    roots, complete = _eliminate(kinetics.form, constants, tuple(signed), OPERATIONS)
    return list(roots), complete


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
            basis = groebner_basis(system, budget)
            if basis and not has_finitely_many_roots(basis):
                basis = _saturate(system, poles, signed, budget)
            if not basis or not has_finitely_many_roots(basis):
                complete = False
                continue
            for root in _solve(basis, system, signed, budget):
                if not any(_vanishes(pole, root) for pole in poles):
                    roots.add(tuple(map(float, root)))
    except (_NotRational, TooMuchWork, ZeroDivisionError, OverflowError):
        complete = False
    return sorted(roots), complete


def _fraction(
    expr: sympy.Expr, field: FracField, constants: Mapping[sympy.Symbol, float], budget: Budget
) -> FracElement:
    """The expression as a quotient of polynomials in lowest terms."""

    def number(constant: sympy.Expr) -> sympy.Rational:
        if not constant.free_symbols <= constants.keys() or overflows(constant, constants):
            raise _NotRational
        # The shortest decimal is what the user typed, so a typed double root stays double.
        try:
            value = constants.get(constant)
            value = float(constant.evalf(20, subs=constants)) if value is None else value
        except TypeError:
            raise _NotRational from None
        if not isfinite(value):
            raise _NotRational
        return sympy.Rational(repr(float(value)))

    def charge(first: FracElement, second: FracElement) -> None:
        for left, right in product((first.numer, first.denom), (second.numer, second.denom)):
            budget.spend_on_product(left, right)
        # Cancelling evaluates the polynomials at integers whose length multiplies with each degree.
        degrees = (p.degrees() for f in (first, second) for p in (f.numer, f.denom) if p)
        if not (first.denom.is_ground and second.denom.is_ground):
            budget.spend(prod(1 + max(each) for each in zip(*degrees, strict=True)) ** 2 / 100)

    def fold(operation: Callable, terms: list[FracElement]) -> FracElement:
        def combine(first: FracElement, second: FracElement) -> FracElement:
            charge(first, second)
            return operation(first, second)

        return reduce(combine, terms) if terms else field.one

    def convert(node: sympy.Expr) -> FracElement:
        if node in field.symbols:
            return field.gens[field.symbols.index(node)]
        if node.is_Rational:
            return field(node)
        if node.is_Add or node.is_Mul:
            return fold(add if node.is_Add else mul, [convert(term) for term in node.args])
        if node.is_Pow and not node.exp.has(*field.symbols):
            power = node.exp if node.exp.is_Rational else number(node.exp)
            if power.is_Integer and abs(power) <= MAX_POWER:
                result = fold(mul, [convert(node.base)] * abs(int(power)))
                return result if power >= 0 else field.one / result
        if node.has(*field.symbols):
            raise _NotRational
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
    return groebner_basis([barrier - 1, *(p.set_ring(wider) for p in system)], budget)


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
        values.append(real_roots(eliminant(basis, index, budget), BITS, signed=free))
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
    return abs(sum(terms)) * 2 ** (BITS - LOST_BITS) <= sum(map(abs, terms))
