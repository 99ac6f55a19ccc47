"""The equations about a uniform state, to third order, acting on plane waves."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from femturing.model import Model, derivative, evaluator, reduced_equations
from femturing.model.formula.symbols import PLACE, symbol


class Wave(NamedTuple):
    """shape * exp(i k·x)"""

    shape: np.ndarray
    k: np.ndarray


class Expansion:
    """Derivatives of reaction(u) + div(D(u) grad u). D holds the potentials' derivatives too."""

    def __init__(self, model: Model, vary: str, state: np.ndarray) -> None:
        equations = reduced_equations(model, keep=[vary])
        self._variables = (*equations.species, symbol(vary))
        self._terms = (*equations.reaction, *(d for row in equations.transport for d in row))
        self._symbols = (*equations.species, *equations.parameters, *PLACE)
        parameters = [model.parameters[each.name] for each in equations.parameters]
        self._values = (*state, *parameters, *(0.0,) * len(PLACE))
        self._n = n = len(state)
        self.transport = self.along()[1]
        self.jacobian = np.column_stack([self.along(unit)[0] for unit in np.eye(n)])

    def along(self, *directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reaction and D, differentiated along each direction in turn.

        A direction may have one entry more than the species, for the varied parameter.
        """
        terms = self._terms
        for direction in directions:
            weights = tuple(zip(self._variables, map(float, direction), strict=False))
            terms = _differentiate(terms, weights)
        values = evaluator(terms, self._symbols)(*self._values)
        return values[: self._n], values[self._n :].reshape(self._n, self._n)

    def linear(self, k2: float) -> np.ndarray:
        return self.jacobian - k2 * self.transport

    def interaction(self, *waves: Wave) -> np.ndarray:
        """The rate that the product of these waves drives, at the sum of their wave vectors.

        Each wave in turn stands under the gradient while the others perturb D; the divergence
        then acts on the whole product.
        """
        total = sum(wave.k for wave in waves)
        rate = self.along(*(wave.shape for wave in waves))[0]
        for index, wave in enumerate(waves):
            others = [other.shape for other in waves[:index] + waves[index + 1 :]]
            rate = rate - np.dot(total, wave.k) * self.along(*others)[1] @ wave.shape
        return rate


@lru_cache(maxsize=32)
def _differentiate(
    terms: tuple[sympy.Expr, ...], weights: tuple[tuple[sympy.Symbol, float], ...]
) -> tuple[sympy.Expr, ...]:
    return tuple(
        sympy.Add(*(weight * derivative(term, u) for u, weight in weights if weight))
        for term in terms
    )
