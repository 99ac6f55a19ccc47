"""Accurate solves with a system's operator, by the factorisation that time stepping uses."""

import numpy as np
from numpy.typing import NDArray

from femturing.fem.system import State, System
from femturing.solvers.linear.preconditioners import Assembled, use_lu

CONSERVED = 1e-13  # a total's change, relative to the terms that make it up


def rounding_filter(
    changes: NDArray[np.float64], terms: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The matrix that takes each species' total rate to its part that conservation forbids.

    Each row of `changes` is a sample of those totals, and `terms` is the size of their summands.
    """
    terms = np.where(terms > 0, terms, 1.0)
    if not (np.isfinite(changes).all() and np.isfinite(terms).all()):
        return np.zeros((len(terms), len(terms)))
    _, sizes, rows = np.linalg.svd(changes / terms)
    laws = rows[sizes < CONSERVED]
    return np.asarray((laws / terms).T @ (laws * terms))


class DirectSolver:
    """Solutions keep the totals that the system conserves, however small the shift. Collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._lu: Assembled | None = None
        self._b, self._x = system.vector(), system.vector()
        self._forbidden = np.zeros((system.shape[1],) * 2)

    def factor(self, t: float, state: State, shift: float) -> None:
        rates = np.empty(self._system.shape)
        self._system.rhs(t, state, rates)
        self._system.linearise(t, state, shift)
        self._forbidden = self._find_laws(state, rates)
        self._lu = self._lu or Assembled(self._system, use_lu, refresh_cost=0)
        self._lu.refresh()

    def solve(self, b: State) -> State:
        """With one step of refinement, since the factorisation may not pivot.

        The system must not have been linearised again since `factor`.
        """
        if self._forbidden.any():
            # A small shift would blow this part, which is only rounding, up into a drift.
            excess = self._system.reduce(b.sum(axis=0)) @ self._forbidden
            b = b - np.outer(self._system.volumes / self._system.measure, excess)
        x = self._apply(b)
        self._system.apply(x, self._system.view(self._b))
        x += self._apply(b - self._system.view(self._b))
        if self._forbidden.any():
            x -= self._system.totals(x) @ self._forbidden / self._system.measure
        return x

    def close(self) -> None:
        if self._lu is not None:
            self._lu.close()
        self._b.destroy()
        self._x.destroy()

    def _find_laws(self, state: State, rates: State) -> NDArray[np.float64]:
        system, random = self._system, np.random.default_rng(self._system.comm.rank)
        sizes = system.reduce(np.abs(state).sum(axis=0)) / system.space.size
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        changes, terms, image = [rates.sum(axis=0)], np.zeros(len(sizes)), np.empty(system.shape)
        for moved in (*np.diag(sizes), sizes):
            probe = moved * random.random(system.shape)
            system.apply(probe, image)
            image -= system.shift * system.mass_times(probe)
            changes.append(image.sum(axis=0))
            terms += np.abs(image).sum(axis=0)
        totals = system.reduce(np.array([*changes, terms]))
        return rounding_filter(totals[:-1], totals[-1])

    def _apply(self, b: State) -> State:
        assert self._lu is not None
        self._system.view(self._b)[:] = b
        self._lu.apply(self._b, self._x)
        return self._system.view(self._x).copy()
