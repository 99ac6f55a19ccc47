"""The rightmost eigenvalues about a uniform state with very many, from the Laplacian's modes."""

from contextlib import closing
from itertools import pairwise
from math import inf

import numpy as np
from scipy.optimize import minimize_scalar

from femturing.core.parallel import from_root
from femturing.fem.system import State, System
from femturing.solvers.eigen.laplacian import Pencil
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.eigen.rightmost import Eigenpairs
from femturing.studies.spectra.operator import Laplacian
from femturing.theory import Equilibrium
from femturing.theory.crossings import crossings

MOST_LISTED = 100  # With more that grow, the coupled search is slow.
MOST_PEAKS = 4


def crowded_eigenpairs(
    system: System, state: State, equilibrium: Equilibrium, laplacian: Laplacian, count: int
) -> tuple[Eigenpairs, int] | None:
    """The `count` rightmost and the number that grow, or None if few grow. Collective."""
    # A species that does not move has unknowns at the fixed nodes, which no mode reaches.
    partly_fixed = laplacian.size < system.space.unknowns and not equilibrium.transport.any(1).all()
    if partly_fixed or not (equilibrium.bands and laplacian.separates and laplacian.definite):
        return None
    with closing(laplacian.pencil()) as modes, closing(CoupledPencil(system, 0.0, state)) as pencil:
        unstable = _count_growing(equilibrium, modes, pencil.rounding)
        if unstable <= max(MOST_LISTED, count):
            return None
        places = [modes.count_below(k2) for k2 in _peaks(equilibrium)]
        numbers = np.unique([np.arange(place - count, place + count + 1) for place in places])
        numbers = numbers[(numbers >= 0) & (numbers < modes.size)]
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        found = [modes.eigenpairs(int(run[0]), int(run[-1]) + 1) for run in runs]
        k2, shapes = (np.concatenate(parts) for parts in zip(*found, strict=True))
        matrices = equilibrium.jacobian - k2[:, None, None] * equilibrium.transport
        values, mixes = from_root(system.comm, lambda: tuple(np.linalg.eig(matrices)))

        order = np.argsort(-values.real.ravel(), kind="stable")  # Pairs stay side by side.
        kept = order[: count + int(values.ravel()[order[count - 1]].imag > 0)]
        mode, branch = np.unravel_index(kept, values.shape)
        values = values[mode, branch].astype(complex)
        shapes = laplacian.on_all_nodes(shapes[mode])
        vectors = shapes[:, :, None] * mixes[mode, :, branch].astype(complex)[:, None, :]
        residuals = pencil.residuals(values, vectors)
        return Eigenpairs(values, vectors, residuals, pencil.rounding, True), unstable


def _count_growing(equilibrium: Equilibrium, modes: Pencil, rounding: float) -> int:
    def growing(k2: float) -> int:
        return int((equilibrium.eigenvalues(k2).real > rounding).sum())

    constant = modes.count_zeros()
    edges = [0.0, *(k2 for k2 in crossings(equilibrium.jacobian, equilibrium.transport) if k2 > 0)]
    total = constant * growing(0.0)
    for low, high in pairwise([*edges, inf]):
        if each := growing((low + high) / 2 if high < inf else 2 * low):
            below = max(modes.count_below(low), constant) if low else constant
            total += each * (max(modes.count_below(high), constant) - below)
    return total


def _peaks(equilibrium: Equilibrium) -> list[float]:
    """The k² of the highest local maxima of growth. The fastest modes lie beside them."""
    peaks = []
    for low, high in equilibrium.bands:
        top = 1e8 * (low or 1.0) if high == inf else high
        grid = np.geomspace(low or 1e-12 * top, top, 1025)
        growth = np.concatenate([[-inf], equilibrium.growth(grid), [-inf]])
        tops = (growth[1:-1] > growth[:-2]) & (growth[1:-1] >= growth[2:])
        for place in np.flatnonzero(tops).tolist():
            peaks.append((growth[place + 1], grid[max(place - 1, 0)], grid[min(place + 1, 1024)]))
    return [
        minimize_scalar(
            lambda k2: -equilibrium.growth(k2), bounds=(low, high), options={"xatol": 1e-8 * high}
        ).x
        for _, low, high in sorted(peaks, reverse=True)[:MOST_PEAKS]
    ]
