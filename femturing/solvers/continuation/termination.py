"""The tests that end a half-branch."""

from collections import Counter
from itertools import pairwise

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.core.parallel import collectively
from femturing.solvers.continuation.arclength import Solution
from femturing.solvers.continuation.problem import BranchProblem, Vector
from femturing.solvers.continuation.records import Progress, Reason, Record, Termination
from femturing.solvers.continuation.sizes import NEGATIVE
from femturing.theory import check_diffusion

ROUNDING = 1e-6  # of a species' unit: smaller values have no reliable sign
ON_BRANCH = 0.03  # of the length of a known branch's step
POINTS_ON_BRANCH = 3  # in a row
RECENT_STEPS = 5  # a half-branch is always near its own last few points


class TerminationTests:
    """Watches one half-branch. With `has_twin`, the other half has the same statistics."""

    def __init__(
        self, problem: BranchProblem, progress: Progress, number: int, *, has_twin: bool
    ) -> None:
        self._problem, self._progress, self._has_twin = problem, progress, has_twin
        self._number, self._branch = number, progress.branches[number]
        self._streaks: Counter[int] = Counter()
        self._invariants: dict[int, Floats] = {}

    def before_starting(self, here: Solution) -> Termination | None:
        position, dp_ds = here.x.position, here.tangent.position
        outward = (position <= 0 and dp_ds < 0) or (position >= 1 and dp_ds > 0)
        return Termination(Reason.RANGE_END) if outward else None

    def within_step(self, start: Vector, end: Vector) -> Termination | None:
        """A reason not to accept the step."""
        if not self._is_well_posed(end):
            return Termination(Reason.ILL_POSED)
        if self._problem.loses_pattern(start, end, bifurcated=self._branch.origin is not None):
            return Termination(Reason.UNIFORM)
        return None

    def after_step(self, record: Record, here: Solution) -> Termination | None:
        if here.x.position in (0, 1):
            return Termination(Reason.RANGE_END)
        problem, start = self._problem, self._progress.records[self._branch.start]
        for i, (name, stats) in enumerate(record.species.items()):
            size = max(stats["max"], start.species[name]["max"], ROUNDING * problem.sizes[i])
            if problem.system.nonnegative[i] and stats["min"] < -NEGATIVE * size:
                return Termination(Reason.NEGATIVE, name)
        for number in range(len(self._progress.branches)):
            self._streaks[number] = self._streaks[number] + 1 if self._is_on(number, record) else 0
            if self._streaks[number] >= POINTS_ON_BRANCH:
                if number == self._number:
                    return Termination(Reason.CLOSED)
                return Termination(Reason.KNOWN_BRANCH, str(number))
        return None

    def _is_well_posed(self, x: Vector) -> bool:
        """Where it is not, the eigenvalues and branch points would be those of the mesh."""
        system, axis = self._problem.system, self._problem.axis
        model = system.model.with_parameters({axis.name: axis.value(x.position)})
        try:
            with collectively(system.comm):
                check_diffusion(model, self._problem.on_mesh(x.state), system.space.points)
        except InputError:
            return False
        return True

    def _is_on(self, number: int, record: Record) -> bool:
        """Statistics stand in for states, so that a mirror image of that branch counts too."""
        origin, known = self._branch.origin, self._progress.along(number)
        is_parent = origin is not None and self._progress.records[origin].branch == number
        if number == self._number and self._has_twin:
            known = [each for each in known if each.arclength * record.arclength >= 0]
        recent = RECENT_STEPS * record.step if number == self._number else -1.0
        return any(
            self._lies_between(record, a, b)
            for a, b in pairwise(known)
            if min(abs(each.arclength - record.arclength) for each in (a, b)) > recent
            # It is also near the branch that it has only just left.
            and (not is_parent or abs(record.arclength) > b.arclength - a.arclength)
        )

    def _lies_between(self, record: Record, a: Record, b: Record) -> bool:
        # The two sides of a sharp fold are as close, but differ in their stability.
        if record.unstable not in (a.unstable, b.unstable):
            return False
        point, first, last = map(self._place, (record, a, b))
        chord = last - first
        if not (length := np.linalg.norm(chord)):
            return False
        share = np.clip((point - first) @ chord / length**2, 0, 1)
        return bool(np.linalg.norm(first + share * chord - point) <= ON_BRANCH * length)

    def _place(self, record: Record) -> Floats:
        if record.number not in self._invariants:
            self._invariants[record.number] = record.invariants(self._problem)
        return self._invariants[record.number]
