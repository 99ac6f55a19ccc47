"""Evaluate formulas on NumPy arrays, by walking their trees. No code is generated."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import itemgetter
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from femturing.core.errors import InputError

type _Node = Callable[[Sequence[NDArray[np.float64]]], Any]


def _folded(operation: np.ufunc) -> Callable[..., Any]:
    return lambda *values: reduce(operation, values)


def _first_that_holds(*branches: tuple[Any, Any]) -> Any:
    result: Any = np.nan
    for value, holds in reversed(branches):
        result = np.where(holds, value, result)
    return result


_OPERATIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: _folded(np.add),
    sympy.Mul: _folded(np.multiply),
    sympy.Min: _folded(np.minimum),
    sympy.Max: _folded(np.maximum),
    sympy.And: _folded(np.logical_and),
    sympy.Or: _folded(np.logical_or),
    sympy.Not: np.logical_not,
    sympy.Pow: np.power,
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tan: np.tan,
    sympy.asin: np.arcsin,
    sympy.acos: np.arccos,
    sympy.atan: np.arctan,
    sympy.atan2: np.arctan2,
    sympy.sinh: np.sinh,
    sympy.cosh: np.cosh,
    sympy.tanh: np.tanh,
    sympy.erf: np.vectorize(math.erf, otypes=[float]),
    sympy.Abs: np.abs,
    sympy.sign: np.sign,
    sympy.Lt: np.less,
    sympy.Le: np.less_equal,
    sympy.Gt: np.greater,
    sympy.Ge: np.greater_equal,
    sympy.Eq: np.equal,
    sympy.Ne: np.not_equal,
    sympy.Piecewise: _first_that_holds,
    sympy.functions.elementary.piecewise.ExprCondPair: lambda value, holds: (value, holds),
}


def evaluator(
    exprs: Iterable[sympy.Expr], symbols: Iterable[sympy.Symbol]
) -> Callable[..., NDArray[np.float64]]:
    """A function of one array per symbol, with a result of shape (len(exprs), *broadcast shape).

    Where a formula is undefined the result is NaN or infinite, without a warning.
    """
    order = list(symbols)
    nodes = [_node(sympy.Float(e) if isinstance(e, int | float) else e, order) for e in exprs]

    def evaluate(*arrays: ArrayLike) -> NDArray[np.float64]:
        if len(arrays) != len(order):
            raise TypeError(f"Expected {len(order)} arrays, not {len(arrays)}.")
        values = [np.asarray(array, dtype=float) for array in arrays]
        result = np.empty((len(nodes), *np.broadcast_shapes(*(value.shape for value in values))))
        with np.errstate(all="ignore"):
            for row, node in enumerate(nodes):
                result[row] = node(values)
        return result

    return evaluate


def with_values(expr: sympy.Expr, values: Mapping[sympy.Symbol, float]) -> sympy.Expr:
    """The formula with numbers for these symbols. A part that is not finite keeps its symbols.

    SymPy's own substitution has no largest number, and never finishes a^a^a^a at a = 9.
    """
    if not expr.free_symbols & values.keys():
        return expr
    if isinstance(expr, sympy.Expr) and expr.free_symbols <= values.keys():
        (value,) = evaluator([expr], values)(*values.values())
        return sympy.Float(value) if math.isfinite(value) else expr
    return expr.func(*(with_values(argument, values) for argument in expr.args))


def overflows(expr: sympy.Expr, values: Mapping[sympy.Symbol, float]) -> bool:
    """Whether any part of a formula in these symbols is infinite in double precision."""
    parts = [part for part in sympy.preorder_traversal(expr) if isinstance(part, sympy.Expr)]
    return bool(np.isinf(evaluator(parts, values)(*values.values())).any())


def undefined_part(expr: sympy.Expr, values: Mapping[sympy.Symbol, float]) -> sympy.Expr | None:
    """A part in these symbols alone that is not finite, outside any branch that may go untaken."""
    if expr.free_symbols <= values.keys():
        used = list(expr.free_symbols)
        return None if np.isfinite(evaluator([expr], used)(*map(values.get, used))[0]) else expr
    if isinstance(expr, sympy.Piecewise):
        return None
    parts = (undefined_part(argument, values) for argument in expr.args)
    return next((part for part in parts if part is not None), None)


def _node(expr: sympy.Basic, symbols: list[sympy.Symbol]) -> _Node:
    if expr.is_Symbol:
        if expr not in symbols:
            raise InputError(f"{expr.name.lstrip('@')} has no value here.")
        return itemgetter(symbols.index(expr))
    if expr.is_Atom:
        constant = _constant(expr)
        return lambda values: constant
    operation = _OPERATIONS[type(expr)]
    operands = [_node(argument, symbols) for argument in expr.args]
    return lambda values: operation(*[operand(values) for operand in operands])


def _constant(atom: sympy.Basic) -> float:
    if atom.is_Boolean:
        return bool(atom)
    return float(atom) if atom.is_extended_real else math.nan
