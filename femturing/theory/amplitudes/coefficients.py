"""The coefficients of the cubic amplitude equations at a Turing onset."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from femturing.core.errors import InputError
from femturing.theory.amplitudes.expansion import Expansion, Wave

# An onset is located to about this accuracy, so a smaller relative size means zero.
NEGLIGIBLE = 1e-9


class Coefficients(NamedTuple):
    slope: float
    h: float
    g1: float
    g2: float
    eigenvector: np.ndarray


def coefficients(expansion: Expansion, k2: float) -> Coefficients:
    """Project the second- and third-order terms onto the critical mode."""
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
    return Coefficients(float(slope), float(h), float(g1), float(g2), right)


def _require_regular(expansion: Expansion, k2: float) -> None:
    if not (np.isfinite(expansion.jacobian).all() and np.isfinite(expansion.transport).all()):
        raise InputError("The model is not differentiable at the onset's equilibrium.")
    if _zero_eigenvalues(expansion.jacobian):
        raise InputError(
            "The kinetics' Jacobian is singular at the onset, as when mass is conserved or at a"
            " fold. The uniform mode is then slow too, and these amplitude equations do not apply."
        )
    if _zero_eigenvalues(expansion.linear(k2), 1e-12) > 1:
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


def _zero_eigenvalues(matrix: np.ndarray, tolerance: float = 1e-13) -> int:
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
