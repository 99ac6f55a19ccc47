"""The kinetics in time, without diffusion."""

import warnings
from collections.abc import Iterator

import numpy as np

from femturing.theory.kinetics import Kinetics


def follow(
    kinetics: Kinetics, start: np.ndarray, until: float, sizes: np.ndarray, most_steps: int = 2000
) -> Iterator[tuple[float, np.ndarray]]:
    """The time and state after each step, until the end, a failure or `most_steps`.

    `sizes` says, for each species, what change matters.
    """
    from scipy.integrate import LSODA

    solver = LSODA(
        lambda _, state: kinetics.reaction(state), 0, start, until, rtol=1e-6, atol=1e-9 * sizes
    )
    yield 0.0, start
    for _ in range(most_steps):
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return
        yield solver.t, solver.y.copy()
        if solver.status == "finished":
            return


def typical_sizes(states: np.ndarray) -> np.ndarray:
    """For each species, its largest size among some states; where that is zero, the others'."""
    sizes = np.abs(states).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
