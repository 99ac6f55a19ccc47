"""SymPy expressions as UFL expressions."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy
import ufl


def _folded(pairwise: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *arguments: functools.reduce(pairwise, arguments)


_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")
_ALIKE = (*_CIRCULAR, "exp", "sinh", "cosh", "tanh", "erf", "sign")
_OPERATIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: _folded(operator.add),
    sympy.Mul: _folded(operator.mul),
    sympy.Min: _folded(ufl.min_value),
    sympy.Max: _folded(ufl.max_value),
    sympy.And: _folded(ufl.And),
    sympy.Or: _folded(ufl.Or),
    sympy.Not: ufl.Not,
    sympy.Lt: ufl.lt,
    sympy.Le: ufl.le,
    sympy.Gt: ufl.gt,
    sympy.Ge: ufl.ge,
    sympy.Eq: ufl.eq,
    sympy.Ne: ufl.ne,
    sympy.Abs: abs,
    sympy.log: ufl.ln,
    sympy.cot: lambda angle: 1 / ufl.tan(angle),
    **{getattr(sympy, name): getattr(ufl, name) for name in _ALIKE},
}


def to_ufl(expression: sympy.Basic, symbols: Mapping[sympy.Symbol, Any]) -> Any:
    """Translate an expression, given the UFL meaning of each of its symbols."""

    def walk(node: Any) -> Any:
        if node.is_Symbol:
            return symbols[node]
        if isinstance(node, sympy.Expr) and node.is_number:
            return ufl.as_ufl(float(node))
        if node.is_Pow:
            return power(walk(node.base), node.exp)
        if isinstance(node, sympy.ITE):
            return walk(node.to_nnf())
        if isinstance(node, sympy.Piecewise):
            value = walk(node.args[-1].expr)
            for piece in reversed(node.args[:-1]):
                value = ufl.conditional(walk(piece.cond), walk(piece.expr), value)
            return value
        return _OPERATIONS[node.func](*map(walk, node.args))

    def power(base: Any, exponent: Any) -> Any:
        if not exponent.is_Integer or abs(exponent) > 8:
            return base ** walk(exponent)
        # FFCx would call pow(), which is slow.
        product = functools.reduce(operator.mul, [base] * abs(int(exponent)))
        return product if exponent > 0 else 1 / product

    return walk(expression)
