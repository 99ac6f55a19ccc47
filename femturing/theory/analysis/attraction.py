"""Whether an equilibrium attracts the well-mixed system, where eigenvalues cannot tell too."""

from collections.abc import Sequence

import numpy as np

from femturing.theory.equilibria import Equilibrium
from femturing.theory.kinetics import Kinetics
from femturing.theory.trajectories import follow, typical_sizes


def is_neutral(equilibrium: Equilibrium) -> bool:
    """Whether the leading eigenvalue of the kinetics lies on the imaginary axis."""
    values = equilibrium.eigenvalues(0.0)
    return bool(abs(values[0].real) <= 1e-12 * np.abs(values).max())


def attracts(
    kinetics: Kinetics, equilibrium: Equilibrium, others: Sequence[Equilibrium], signed: np.ndarray
) -> bool:
    """By the eigenvalues; for a neutral state, by whether small nudges die away."""
    if not is_neutral(equilibrium):
        return equilibrium.kinetic_regime == "stable"
    state = np.array(list(equilibrium.state.values()))
    states = np.array([state, *(list(other.state.values()) for other in others)])
    sizes = typical_sizes(states)
    gaps = np.abs((states - state) / sizes).max(axis=1)
    nudge = 1e-3 * gaps[gaps > 0].min(initial=1) * sizes
    # Unequal shares, since the diagonal is often invariant.
    shares = np.linspace(1, 0.5, len(state))
    downwards = np.where((state == 0) & ~signed, 1, -1)
    return all(_returns(kinetics, state, nudge * way) for way in (shares, shares[::-1] * downwards))


def _returns(kinetics: Kinetics, state: np.ndarray, nudge: np.ndarray) -> bool:
    for _, reached in follow(kinetics, state + nudge, 1e30, np.abs(nudge), most_steps=500):
        distance = np.abs((reached - state) / nudge).max()
        if not 0.02 < distance < 100:
            return bool(distance <= 0.02)
    return False
