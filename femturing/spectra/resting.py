"""The state that a model rests at, and how far a state is from rest."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from femturing.fem.system import State, System


def uniform_state(system: System, values: Mapping[str, float]) -> State:
    return np.tile([float(values[name]) for name in system.model.species], (system.shape[0], 1))


def sizes(system: System, values: State) -> NDArray[np.float64]:
    """Each species' root mean square. Collective."""
    weights = system.mass_diagonal
    return np.sqrt(system.reduce((weights * values**2).sum(0)) / system.reduce(weights.sum(0)))


def drift(system: System, t: float, state: State, scales: NDArray[np.float64]) -> float:
    """The fastest rate of change of a species, relative to its scale. Collective."""
    rate = np.empty(system.shape)
    system.rate(t, state, rate)
    return float((sizes(system, rate / system.mass_diagonal) / scales).max())
