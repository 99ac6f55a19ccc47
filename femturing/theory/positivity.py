"""Which species the equations keep non-negative."""

import numpy as np

from femturing.model import Model
from femturing.theory.kinetics import Kinetics

SAMPLES = 2000
ALMOST_ZERO = 1e-150  # stands in where a term such as u log(u) is undefined at zero
NEGLIGIBLE = 1e-30


def nonnegative_species(model: Model) -> tuple[bool, ...]:
    """For each species, whether it stays non-negative if it starts so.

    It does if it is not declared signed, and neither reaction nor transport can remove any
    from a place that has none. That is judged on seeded samples of states, places and times.
    """
    signed = np.array([name in model.signed for name in model.species])
    return tuple(kept_nonnegative(Kinetics(model, (0, 0, 0, 0)), signed).tolist())


def kept_nonnegative(
    kinetics: Kinetics, signed: np.ndarray, *, with_transport: bool = True
) -> np.ndarray:
    random = np.random.default_rng(0)
    shape = (SAMPLES, len(signed) + 4)
    sizes = 10 ** (random.uniform(-1, 1, shape) * random.choice([1, 3, 9], (SAMPLES, 1)))
    sizes[random.random(shape) < 0.1] = 0
    mixed = sizes * random.choice([-1, 1], shape)
    place = (*mixed[:, -4:-1].T, sizes[:, -1])
    kept = ~signed
    while True:  # a species that can turn negative may drag others with it
        states = np.where(kept, sizes[:, :-4], mixed[:, :-4])
        lost = [
            index
            for index in np.flatnonzero(kept)
            if _can_leave(kinetics, states, place, int(index), with_transport)
        ]
        if not lost:
            return kept
        kept[lost] = False


def _can_leave(
    kinetics: Kinetics, states: np.ndarray, place: tuple, index: int, with_transport: bool
) -> bool:
    def losses(density: float) -> np.ndarray:
        edge = states.copy()
        edge[:, index] = density
        columns = [-kinetics.reaction(edge, place)[:, index, None]]
        if with_transport:
            columns.append(np.abs(np.delete(kinetics.transport(edge, place)[:, index], index, 1)))
            if kinetics.equations.depends_on_space:
                columns.append(np.abs(kinetics.drift(edge, place)[:, index]))
        return np.hstack(columns)

    at_zero, nearby = losses(0.0), losses(ALMOST_ZERO)
    # Only where the others are present: u v / (u + v) has no limit that matters at the origin.
    undefined = np.isnan(at_zero) & (np.delete(states, index, 1) != 0).all(axis=1, keepdims=True)
    return bool((np.where(undefined, nearby, at_zero) > NEGLIGIBLE).any())
