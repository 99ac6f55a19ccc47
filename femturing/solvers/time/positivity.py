"""Densities stay non-negative, and never by silent clipping."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.fem.summary import Summary
from femturing.fem.system import State, System
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.scheme import StepFailed
from femturing.solvers.time.tolerance import LOW_DENSITY, Tolerance

LIFT_BUDGET = 0.01  # of a species' largest total


class Positivity:
    """Rejects a step that undershoots zero by more than the tolerance, and lifts the rest.

    Obtuse cells, degree 2 and steep taxis undershoot however short the step. That is lifted too,
    up to a budget. `notes` reports it all.
    """

    def __init__(self, system: System, start: Summary, allow_negative: bool) -> None:
        self._system = system
        self._names = system.model.species
        self._unsigned = np.array([name not in system.model.signed for name in self._names])
        self._unsigned &= (start.min >= 0) & (not allow_negative)
        # Other species keep their sign only while all the densities that they depend on do.
        self.guarded = system.nonnegative & self._unsigned[system.nonnegative].all()
        self._lifted = np.zeros(len(self._names))
        self._deepest = np.zeros(len(self._names))
        self._largest_mean = np.abs(start.mean)
        self._coming = np.full(len(self._names), np.inf)
        """A mean that the boundary is yet to bring about. Unbounded until something is lifted."""
        self._first_negative: dict[str, float] = {}

    def enforce(self, t: float, state: State, tolerance: Tolerance) -> None:
        """Lift the state in place, or raise StepFailed. Collective."""
        system = self._system
        local = [
            -column.min(initial=0.0) if guarded else 0.0
            for column, guarded in zip(state.T, self.guarded, strict=True)
        ]
        depth = system.reduce(np.array(local), MPI.MAX)
        if not depth.any():
            tolerance.exempt = None
            return
        lift = np.where(self.guarded, np.maximum(-state, 0), 0)
        drained = None
        if (depth > tolerance.absolute).any():
            drained = (lift > 0) & (system.du_dt(t, state + lift) < 0)
            if system.lumped:
                self._reject_overshoots(lift > tolerance.absolute, drained)
        tolerance.exempt = drained
        state += lift
        held = system.reduce(state.max(axis=0, initial=0, where=system.boundaries.fixed), MPI.MAX)
        coming = np.maximum(held, LOW_DENSITY * tolerance.foreseen)
        self._coming = np.where(depth > 0, coming, self._coming)
        self._deepest = np.maximum(self._deepest, depth)
        self._lifted += system.reduce(np.abs(system.volumes) @ lift) / system.measure

    def _reject_overshoots(self, deep: NDArray[np.bool_], drained: NDArray[np.bool_]) -> None:
        counts = self._system.reduce(np.array([deep.sum(axis=0), (deep & drained).sum(axis=0)]))
        for name, count, by_mesh in zip(self._names, *counts, strict=True):
            if count and not by_mesh:
                raise StepFailed(f"the density {name} went negative")

    def lift(self, state: State) -> State:
        """For a state between two steps, which errs by no more than they do."""
        return np.where(self.guarded, np.maximum(state, 0), state)

    def follow(self, t: float, summary: Summary, tolerance: Tolerance) -> str | None:
        """Why the run cannot go on, if that is so."""
        self._largest_mean = np.maximum(self._largest_mean, np.abs(summary.mean))
        for i, name in enumerate(self._names):
            if self._unsigned[i] and summary.min[i] < -tolerance.absolute[i]:
                self._first_negative.setdefault(name, t)
            scale = max(self._largest_mean[i], tolerance.absolute[i], self._coming[i])
            if self._lifted[i] > LIFT_BUDGET * scale:
                space = self._system.space
                degree = "" if space.degree == 1 else ", use degree 1"
                return (
                    f"the density {name} keeps going negative, however short the step. The mesh "
                    f"is too coarse for its fronts: refine it (try a mesh size of "
                    f"{space.domain.mesh_size / 2:.2g}){degree}, or allow negative values "
                    "(--allow-negative)"
                )
        return None

    def persist(self, memory: Memory) -> None:
        names = ("_lifted", "_deepest", "_largest_mean", "_first_negative")
        memory.attributes("positivity", self, *names)

    def notes(self) -> list[str]:
        lifted = [
            f"{name} undershot zero by up to {depth:.1e} and was lifted to zero; in all that "
            f"added {amount / (mean or 1):.1e} of its largest total."
            for name, depth, amount, mean in zip(
                self._names, self._deepest, self._lifted, self._largest_mean, strict=True
            )
            if depth > np.finfo(float).eps * mean  # less is rounding
        ]
        return lifted + [
            f"{name} went negative at t = {t:.6g}, as its equations allow. If that is meant, "
            "list it under `signed` in the model."
            for name, t in self._first_negative.items()
        ]
