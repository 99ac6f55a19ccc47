"""What stepping needs to know of a state as a whole."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.fem.system import State, System


@dataclass(frozen=True)
class Summary:
    """One value for each species. The mean and the deviation are weighted by volume."""

    mean: NDArray[np.float64]
    std: NDArray[np.float64]
    min: NDArray[np.float64]
    max: NDArray[np.float64]

    @property
    def size(self) -> NDArray[np.float64]:
        return np.maximum(np.abs(self.min), np.abs(self.max))


def summarise(system: System, state: State) -> Summary:
    """Collective."""
    # NumPy is slow along a short last axis, so go species by species.
    columns = np.ascontiguousarray(state.T)
    extremes = [-columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)]
    lowest, highest = system.reduce(np.array(extremes), MPI.MAX)
    mean = system.reduce(columns @ system.volumes) / system.measure
    mean = np.clip(mean, -lowest, highest) if system.lumped else mean
    columns = columns - mean[:, None]
    return Summary(mean, root_mean_square(system, columns.T), -lowest, highest)


def root_mean_square(system: System, values: State) -> NDArray[np.float64]:
    """For each species, weighted by volume. Collective."""
    if system.lumped:
        squares = system.volumes @ (values * values)
    else:
        squares = (values * system.weigh(values)).sum(axis=0)
    return np.sqrt(np.maximum(system.reduce(squares), 0) / system.measure)
