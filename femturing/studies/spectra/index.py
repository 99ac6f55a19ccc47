"""The Leray-Schauder index of a uniform state, and what it says of patterned steady states."""

from dataclasses import dataclass

import numpy as np

from femturing.fem.space import Space
from femturing.solvers.eigen.laplacian import Pencil
from femturing.theory import Equilibrium

HYPOTHESES = (
    "This assumes what cannot be checked here: that the positive steady states stay bounded "
    "above and away from zero as diffusion is raised, and are all uniform once it is strong."
)


@dataclass(frozen=True)
class Index:
    """The index of the uniform state, as a zero of the steady problem."""

    value: int | None
    """1 or -1; None where it is not defined."""
    modes: int | None
    """How many non-constant modes have det(k² D - J) < 0."""
    guarantees_pattern: bool
    """Whether a patterned steady state must exist, given the hypotheses in `verdict`."""
    verdict: str


def leray_schauder(
    equilibrium: Equilibrium, coexistence: int, pencil: Pencil, constant: int, space: Space
) -> Index:
    """`coexistence` is the number of positive equilibria, `constant` that of constant modes.

    The index is (-1)^γ, where γ counts the pairs of a mode k² and a real eigenvalue of D⁻¹J above
    it. Strong diffusion leaves only the constant modes' part of γ, and the degree cannot change.
    Collective.
    """
    if _is_singular(equilibrium.transport):
        return undefined_index("the diffusion matrix is singular, as when a species does not move")
    if constant and _is_singular(equilibrium.jacobian):
        return undefined_index("the uniform state is degenerate, as when mass is conserved")
    roots = np.linalg.eigvals(np.linalg.solve(equilibrium.transport, equilibrium.jacobian))
    edges = np.sort(roots.real[(roots.imag == 0) & (roots.real > 0)])[::-1].tolist()
    counts = [pencil.count_below(edge) for edge in edges]
    # The determinant changes its sign at each edge, and is positive beyond the last.
    modes = sum((-1) ** place * (count - constant) for place, count in enumerate(counts))
    value, odd = (-1) ** sum(counts), modes % 2 == 1
    applies = equilibrium.positive and coexistence == 1
    verdict = (
        f"The Leray-Schauder index is {value:+d}. The number of non-constant modes with "
        f"det(k²D - J) < 0 is {modes}, which is {'odd' if odd else 'even'}"
    )
    if not odd:
        verdict += ", so the index neither guarantees a patterned steady state nor rules one out."
    elif applies:
        verdict += f", so a patterned steady state exists. {HYPOTHESES}"
    else:
        verdict += (
            ", but that guarantees nothing: this is not the model's one positive equilibrium."
        )
    if any(_is_near_a_mode(edge, pencil, space) for edge in edges):
        verdict += (
            " A mode lies within the mesh's error of the band's edge, so a finer mesh may change "
            "the index."
        )
    return Index(value, modes, odd and applies, verdict)


def undefined_index(reason: str) -> Index:
    return Index(None, None, False, f"The Leray-Schauder index is not defined: {reason}.")


def _is_singular(matrix: np.ndarray) -> bool:
    sizes = np.abs(np.linalg.eigvals(matrix))
    return bool(sizes.min() <= 1e-13 * sizes.max())


def _is_near_a_mode(k2: float, pencil: Pencil, space: Space) -> bool:
    phase = k2 * space.domain.mesh_size**2
    error = min(phase / 12 if space.degree == 1 else phase**2 / 720, 1) + 1e-9
    return pencil.count_below(k2 / (1 + error)) != pencil.count_below(k2 * (1 + error))
