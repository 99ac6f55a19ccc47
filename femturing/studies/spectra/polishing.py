"""How far a state is from rest, and what it took to bring it there."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femturing.fem.summary import root_mean_square, summarise
from femturing.fem.system import State, System
from femturing.solvers.continuation.endings import NEGATIVE
from femturing.solvers.continuation.polish import polish

FAR = 0.1  # of a species' size


@dataclass(frozen=True)
class Polishing:
    """How a run's last state became a steady one."""

    steps: int
    moved: float
    """The root-mean-square change over the size, for the species that changed most."""
    residual_before: float
    residual: float
    """The relative rate of change, as `Stability.drift`."""

    def __str__(self) -> str:
        return (
            f"Polished in {self.steps} step{'s' * (self.steps != 1)}: the state moved by "
            f"{100 * self.moved:.2g}% of its size, and its residual went from "
            f"{self.residual_before:.2g} to {self.residual:.2g}."
        )


def drift(system: System, t: float, state: State, scales: NDArray[np.float64]) -> float:
    """The fastest rate of change of a species, relative to its scale. Collective."""
    rate = np.empty(system.shape)
    system.rhs(t, state, rate)
    return _relative_size(system, rate / system.mass_diagonal, scales)


def polished_state(
    system: System, state: State, scales: NDArray[np.float64]
) -> tuple[State, Polishing]:
    """Collective."""
    steady, steps = polish(system, state, scales)
    before, after = (drift(system, 0.0, each, scales) for each in (state, steady))
    return steady, Polishing(steps, _relative_size(system, steady - state, scales), before, after)


def polishing_doubts(
    system: System, steady: State, scales: NDArray[np.float64], polishing: Polishing
) -> list[str]:
    """Collective."""
    notes = []
    if polishing.moved > FAR:
        notes.append(
            f"Polishing moved the state by {polishing.moved:.0%} of its size. This steady state "
            "may not be the one that the run was heading for."
        )
    negative = system.nonnegative & (summarise(system, steady).min < -NEGATIVE * scales)
    if names := [name for name, low in zip(system.model.species, negative, strict=True) if low]:
        notes.append(f"The steady state has a negative density of {' and '.join(names)}.")
    return notes


def _relative_size(system: System, values: State, scales: NDArray[np.float64]) -> float:
    return float((root_mean_square(system, values) / scales).max())
