"""Derivatives of real formulas, for Jacobians."""

import sympy
from sympy import Expr

from femturing.model.formula.functions import choose


def derivative(expr: Expr, sym: sympy.Symbol) -> Expr:
    """The derivative almost everywhere: a jump contributes nothing, and all values are real.

    Unlike `sympy.diff`, it gives no DiracDelta, Derivative, re or im, and its derivative of u^n
    is finite at u = 0.
    """
    if expr == sym:
        return sympy.S.One
    if not expr.has(sym) or isinstance(expr, sympy.sign):
        return sympy.S.Zero
    if isinstance(expr, sympy.Piecewise):
        return sympy.Piecewise(*((derivative(value, sym), holds) for value, holds in expr.args))
    if isinstance(expr, sympy.Min | sympy.Max):
        first, others = expr.args[0], expr.func(*expr.args[1:], evaluate=False)
        relation = "<=" if isinstance(expr, sympy.Min) else ">="
        return choose(first, relation, others, derivative(first, sym), derivative(others, sym))
    return sympy.Add(
        *(
            _partial(expr, index) * derivative(argument, sym)
            for index, argument in enumerate(expr.args)
            if argument.has(sym)
        )
    )


def _partial(expr: Expr, index: int) -> Expr:
    """The derivative of a node with respect to one of its own arguments."""
    if expr.is_Add:
        return sympy.S.One
    if expr.is_Mul:
        return sympy.Mul(*expr.args[:index], *expr.args[index + 1 :])
    if expr.is_Pow:
        base, exponent = expr.args
        return exponent * base ** (exponent - 1) if index == 0 else expr * sympy.log(base)
    if isinstance(expr, sympy.Abs):
        return sympy.sign(expr.args[0])
    return expr.fdiff(index + 1)
