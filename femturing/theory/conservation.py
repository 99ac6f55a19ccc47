"""The totals that the kinetics conserve: the rows w with w·source = 0 at every state.

This is polynomial identity testing (Schwartz 1980; Zippel 1979). The sources are evaluated exactly
at random points modulo a prime, and the laws are the null space of those values. More primes are
taken until the weights follow by rational reconstruction (Wang 1981). Nothing is rounded, so
neither a steep term nor a tiny leak can feign a law.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from math import floor, isfinite, isqrt

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from femturing.core.arrays import Floats
from femturing.model import evaluator

SPARE_BITS = 16  # in a weight's numerator and denominator: a wrong one passes once in 2³² times
SWITCHES = (sympy.Abs, sympy.Max, sympy.Min, sympy.sign, sympy.tanh, sympy.erf)

type Residues = NDArray[np.int64]


def conservation_laws(
    species: Sequence[sympy.Symbol],
    sources: Sequence[sympy.Expr],
    fixed: Mapping[str, float],
    open_species: Collection[int] = (),
) -> Floats:
    """A basis of the rows w with w·sources = 0, of shape (laws, species).

    `fixed` gives parameters' values by name, which count as the decimals that they print as. A law
    holds for all values of every other symbol: the species, a varied parameter, a field, x or t.
    The species with indices in `open_species`, such as those that cross the boundary, get no
    weight. Each row's largest weight has size 1, and the result is the same on all ranks.

    A law is missed only if it rests on an identity of functions that are not rational, such as
    sin² + cos² = 1, or on the range of a symbol, such as |u| = u.
    """
    closed = [index for index in range(len(species)) if index not in open_species]
    rows = _relations([sympy.S(sources[index]) for index in closed], fixed)
    laws = np.zeros((len(rows), len(species)))
    for law, row in zip(laws, rows, strict=True):
        largest = max(map(abs, row))
        law[closed] = [float(weight / largest) for weight in row]
    return laws


def without_idle_switches(
    expr: sympy.Expr, samples: Mapping[sympy.Symbol, ArrayLike]
) -> sympy.Expr:
    """The expression with each switch set as it is at all the samples of its symbols, if it is.

    The laws of the result hold near those samples only. They tell where a Jacobian is singular,
    and must not be imposed on a run.
    """

    def settled(switch: sympy.Basic) -> sympy.Basic:
        values = evaluator([switch], samples)(*samples.values())[0]
        if np.isfinite(values).all() and np.ptp(values) == 0:
            level = values.flat[0]
            return sympy.S(bool(level)) if switch.is_Relational else sympy.Rational(str(level))
        if isinstance(switch, sympy.Abs | sympy.Max | sympy.Min):
            for branch in (*switch.args, -switch.args[0]):
                if (evaluator([branch], samples)(*samples.values()) == values).all():
                    return branch
        return switch

    def is_switch(part: sympy.Basic) -> bool:
        return bool(part.is_Relational or isinstance(part, SWITCHES))

    return expr.replace(is_switch, settled)


def _relations(exprs: Sequence[sympy.Expr], fixed: Mapping[str, float]) -> list[list[Fraction]]:
    """A basis of the linear relations among the expressions, in reduced echelon form."""
    # An unlucky prime gives other pivots, and so does not spoil what the others have found.
    known: dict[tuple[int, ...], tuple[np.ndarray, int]] = {}
    prime = 2**31  # so that a product of two residues fits in 64 bits
    while exprs:
        prime = int(sympy.prevprime(prime))
        sample = _Sample(fixed, prime, len(exprs) + 2)  # two spare, if a point tells nothing
        try:
            values = np.column_stack([sample.value(expr) for expr in exprs])
        except ZeroDivisionError:
            continue
        pivots, basis = _null_space(values, prime)
        residues, modulus = known.get(pivots, (np.zeros(basis.shape, object), 1))
        # The Chinese remainder theorem.
        residues = residues + (basis - residues) * pow(modulus, -1, prime) % prime * modulus
        known[pivots] = residues, modulus * prime
        if (rows := _reconstruct(*known[pivots])) is not None:
            return rows
    return []


def _null_space(matrix: Residues, prime: int) -> tuple[tuple[int, ...], Residues]:
    """The pivot columns and the null space's rows, by Gauss-Jordan elimination in place."""
    pivots: list[int] = []
    columns = range(matrix.shape[1])
    for column in columns:
        rank = len(pivots)
        if len(candidates := rank + np.flatnonzero(matrix[rank:, column])):
            rest = matrix[:, column:]
            row = rest[candidates[0]] * pow(int(rest[candidates[0], 0]), -1, prime) % prime
            rest[candidates[0]] = rest[rank]
            rest[:] = (rest - np.outer(rest[:, 0], row)) % prime
            rest[rank] = row
            pivots.append(column)
    free = [column for column in columns if column not in pivots]
    basis = np.eye(len(columns), dtype=np.int64)[free]
    basis[:, pivots] = -matrix[: len(pivots), free].T % prime
    return tuple(pivots), basis


def _reconstruct(residues: np.ndarray, modulus: int) -> list[list[Fraction]] | None:
    """The short fractions that have these residues, or None if the modulus is still too small."""
    bound = isqrt(modulus) >> SPARE_BITS
    if len(residues) and not bound:
        return None
    rows: list[list[Fraction]] = []
    for row in residues:
        rows.append([])
        for residue in row:
            near = Fraction(residue, modulus).limit_denominator(bound)
            numerator = residue * near.denominator - near.numerator * modulus
            if abs(numerator) > bound:
                return None
            rows[-1].append(Fraction(numerator, near.denominator))
    return rows


class _Sample:
    """Expressions' values at random points, modulo a prime.

    A function that is not rational is an unknown of its own for each value of its arguments, and a
    switch is a rational function of unknown unit steps. What holds for any value of these unknowns
    holds for the true ones. Raises ZeroDivisionError if a point lies on a pole.
    """

    def __init__(self, fixed: Mapping[str, float], prime: int, points: int) -> None:
        self._fixed, self._prime, self._points = fixed, prime, points
        self._random = np.random.default_rng(prime)
        self._values: dict[Hashable, Residues] = {}

    def value(self, expr: sympy.Basic) -> Residues:
        if expr not in self._values:
            self._values[expr] = self._evaluate(expr) % self._prime
        return self._values[expr]

    def _evaluate(self, expr: sympy.Basic) -> Residues:
        if expr.is_Add:
            return reduce(np.add, map(self.value, expr.args))
        if expr.is_Mul:
            return reduce(self._times, map(self.value, expr.args))
        if expr.is_Pow and (exponent := self._number(expr.exp)) is not None:
            if exponent.denominator == 1 or self._number(expr.base) is None:
                return self._power(self.value(expr.base), exponent)
        elif isinstance(expr, sympy.Piecewise):
            result = self._unknown("undefined")
            for branch, condition in reversed(expr.args):
                result += self._times(self.value(condition), self.value(branch) - result)
                result %= self._prime
            return result
        if (number := self._number(expr)) is not None:
            return self._constant(number)
        if expr.is_Atom:
            return self._unknown(expr)
        return self._function(expr.func, *map(self.value, expr.args))

    def _function(self, kind: type, *arguments: Residues) -> Residues:
        first, last = arguments[0], arguments[-1]
        match kind:
            case sympy.Gt | sympy.Le:
                above = self._step(first - last)
                return above if kind is sympy.Gt else 1 - above
            case sympy.Lt | sympy.Ge:
                below = self._step(last - first)
                return below if kind is sympy.Lt else 1 - below
            case sympy.Ne | sympy.Eq:
                differ = self._step(first - last) + self._step(last - first)
                return differ if kind is sympy.Ne else 1 - differ
            case sympy.exp:  # as exp(x/2) / exp(-x/2), so that exp(x) exp(-x) = 1
                below = self._power(self._unknown(kind, -first), Fraction(-1))
                return self._times(self._unknown(kind, first), below)
            case sympy.sign:
                return self._step(first) - self._step(-first)
            case sympy.Abs:
                return self._times(first, self._function(sympy.sign, first))
            case sympy.Max:
                return reduce(self._larger, arguments)
            case sympy.Min:
                return -reduce(self._larger, (-argument for argument in arguments))
        # A parameter that is zero turns cos(a u) into 1.
        number = None if np.any(arguments) else self._number(kind(*[0] * len(arguments)))
        return self._unknown(kind, *arguments) if number is None else self._constant(number)

    def _larger(self, first: Residues, second: Residues) -> Residues:
        twice = first + second + self._function(sympy.Abs, (first - second) % self._prime)
        return self._times(twice % self._prime, self._constant(Fraction(1, 2)))

    def _step(self, argument: Residues) -> Residues:
        """1 where the argument is positive, else 0."""
        return self._unknown("step", argument) if (argument % self._prime).any() else 0 * argument

    def _power(self, base: Residues, exponent: Fraction) -> Residues:
        if not base.any() and exponent:
            return base if exponent > 0 else self._unknown("undefined")
        if exponent < 0 and not base.all():
            raise ZeroDivisionError
        whole = floor(exponent)
        result = np.array([pow(each, whole, self._prime) for each in base.tolist()])
        if exponent == whole:
            return result
        return self._times(result, self._unknown(exponent - whole, base))

    def _times(self, first: Residues, second: Residues) -> Residues:
        return first * second % self._prime

    def _constant(self, number: Fraction) -> Residues:
        if number.denominator % self._prime == 0:
            raise ZeroDivisionError
        residue = number.numerator * pow(number.denominator, -1, self._prime) % self._prime
        return np.full(self._points, residue)

    def _unknown(self, name: Hashable, *arguments: Residues) -> Residues:
        key = (name, *((argument % self._prime).tobytes() for argument in arguments))
        if key not in self._values:
            self._values[key] = self._random.integers(self._prime, size=self._points)
        return self._values[key].copy()

    def _number(self, expr: sympy.Basic) -> Fraction | None:
        """The value of an expression in the fixed parameters alone, if it is finite."""
        if expr.is_Rational:
            return Fraction(expr.p, expr.q)
        symbols = list(expr.free_symbols)
        if not all(symbol.name in self._fixed for symbol in symbols):
            return None
        value = float(evaluator([expr], symbols)(*(self._fixed[each.name] for each in symbols))[0])
        # The shortest decimal is what the user typed, so 0.1 + 0.2 cancels 0.3.
        return Fraction(repr(value)) if isfinite(value) else None
