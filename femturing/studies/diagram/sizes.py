"""A unit for a species that is absent, so that a branch on which it appears has fitting steps."""

import numpy as np

from femturing.model import Model
from femturing.model.fields import Floats
from femturing.theory.family import Axis
from femturing.theory.kinetics import Kinetics

TRIALS = 10.0 ** np.arange(-24, 25)
FELT = 0.5  # of the largest eigenvalue


def filled_sizes(
    model: Model, axis: Axis, place: tuple[float, ...], state: Floats, sizes: Floats
) -> Floats:
    """`sizes`, with each zero replaced by what the kinetics about this uniform state suggest."""
    if sizes.all():
        return sizes
    values = axis.at([1e-9, 0.5, 1 - 1e-9])  # just inside, as a formula may have no value at an end
    choices = [Kinetics(model.with_parameters({axis.name: value}), place) for value in values]
    kinetics = max(choices, key=lambda each: np.abs(_rates(each, state[None])).max())
    sizes, rates = sizes.copy(), _rates(kinetics, state[None])
    rate = np.abs(rates).max() or 1.0

    # The amount at which its nonlinear terms change the eigenvalues.
    for i in np.flatnonzero(sizes == 0):
        changes = _rates(kinetics, state + np.outer(TRIALS, np.eye(len(state))[i])) - rates
        sizes[i] = min(TRIALS[np.abs(changes).max(axis=1) > FELT * rate], default=0.0)
    # One that has no such terms gets the amount that the others produce.
    couplings = np.abs(_jacobians(kinetics, state[None])[0])
    for _ in sizes:
        sizes = np.where(sizes > 0, sizes, couplings @ sizes / rate)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _jacobians(kinetics: Kinetics, states: Floats) -> Floats:
    return np.nan_to_num(kinetics.jacobian(states), posinf=0, neginf=0)


def _rates(kinetics: Kinetics, states: Floats) -> Floats:
    """The eigenvalues' real and imaginary parts, each sorted so that they change continuously."""
    values = np.linalg.eigvals(_jacobians(kinetics, states))
    return np.hstack([np.sort(values.real), np.sort(values.imag)])
