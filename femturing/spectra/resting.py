"""The state that a model rests at, and how far a state is from rest."""

from collections.abc import Mapping
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from femturing.eigen.pencil import Pencil
from femturing.eigen.resolvent import Resolvent
from femturing.fem.system import State, System

NEWTON_STEPS = 8
LARGEST_POLISH = 0.05  # relative change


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


def polished(system: System, state: State, scales: NDArray[np.float64]) -> State:
    """The steady state right beside a settled one, by Newton's method, else `state`. Collective."""
    best, least, current = state, drift(system, 0.0, state, scales), state
    rate = np.empty(system.shape)
    with closing(Pencil(system, 0.0, state)) as first:
        resolvent = Resolvent(first, paired=False)
    with closing(resolvent):
        for _ in range(NEWTON_STEPS):
            if least <= first.rounding:
                break
            with closing(Pencil(system, 0.0, current)) as pencil:
                # A very long implicit step, which unlike Newton's own keeps conserved totals.
                resolvent.factor(pencil, 1e4 * pencil.rounding)
            system.rate(0.0, current, rate)
            step = resolvent.solve(pencil.pack(rate / system.mass_diagonal))
            current = current + pencil.unpack(step)
            speed = drift(system, 0.0, current, scales)
            near = (sizes(system, current - state) <= LARGEST_POLISH * scales).all()
            if not (near and np.isfinite(speed)):
                break
            if speed < least:
                best, least = current, speed
    return best
