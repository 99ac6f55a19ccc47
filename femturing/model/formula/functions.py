"""The functions that a formula may call, built from the few kinds of node that solvers know."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import sympy
from sympy import Expr
from sympy.core.relational import Relational

from femturing.core.errors import InputError
from femturing.model.formula.arithmetic import exponential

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
