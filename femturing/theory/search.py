"""A seeded multi-start search for equilibria, for kinetics that elimination cannot settle."""

import numpy as np

from femturing.theory.kinetics import Kinetics

STARTS = 1500
DECADES = 12
BALANCED = 1e-13  # the imbalance of a root
SAME = 1e-6  # rounding leaves a double root this uncertain
SINGULAR = 1e-9


def search_roots(kinetics: Kinetics, signed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The isolated roots that were found, and samples of any continuum of roots."""
    random = np.random.default_rng(0)
    shape = (STARTS, len(signed))
    spread = random.choice([1, 3, DECADES / 2], (STARTS, 1))
    centre = random.uniform(-1, 1, (STARTS, 1)) * spread
    starts = 10 ** (centre + random.uniform(-1, 1, shape) * spread)
    starts[signed & (random.random(shape) < 0.5)] *= -1
    starts[random.random(shape) < random.choice([0, 0, 0.25, 0.6], (STARTS, 1))] = 0
    roots = converge(kinetics, starts, signed, per_capita=random.random(STARTS) < 0.5)
    roots = distinct(roots[kinetics.imbalance(roots) < BALANCED])

    # A root on a continuum does not come back after a nudge, and its Jacobian is singular.
    nudged = converge(kinetics, roots * random.uniform(0.9, 1.1, roots.shape), signed)
    moved = ~np.isclose(nudged, roots, rtol=1e-4, atol=0).all(axis=1)
    moved &= (kinetics.imbalance(nudged) < BALANCED) & np.isclose(nudged, roots, rtol=0.5).all(1)
    singular = _is_singular(kinetics, roots)
    loose = singular & (moved & singular).any()
    return roots[~loose], roots[loose]


def on_continuum(
    kinetics: Kinetics, root: np.ndarray, samples: np.ndarray, signed: np.ndarray
) -> bool:
    """Whether a continuum ends or crosses at this root, which then looks like an isolated one."""
    typical = np.array([np.median(each[each > 0]) if each.any() else 1 for each in abs(samples.T)])
    nudges = 1e-3 * np.where(root == 0, typical, np.abs(root))
    found = converge(kinetics, root + np.vstack([np.diag(nudges), nudges]), signed)
    found = found[kinetics.imbalance(found) < BALANCED]
    gaps = np.abs((found - root) / nudges).max(axis=1)
    return bool((_is_singular(kinetics, found) & (gaps > 0.01) & (gaps < 10)).any())


def converge(
    kinetics: Kinetics, starts: np.ndarray, signed: np.ndarray, per_capita: np.ndarray | None = None
) -> np.ndarray:
    """Gauss-Newton in relative steps from every start. A species at zero stays there.

    Dividing the rates by the densities (`per_capita`) keeps a start from sliding to zero.
    """
    states = starts.copy()
    active = np.arange(len(states))
    identity = np.eye(len(signed))
    for _ in range(80):
        if not active.size:
            break
        current = states[active]
        rates = kinetics.reaction(current)
        with np.errstate(all="ignore"):
            slopes = _relative_slopes(kinetics, current)
            if per_capita is not None:
                divided = per_capita[active, None] & (current != 0) & ~signed
                slopes -= np.where(divided, rates, 0)[:, :, None] * identity
            scale = np.maximum(np.abs(slopes).max(axis=2), 1e-6 * np.abs(rates)) + 1e-300
            slopes, rates = slopes / scale[:, :, None], rates / scale
        usable = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(rates).all(axis=1)
        active, current = active[usable], current[usable]
        steps = -(np.linalg.pinv(slopes[usable], rcond=1e-13) @ rates[usable, :, None])[:, :, 0]
        lengths = np.abs(steps).max(axis=1, initial=0)
        steps *= (3 / np.maximum(lengths, 3))[:, None]
        states[active] = current * np.where(signed, 1 + steps, np.exp(steps)) + 0.0
        sizes = np.abs(states[active])
        escaped = ((sizes > 1e30) | ((sizes < 1e-30) & (sizes > 0))).any(axis=1)
        states[active[escaped]] = np.nan
        active = active[(lengths > 1e-14) & ~escaped]
    return states


def tangents(kinetics: Kinetics, root: np.ndarray) -> np.ndarray:
    """Columns spanning the directions in which no rate changes and zero densities stay zero."""
    present = root != 0
    if not present.any():
        return np.zeros((len(root), 0))
    _, values, vectors = np.linalg.svd(_scaled_slopes(kinetics, root[None])[0][:, present])
    return np.linalg.qr(np.diag(root)[:, present] @ vectors[values < SINGULAR].T)[0]


def distinct(roots: np.ndarray) -> np.ndarray:
    """The first of each group of roots that agree to within rounding."""
    kept = []
    while len(roots):
        kept.append(roots[0])
        roots = roots[(np.abs(roots - roots[0]) > SAME * np.abs(roots[0])).any(axis=1)]
    return np.array(kept).reshape(-1, roots.shape[1])


def _is_singular(kinetics: Kinetics, roots: np.ndarray) -> np.ndarray:
    values = np.linalg.svd(_scaled_slopes(kinetics, roots), compute_uv=False)
    return (values >= SINGULAR).sum(axis=1) < np.count_nonzero(roots, axis=1)


def _scaled_slopes(kinetics: Kinetics, states: np.ndarray) -> np.ndarray:
    slopes = np.nan_to_num(_relative_slopes(kinetics, states))
    return slopes / (np.abs(slopes).max(axis=2, keepdims=True) + 1e-300)


def _relative_slopes(kinetics: Kinetics, states: np.ndarray) -> np.ndarray:
    columns = states[:, None, :]
    return np.where(columns == 0, 0, kinetics.jacobian(states)) * columns
