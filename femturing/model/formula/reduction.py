"""Drop the parameters that are zero, so that u/(c + u) is 1, not 0/0, at c = u = 0."""

from collections.abc import Mapping

import sympy
from sympy import Expr, Symbol

from femturing.core.errors import InputError
from femturing.model.formula.evaluation import with_values
from femturing.model.formula.functions import plain, require_finite_and_real, substituted


def without_zeros(expr: Expr, values: Mapping[Symbol, float]) -> Expr:
    """The formula with each parameter that is zero in `values` taken out."""
    zeros = [name for name, value in values.items() if value == 0 and expr.has(name)]
    if not zeros:
        return expr
    try:
        return _cancelled(_at_zero(expr, zeros, values))
    except (TypeError, ValueError):
        culprits = [name for name in zeros if not _is_defined(expr, name, values)] or zeros
        settings = " and ".join(f"{name} = 0" for name in culprits)
        raise InputError(
            f"With {settings} the equations divide by zero, overflow or are otherwise undefined."
        ) from None


def _at_zero(expr: Expr, zeros: list[Symbol], values: Mapping[Symbol, float]) -> Expr:
    result = substituted(expr, dict.fromkeys(zeros, sympy.S.Zero))
    # SymPy keeps 0^n, as in a Hill function, because it does not know the sign of n.
    powers = [node for node in result.atoms(sympy.Pow) if node.base.is_zero]
    vanishing = [node for node in powers if with_values(node.exp, values).is_positive]
    result = substituted(result, dict.fromkeys(vanishing, sympy.S.Zero))
    require_finite_and_real(result)
    return plain(result)


def _is_defined(expr: Expr, zero: Symbol, values: Mapping[Symbol, float]) -> bool:
    try:
        _at_zero(expr, [zero], values)
    except (TypeError, ValueError):
        return False
    return True


def _cancelled(expr: Expr) -> Expr:
    return expr.replace(lambda node: node.is_Mul, _cancelled_product)


def _cancelled_product(product: Expr) -> Expr:
    """Take common factors out of each sum, if one of them then cancels across the fraction."""
    above: set[Expr] = set()
    below: set[Expr] = set()
    factors = []
    for factor in product.args:
        base, exponent = factor.as_base_exp()
        if base.is_Add and exponent.is_Integer:
            factor = sympy.factor_terms(base) ** exponent
        factors.append(factor)
        for part in sympy.Mul.make_args(factor):
            base, exponent = part.as_base_exp()
            (below if exponent.could_extract_minus_sign() else above).add(base)
    return sympy.Mul(*factors) if above & below else product
