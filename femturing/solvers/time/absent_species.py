"""Species that start at zero: they have no size to measure errors by, and none may seed them."""

import math
from functools import cached_property

import femturing.core.backend  # noqa: F401

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.boundaries import relaxation_rate
from femturing.fem.system import State, System
from femturing.solvers.time.scheme import INSIDE


class AbsentSpecies:
    """Estimates what sources and boundaries bring in. All is collective."""

    def __init__(self, system: System, t: float, mean: Floats) -> None:
        self._system, self._start = system, (t, mean)

    def estimate_scale(
        self, t: float, end: float, state: State, absent: NDArray[np.bool_]
    ) -> Floats:
        """What arrives within the fastest time of the problem: now, or else at `end`."""
        span = min(self._fastest_time, end - t)
        sizes = self._brought(t + span, span, state, absent)
        if math.isfinite(end) and not sizes[absent].all():
            sizes = np.where(sizes > 0, sizes, self._brought(end, span, state, absent))
        return sizes

    def keep_out(self, t: float, state: State, absent: NDArray[np.bool_]) -> None:
        """Clear what a solver's rounding left of a species that nothing brings in."""
        system = self._system
        if absent.any() and system.reduce(np.abs(state[:, absent]).sum(axis=0)).any():
            rates = np.empty_like(state)
            system.rhs(t * (1 - INSIDE), np.where(absent, 0.0, state), rates)
            if not system.reduce(np.abs(rates[:, absent]).sum(axis=0)).any():
                state[:, absent] = 0

    @cached_property
    def _fastest_time(self) -> float:
        return 1 / relaxation_rate(self._system.model, self._system.boundaries, *self._start)

    def _brought(self, t: float, span: float, state: State, absent: NDArray[np.bool_]) -> Floats:
        system, t = self._system, t * (1 - INSIDE)
        trial, sizes = np.where(absent, 0.0, state), np.zeros(len(absent))
        # One absent species may be made from another.
        while (left := absent & (sizes == 0)).any():
            trial[:, left] = span * system.du_dt(t, trial)[:, left]
            system.constrain(t, trial)
            local = np.abs(np.nan_to_num(trial, posinf=0, neginf=0)).max(axis=0, initial=0)
            sizes[left] = system.reduce(local, MPI.MAX)[left]
            if not sizes[left].any():
                break
        return sizes
