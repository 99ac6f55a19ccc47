"""Find and locate the folds, branch points and Hopf points within one step."""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from femturing.solvers.continuation.arclength import Solution, between
from femturing.solvers.continuation.problem import Eigenvalues, Problem

type Kind = Literal["regular", "fold", "branch", "hopf"]

FLAT = 1e-7  # a tangent's parameter part below this has no reliable sign
SPLIT = 0.01  # of a real eigenvalue's travel in the step: a frequency below this is rounding


@dataclass(frozen=True, eq=False)
class Event:
    kind: Kind
    share: float
    """How far along the step it lies."""
    solution: Solution
    unstable: int
    """Without the eigenvalues that are crossing."""
    multiplicity: int = 0
    frequency: float = 0.0


class _Lost(Exception):
    """Newton's method failed on the way."""


def find_events(
    problem: Problem, a: Solution, b: Solution, before: Eigenvalues, after: Eigenvalues
) -> list[Event]:
    return sorted(_Step(problem, a, b, before, after).events(), key=lambda event: event.share)


class _Step:
    def __init__(
        self, problem: Problem, a: Solution, b: Solution, before: Eigenvalues, after: Eigenvalues
    ) -> None:
        self._problem, self._sorted = problem, problem.sorts_eigenvalues
        self._solutions = {0.0: a, 1.0: b}
        self._spectra = {0.0: before, 1.0: after}
        # Conserved totals and free translations stay at zero, in the way of those that cross.
        self._idle = min(int((np.abs(e.values) <= e.neutral).sum()) for e in (before, after))
        self._length = max(len(before.values), len(after.values))
        self._count = max(before.unstable, after.unstable) + self._idle + 1

    def events(self) -> list[Event]:
        growing = [self._values(end).real > self._spectra[end].neutral for end in (0.0, 1.0)]
        crossing = list(np.flatnonzero(growing[0] != growing[1]))
        if not (self._spectra[0.0].complete and self._spectra[1.0].complete) and self._sorted:
            crossing = []
        events = []
        slopes = [self._solutions[end].tangent.position for end in (0.0, 1.0)]
        if slopes[0] * slopes[1] < 0 and max(map(abs, slopes)) > FLAT:
            share = self._root(lambda at: self._solution(at).tangent.position)
            real = [index for index in crossing if not self._frequency(index, share)]
            values = self._values(share)
            turning = min(real or np.arange(len(values)), key=lambda index: abs(values[index]))
            if real:
                crossing.remove(turning)
            unstable = int((np.delete(values, turning).real > self._spectra[0.0].neutral).sum())
            # Where a branch turns and no eigenvalue crosses, it is the side arm of a pitchfork.
            # A slow one may cross without leaving the band of those that count as neutral.
            crosses = real or self._values(0.0)[turning].real * self._values(1.0)[turning].real < 0
            kind: Kind = "fold" if crosses or not self._spectra[1.0].complete else "branch"
            events.append(Event(kind, share, self._solution(share), unstable, 1))
        while crossing:
            events.append(self._crossing(crossing))
        return events

    def _crossing(self, crossing: list[np.intp]) -> Event:
        """Locate the first of these eigenvalues' crossings, and strike out all that cross there."""
        first = crossing[0]
        ends = [self._values(at)[first].real for at in (0.0, 1.0)]
        travel, neutral = abs(ends[1] - ends[0]), self._spectra[0.0].neutral
        # Until it crosses, its place may be held by an eigenvalue that stays at zero.
        hidden = not self._sorted and abs(min(ends)) <= neutral

        def growth(at: float) -> float:
            value = float(self._values(at)[first].real)
            return -travel if hidden and value <= neutral else value

        share = self._root(growth)
        values = self._values(share)
        close = max(100 * self._problem.precision, 1e-7) * travel
        frequency = self._frequency(first, share)
        together = [
            index
            for index in crossing
            if abs(values[index].real - values[first].real) <= close
            and bool(self._frequency(index, share)) == bool(frequency)
        ]
        crossing[:] = [index for index in crossing if index not in together]
        # One that stays at zero may seem to grow here, by rounding, as the two meet.
        most = np.maximum(self._values(0.0).real, self._values(1.0).real)
        unstable = int((np.delete(np.minimum(values.real, most), together) > neutral).sum())
        if frequency:
            pairs = max(len(together) // 2, 1)
            return Event("hopf", share, self._solution(share), unstable, pairs, frequency)
        return Event("branch", share, self._solution(share), unstable, len(together))

    def _frequency(self, index: np.intp, share: float) -> float:
        """Where a real eigenvalue meets a conserved total's zero, rounding may pair the two."""
        start, here, end = (self._values(at)[index] for at in (0.0, share, 1.0))
        is_rounding = start.imag == end.imag == 0 and abs(here.imag) < SPLIT * abs(end - start)
        return 0.0 if is_rounding else float(abs(here.imag))

    def _root(self, function: Callable[[float], float]) -> float:
        cached = functools.cache(function)
        small = self._problem.precision * abs(cached(1.0) - cached(0.0))
        tried = [0.0, 1.0]

        def snapped(share: float) -> float:
            value = cached(share)
            tried.append(share)
            return value if abs(value) > small else 0.0

        if snapped(0.0) * snapped(1.0) < 0:
            with suppress(_Lost):
                brentq(snapped, 0.0, 1.0, xtol=self._problem.precision, maxiter=40, disp=False)
        return min(tried, key=lambda share: abs(cached(share)))

    def _solution(self, share: float) -> Solution:
        if share not in self._solutions:
            self._solutions[share] = self._between(share) or self._from_both_sides(share)
        return self._solutions[share]

    def _between(self, share: float) -> Solution | None:
        return between(self._problem, self._solutions[0.0], self._solutions[1.0], share)

    def _from_both_sides(self, share: float) -> Solution:
        """Newton's method fails at a singular point, which the very first trial may hit."""
        gap = self._problem.precision**0.5
        a, b = self._between(share - gap), self._between(share + gap)
        if a is None or b is None:
            raise _Lost
        return Solution(0.5 * (a.x + b.x), 0.5 * (a.tangent + b.tangent))

    def _spectrum(self, share: float) -> Eigenvalues:
        if share not in self._spectra:
            self._spectra[share] = self._problem.eigenvalues(self._solution(share).x, self._count)
        return self._spectra[share]

    def _values(self, share: float) -> NDArray[np.complex128]:
        """As long at every place. What was not computed lies left of all that was."""
        values = self._spectrum(share).values
        if self._sorted:
            values = np.delete(values, np.argsort(np.abs(values))[: self._idle])
        lowest = min(values.real.min(initial=0), -self._spectra[0.0].neutral)
        missing = max(self._length - len(values), 0)
        return np.append(values, np.full(missing, lowest))[: self._length]
