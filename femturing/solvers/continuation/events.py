"""Find and locate the folds, branch points and Hopf points within one step.

Each is the zero of a test function along the branch (Kuznetsov 2004, chapter 10): dp/ds for a fold,
and an eigenvalue's real part for the others. Unlike a determinant, these see a double crossing.
Brent's (1973) method locates the zero.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from femturing.solvers.continuation.arclength import Solution, between
from femturing.solvers.continuation.problem import BranchProblem, Eigenvalues, Kind

FLAT = 1e-7  # a dp/ds below this has no reliable sign
SPLIT = 0.01  # of a real eigenvalue's travel in the step: a frequency below this is rounding
# Eigenvalues cross together if they differ by this many times the precision, or by rounding.
TOGETHER, ROUNDING = 100, 1e-7  # of their travel in the step
BRENT_STEPS = 40
ENDS = (0.0, 1.0)  # as shares of the step


@dataclass(frozen=True, eq=False)
class Crossing:
    """An eigenvalue at the `end` of its step where it grows: number `index` of that `spectrum`."""

    end: Solution
    spectrum: Eigenvalues
    index: int
    travel: complex
    """How much its growth and its frequency change in the step."""
    width: float
    """Of the step, along the parameter's axis."""

    def shifts(self, one: complex, other: complex) -> tuple[float, float]:
        """How far the crossing's position and frequency move, if the eigenvalue changes so."""
        share = abs(other.real - one.real) / (self.travel.real or 1e-300)
        frequency = abs(abs(other.imag) - abs(one.imag)) + share * self.travel.imag
        return float(share * self.width), float(frequency)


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
    crossing: Crossing | None = None
    """None where the branch turns."""


class _Lost(Exception):
    """Newton's method failed on the way."""


class Step:
    """From the solution a, whose spectrum is `before`, to b, whose spectrum is `after`."""

    def __init__(
        self,
        problem: BranchProblem,
        a: Solution,
        b: Solution,
        before: Eigenvalues,
        after: Eigenvalues,
    ) -> None:
        self._problem, self._sorted = problem, not problem.tracks_eigenvalues
        self._solutions = {0.0: a, 1.0: b}
        self._spectra = {0.0: before, 1.0: after}
        # Conserved totals and free translations stay at zero, in the way of those that cross.
        self._idle = min(len(before.zeros), len(after.zeros))
        self._neutral = before.neutral
        self._length = max(len(before.values), len(after.values))
        self._count = max(map(problem.count_unstable, (before, after))) + self._idle + 1

    def events(self) -> list[Event]:
        before, after = (
            self._problem.unstable(self._values(end), self._spectra[end].neutral) for end in ENDS
        )
        crossing = list(np.flatnonzero(before != after))
        if self._sorted and not all(self._spectra[end].complete for end in ENDS):
            crossing = []
        dp_ds = [self._solutions[end].tangent.position for end in ENDS]
        turns = dp_ds[0] * dp_ds[1] < 0 and max(map(abs, dp_ds)) > FLAT
        events = [self._turn(crossing)] if turns else []
        while crossing:
            events.append(self._crossing(crossing))
        return sorted(events, key=lambda event: event.share)

    def _turn(self, crossing: list[np.intp]) -> Event:
        """Locate the zero of dp/ds, and strike out the eigenvalue that crosses there."""
        share = self._root(lambda at: self._solution(at).tangent.position)
        real = [index for index in crossing if not self._frequency(index, share)]
        values = self._values(share)
        turning = min(real or np.arange(len(values)), key=lambda index: abs(values[index]))
        if real:
            crossing.remove(turning)
        unstable = int(np.delete(self._unstable(share), turning).sum())
        # Where a branch turns and no eigenvalue crosses, it is the side arm of a pitchfork.
        # A slow one may cross without leaving the band of those that count as neutral.
        crosses = real or self._values(0.0)[turning].real * self._values(1.0)[turning].real < 0
        kind: Kind = "fold" if crosses or not self._spectra[1.0].complete else "branch"
        return Event(kind, share, self._solution(share), unstable, 1)

    def _crossing(self, crossing: list[np.intp]) -> Event:
        """Locate the first of these eigenvalues' crossings, and strike out all that cross there."""
        first = crossing[0]
        ends = [self._values(at)[first].real for at in ENDS]
        travel, neutral = abs(ends[1] - ends[0]), self._neutral
        # Until it crosses, its place may be held by an eigenvalue that stays at zero.
        hidden = not self._sorted and abs(min(ends)) <= neutral

        def growth(at: float) -> float:
            value = float(self._values(at)[first].real)
            return -travel if hidden and value <= neutral else value

        share = self._root(growth)
        values = self._values(share)
        close = max(TOGETHER * self._problem.precision, ROUNDING) * travel
        frequency = self._frequency(first, share)
        together = [
            index
            for index in crossing
            if abs(values[index].real - values[first].real) <= close
            and bool(self._frequency(index, share)) == bool(frequency)
        ]
        crossing[:] = [index for index in crossing if index not in together]
        # One that stays at zero may seem to grow here, by rounding, as the two meet.
        growing = self._unstable(share) & (self._unstable(0.0) | self._unstable(1.0))
        unstable = int(np.delete(growing, together).sum())
        kind: Kind = "hopf" if frequency else "branch"
        count = max(len(together) // 2, 1) if frequency else len(together)
        solution = self._solution(share)
        return Event(kind, share, solution, unstable, count, frequency, self._at_its_end(first))

    def _at_its_end(self, index: np.intp) -> Crossing:
        a, b = (self._values(at)[index] for at in ENDS)
        end, value = (0.0, a) if a.real > b.real else (1.0, b)
        spectrum, (one, other) = self._spectra[end], (self._solutions[at] for at in ENDS)
        place = np.abs(spectrum.values - value).argmin() if self._sorted else index
        slope = max(abs(one.tangent.position), abs(other.tangent.position))
        travel = complex(abs(b.real - a.real), abs(abs(b.imag) - abs(a.imag)))
        width = slope * self._problem.norm(other.x - one.x)
        return Crossing(self._solutions[end], spectrum, int(place), travel, width)

    def _frequency(self, index: np.intp, share: float) -> float:
        """Where a real eigenvalue meets a conserved total's zero, rounding may pair the two."""
        start, here, end = (self._values(at)[index] for at in (0.0, share, 1.0))
        is_rounding = start.imag == end.imag == 0 and abs(here.imag) < SPLIT * abs(end - start)
        return 0.0 if is_rounding else float(abs(here.imag))

    def _root(self, function: Callable[[float], float]) -> float:
        cached, precision = functools.cache(function), self._problem.precision
        small = precision * abs(cached(1.0) - cached(0.0))
        tried = list(ENDS)

        def snapped(share: float) -> float:
            value = cached(share)
            tried.append(share)
            return value if abs(value) > small else 0.0

        if snapped(0.0) * snapped(1.0) < 0:
            with suppress(_Lost):
                brentq(snapped, *ENDS, xtol=precision, maxiter=BRENT_STEPS, disp=False)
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

    def _unstable(self, share: float) -> NDArray[np.bool_]:
        return self._problem.unstable(self._values(share), self._neutral)

    def _values(self, share: float) -> NDArray[np.complex128]:
        """As long at every place. What was not computed lies left of all that was."""
        if share not in self._spectra:
            x = self._solution(share).x
            self._spectra[share] = self._problem.eigenvalues_between(x, self._count)
        values = self._spectra[share].values
        if self._sorted:
            values = np.delete(values, np.argsort(np.abs(values))[: self._idle])
        lowest = min(values.real.min(initial=0), -self._neutral)
        missing = max(self._length - len(values), 0)
        return np.append(values, np.full(missing, lowest))[: self._length]
