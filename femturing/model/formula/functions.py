"""The functions that a formula may call, built from the few kinds of node that solvers know."""

import cmath
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import sympy
from sympy import Expr
from sympy.core.relational import Relational

from femturing.core.errors import InputError

MAX_EXPONENT = 1000
MAX_FACTORS = 64
_MAX_EXACT_BITS = 4000
_MAX_EXACT_ROOT = 12
_NOT_FINITE = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo)
_OUT_OF_RANGE = "This number is outside the range of double precision, 1e-308 to 1e308."


def number(text: str) -> Expr:
    """The exact value of a decimal."""
    if len(text) > 100:
        raise InputError("A number may have 100 digits at most.")
    if not text.lower().partition("e")[0].strip("0."):
        return sympy.S.Zero
    if not 0 < float(text) < math.inf:
        raise InputError(_OUT_OF_RANGE)
    return sympy.Rational(*Decimal(text).as_integer_ratio())


def reciprocal(value: Expr) -> Expr:
    if value.is_zero:
        raise InputError("Division by zero.")
    return 1 / value


def power(base: Expr, exponent: Expr) -> Expr:
    _limit_exponent(exponent)
    if base.is_zero and exponent.is_negative:
        raise InputError("Division by zero.")
    if not exponent.is_Rational:
        return base**exponent
    factor, rest = base.as_independent(*base.free_symbols, as_Add=False)
    if base.is_number:
        factor, rest = base, sympy.S.One
    if exponent.q <= _MAX_EXACT_ROOT and _bits(factor) * abs(exponent) <= _MAX_EXACT_BITS:
        return base**exponent
    # The exact power of the numeric factor would be huge, as in 12^0.987654321: round it.
    rounded = number(str(abs(factor).evalf(30) ** exponent.evalf(30)))
    return rounded * (sympy.sign(factor) * rest) ** exponent


def exponential(value: Expr) -> Expr:
    # SymPy turns exp(n*log(a)) into a^n.
    result, others = sympy.S.One, []
    for term in sympy.Add.make_args(value):
        factor, rest = term.as_coeff_Mul()
        if isinstance(rest, sympy.log):
            result *= power(rest.args[0], factor)
        else:
            others.append(term)
    return result * sympy.exp(sympy.Add(*others))


def substituted(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Like `xreplace`, but within the limits: (c + 9)^(c + 9)^(c + 9) is refused at c = 0."""
    if expr in values or not expr.has(*values):
        return values.get(expr, expr)
    args = [substituted(argument, values) for argument in expr.args]
    if any(argument.has(*_NOT_FINITE) or argument == 0 for argument in args):
        return expr.func(*args)  # a division by zero may lie in a branch that is not taken
    limited: dict[type, Callable[..., Expr]] = {sympy.Pow: power, sympy.exp: exponential}
    result = limited.get(expr.func, expr.func)(*args)
    is_constant = isinstance(result, Expr) and result.is_number and not result.has(*_NOT_FINITE)
    if is_constant and cmath.isinf(complex(result)):
        raise InputError(_OUT_OF_RANGE)
    return result


def require_finite_and_real(expr: Expr) -> None:
    if expr.has(*_NOT_FINITE):
        raise InputError("This is not a finite number.")
    if expr.has(sympy.I):
        raise InputError("This is a complex number; values must be real.")
    if _bits(expr) > 2 * _MAX_EXACT_BITS:
        raise InputError("The numbers in this formula have too many digits.")
    if any(len(product.args) > MAX_FACTORS for product in expr.atoms(sympy.Mul)):
        raise InputError(f"A product may have {MAX_FACTORS} factors at most.")
    for node in expr.atoms(sympy.Pow):
        _limit_exponent(node.exp)
    for constant in (expr,) if expr.is_number else expr.atoms(sympy.Rational):
        value = complex(constant)
        if value.imag:
            raise InputError("This is a complex number; values must be real.")
        if not math.isfinite(value.real):
            raise InputError(_OUT_OF_RANGE)


def _limit_exponent(exponent: Expr) -> None:
    if any(abs(term.as_coeff_Mul()[0]) > MAX_EXPONENT for term in sympy.Add.make_args(exponent)):
        raise InputError(f"This exponent is too large: the limit is {MAX_EXPONENT}.")


def _bits(expr: Expr) -> int:
    return max((max(abs(n.p), n.q).bit_length() for n in expr.atoms(sympy.Rational)), default=0)


MAX_SWITCHES_IN_A_CONDITION = 6
MAX_NESTED_ALIKE = 4

_EXTREMA = (sympy.Min, sympy.Max)
_HYPERBOLIC = (sympy.sinh, sympy.cosh, sympy.tanh)
_SMOOTH = {
    name: getattr(sympy, name)
    for name in ("log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf")
}
_PLAIN_NODES = (
    *(sympy.Symbol, sympy.Rational, sympy.NumberSymbol, sympy.Add, sympy.Mul, sympy.Pow),
    *(sympy.exp, sympy.atan2, sympy.Abs, sympy.sign, sympy.Min, sympy.Max, *_SMOOTH.values()),
    *(sympy.Piecewise, sympy.Tuple, Relational, type(sympy.true)),
)


def choose(left: Expr, relation: str, right: Expr, then: Expr, otherwise: Expr) -> Expr:
    """`then` where the relation holds, else `otherwise`: a Piecewise of exactly two branches."""
    switches = left.atoms(sympy.Piecewise) | right.atoms(sympy.Piecewise)
    if not switches:
        return sympy.Piecewise((then, sympy.Rel(left, right, relation)), (otherwise, True))
    if len(switches) > MAX_SWITCHES_IN_A_CONDITION:
        raise InputError(f"A condition may hold {MAX_SWITCHES_IN_A_CONDITION} comparisons at most.")
    # SymPy would turn a switch within a condition into And, Or or ITE, so branch on it first.
    switch = min(switches, key=sympy.default_sort_key)
    cases = []
    for value, holds in switch.args:
        new_left, new_right = (side.xreplace({switch: value}) for side in (left, right))
        cases.append((choose(new_left, relation, new_right, then, otherwise), holds))
    return sympy.Piecewise(*cases)


def compare(left: Expr, relation: str, right: Expr) -> Expr:
    return choose(left, relation, right, sympy.S.One, sympy.S.Zero)


def plain(expr: Expr) -> Expr:
    """Undo SymPy's automatic rewriting into functions that formulas do not have."""
    if _is_plain(expr):
        return expr
    expr = expr.replace(sympy.cot, lambda angle: 1 / sympy.tan(angle))
    expr = expr.replace(sympy.Heaviside, lambda value, *_: _step(value))
    if not _is_plain(expr):
        raise InputError("This is not a finite real number.")
    return expr


def _is_plain(expr: Expr) -> bool:
    return all(isinstance(node, _PLAIN_NODES) for node in sympy.preorder_traversal(expr))


def _absolute(value: Expr) -> Expr:
    # SymPy splits what might be complex, such as exp(sqrt(u)), into real and imaginary parts.
    result = sympy.Abs(value)
    return result if _is_plain(result) else value * sympy.sign(value)


def _shallow(kind: type, *values: Expr) -> Expr:
    """Build a function for which SymPy's work multiplies with each one like it inside."""
    family = _EXTREMA if kind in _EXTREMA else _HYPERBOLIC

    def depth(expr: Expr) -> int:
        return isinstance(expr, family) + max(map(depth, expr.args), default=0)

    if max(map(depth, values)) >= MAX_NESTED_ALIKE:
        names = ", ".join(each.__name__.lower() for each in family)
        raise InputError(f"The functions {names} are nested more than {MAX_NESTED_ALIKE} deep.")
    return kind(*values)


def _step(value: Expr) -> Expr:
    return compare(value, ">=", sympy.S.Zero)


def _where(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    return choose(condition, "!=", sympy.S.Zero, then, otherwise)


class Function(NamedTuple):
    build: Callable[..., Expr]
    fewest_arguments: int = 1
    most_arguments: int = 1


FUNCTIONS = {
    "exp": Function(exponential),
    "ln": Function(sympy.log),
    "log10": Function(lambda value: sympy.log(value) / sympy.log(10)),
    "sqrt": Function(sympy.sqrt),
    **{name: Function(function) for name, function in _SMOOTH.items()},
    **{kind.__name__: Function(partial(_shallow, kind)) for kind in _HYPERBOLIC},
    "atan2": Function(sympy.atan2, 2, 2),
    "abs": Function(_absolute),
    "sign": Function(sympy.sign),
    "min": Function(partial(_shallow, sympy.Min), 2, 16),
    "max": Function(partial(_shallow, sympy.Max), 2, 16),
    "heaviside": Function(lambda value: (1 + sympy.sign(value)) / 2),
    "step": Function(_step),
    "where": Function(_where, 3, 3),
}
