"""The steady states of the cubic amplitude equations, and their stability."""

from dataclasses import dataclass
from math import copysign, sqrt
from typing import Literal

import numpy as np

Kind = Literal["uniform", "stripes", "hot-spots", "cold-spots", "mixed"]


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
