"""The weakly nonlinear expansion at a Turing onset, on a hexagonal lattice, and its steady states.

The coefficients come from the solvability conditions at second and third order in the amplitudes.
See Cross and Hohenberg (1993), and Hoyle (2006), Pattern Formation, chapter 5.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import copysign, sqrt
from typing import Literal, NamedTuple

import numpy as np
import sympy

from femturing.core.errors import InputError
from femturing.model import Model, derivative, evaluator, reduced_equations
from femturing.model.formula.symbols import PLACE, symbol
from femturing.theory.thresholds import Threshold

# An onset is located to about this accuracy, so a smaller relative size means zero.
NEGLIGIBLE = 1e-9
ZERO = 1e-13  # an eigenvalue that counts as zero, relative to the largest

Kind = Literal["uniform", "stripes", "hot-spots", "cold-spots", "mixed"]


class Wave(NamedTuple):
    """shape * exp(i k·x)"""

    shape: np.ndarray
    k: np.ndarray


class Expansion:
    """Derivatives of reaction(u) + div(D(u) grad u). D holds the potentials' derivatives too."""

    def __init__(self, model: Model, vary: str, onset: Threshold) -> None:
        model, state = model.with_parameters({vary: onset.value}), onset.state.values()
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


def coefficients(expansion: Expansion, k2: float) -> tuple[float, float, float, float, np.ndarray]:
    """The slope, h, g1 and g2, by projection onto the critical mode, and that mode."""
    _require_regular(expansion, k2)
    right, left = _critical_vectors(expansion.linear(k2))
    k = sqrt(k2) * np.array([[1, 0], [-0.5, sqrt(0.75)], [-0.5, -sqrt(0.75)]])
    first, second, _ = (Wave(right, each) for each in k)
    anti_first, anti_second, anti_third = (Wave(right, -each) for each in k)
    interaction = expansion.interaction

    def response(a: Wave, b: Wave) -> Wave:
        total = a.k + b.k
        return Wave(-np.linalg.solve(expansion.linear(total @ total), interaction(a, b)), total)

    # The halves count a pair of equal waves once.
    mean = interaction(first, response(first, anti_first))
    harmonic = interaction(anti_first, response(first, first)) / 2
    oblique = interaction(second, response(first, anti_second))
    g1 = -left @ (mean + harmonic + interaction(first, first, anti_first) / 2)
    g2 = -left @ (mean + oblique + interaction(first, second, anti_second))
    h = left @ interaction(anti_second, anti_third)

    forcing = expansion.along(np.append(np.zeros_like(right), 1))[0]
    branch = np.append(-np.linalg.solve(expansion.jacobian, forcing), 1)
    slope = left @ (expansion.along(right, branch)[0] - k2 * expansion.along(branch)[1] @ right)
    if not np.isfinite([slope, h, g1, g2]).all():
        raise InputError("The model is not three times differentiable at the onset's equilibrium.")
    return float(slope), float(h), float(g1), float(g2), right


@dataclass(frozen=True)
class SteadyPattern:
    """The first species is its equilibrium value plus 2 Σ amplitudes[j] cos(k_j·x)."""

    kind: Kind
    amplitudes: tuple[float, float, float]
    stable: bool
    """In the plane, within the cubic equations."""

    @property
    def amplitude(self) -> float:
        """The largest of the three in size."""
        return max(map(abs, self.amplitudes))


def steady_patterns(growth: float, h: float, g1: float, g2: float) -> tuple[SteadyPattern, ...]:
    """Every steady state, up to shifts and turns, where the critical mode grows at this rate."""
    found: list[tuple[Kind, tuple[float, float, float]]] = [("uniform", (0.0, 0.0, 0.0))]
    if growth * g1 > 0:
        found.append(("stripes", (sqrt(growth / g1), 0.0, 0.0)))
    found += [
        ("hot-spots" if a > 0 else "cold-spots", (a, a, a))
        for a in _hexagons(growth, h, g1 + 2 * g2)
    ]
    if abs(g1) != abs(g2):
        lone = h / (g2 - g1)
        if (square := (growth - g1 * lone**2) / (g1 + g2)) > 0:
            found.append(("mixed", (lone, sqrt(square), sqrt(square))))
    return tuple(
        SteadyPattern(kind, a, _is_stable(np.array(a), growth, h, g1, g2)) for kind, a in found
    )


@lru_cache(maxsize=32)
def _differentiate(
    terms: tuple[sympy.Expr, ...], weights: tuple[tuple[sympy.Symbol, float], ...]
) -> tuple[sympy.Expr, ...]:
    return tuple(
        sympy.Add(*(weight * derivative(term, u) for u, weight in weights if weight))
        for term in terms
    )


def _hexagons(growth: float, h: float, g: float) -> list[float]:
    """The non-zero roots of growth + h A - g A², without cancellation."""
    discriminant = h**2 + 4 * g * growth
    if discriminant < 0:
        return []
    q = (h + copysign(sqrt(discriminant), h)) / 2
    return [top / bottom for top, bottom in ((q, g), (-growth, q)) if top and bottom]


def _is_stable(a: np.ndarray, growth: float, h: float, g1: float, g2: float) -> bool:
    if h * a.prod() < 0:  # the sum of the three phases runs away
        return False
    coupling = np.where(np.eye(3), g1, g2)
    resonance = np.array([[0, a[2], a[1]], [a[2], 0, a[0]], [a[1], a[0], 0]])
    jacobian = np.diag(growth - coupling @ a**2) + h * resonance - 2 * coupling * np.outer(a, a)
    return bool(np.linalg.eigvalsh(jacobian).max() < 0)


def _require_regular(expansion: Expansion, k2: float) -> None:
    if not (np.isfinite(expansion.jacobian).all() and np.isfinite(expansion.transport).all()):
        raise InputError("The model is not differentiable at the onset's equilibrium.")
    if _zero_eigenvalues(expansion.jacobian):
        raise InputError(
            "The kinetics' Jacobian is singular at the onset, as when mass is conserved or at a"
            " fold. The uniform mode is then slow too, and these amplitude equations do not apply."
        )
    if _zero_eigenvalues(expansion.linear(k2), 1e-12) > 1:  # the critical one is rounded too
        raise InputError(
            "Two eigenvalues vanish together at the onset, so one amplitude for each wave cannot"
            " describe it."
        )
    for factor, name in ((3, "√3 k"), (4, "2k")):
        if _zero_eigenvalues(expansion.linear(factor * k2)):
            raise InputError(
                f"The wavenumber {name} is critical together with k. These amplitude equations"
                " leave out that resonance, and do not apply."
            )


def _zero_eigenvalues(matrix: np.ndarray, tolerance: float = ZERO) -> int:
    sizes = np.abs(np.linalg.eigvals(matrix))
    return int((sizes <= tolerance * sizes.max()).sum())


def _critical_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The right null vector with first entry 1, and the left one whose product with it is 1."""
    right, left = (
        vectors[:, np.argmin(np.abs(values))].real
        for values, vectors in map(np.linalg.eig, (matrix, matrix.T))
    )
    if abs(right[0]) <= 1e-14:
        raise InputError(
            "The first species takes no part in the critical mode, so amplitudes cannot be"
            " measured in it. List first a species that forms the pattern."
        )
    right = right / right[0]
    if abs(left @ right) <= NEGLIGIBLE * (np.abs(left) @ np.abs(right)):
        raise InputError("The critical eigenvalue is double, so these equations do not apply.")
    return right, left / (left @ right)
