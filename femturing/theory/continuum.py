"""The point of a continuum of equilibria that is nearest to a guess."""

import numpy as np

from femturing.theory.kinetics import Kinetics
from femturing.theory.search import BALANCED, converge, tangents


def distances(states: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Euclidean distances over the species that the guess names; it has NaN for the others."""
    return np.linalg.norm((states - guess)[..., ~np.isnan(guess)], axis=-1)


def nearest_on_continuum(
    kinetics: Kinetics, samples: np.ndarray, guess: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    starts = samples[np.argsort(distances(samples, guess), kind="stable")]
    # The nearest sample of each face, since sliding never leaves a face.
    starts = starts[np.sort(np.unique(starts == 0, axis=0, return_index=True)[1])[:8]]
    direct = converge(kinetics, np.where(np.isnan(guess), starts, guess), signed)
    starts = np.vstack([direct[kinetics.imbalance(direct) < BALANCED][:2], starts])
    ends = np.array([_slide(kinetics, start, guess, signed) for start in starts])
    gaps = distances(ends, guess)
    tied = ends[gaps <= gaps.min() + 1e-14 * np.nanmax(np.abs(guess))]
    return tied[np.argmax(np.count_nonzero(tied, axis=1))]


def is_determined(kinetics: Kinetics, state: np.ndarray, guess: np.ndarray) -> bool:
    """Whether every move along the continuum changes a species that the guess names."""
    directions = tangents(kinetics, state)
    if not directions.size:
        return True
    return bool(np.linalg.matrix_rank(directions[~np.isnan(guess)], 1e-12) == directions.shape[1])


def _slide(
    kinetics: Kinetics, state: np.ndarray, guess: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    """Step along the tangents towards the guess, and fall back onto the continuum."""
    named = ~np.isnan(guess)
    for _ in range(50):
        directions = tangents(kinetics, state)
        step = directions @ np.linalg.lstsq(directions[named], (guess - state)[named])[0]
        if (np.abs(step) <= 1e-14 * np.abs(state)).all():
            break
        trials = state + 0.5 ** np.arange(12)[:, None] * step
        trials = converge(kinetics, trials[((trials >= 0) | signed).all(axis=1)], signed)
        trials = trials[kinetics.imbalance(trials) < BALANCED]
        gaps = distances(trials, guess)
        if not len(trials) or gaps.min() >= distances(state, guess):
            break
        state = trials[np.argmin(gaps)]
    return state
