"""The reasons for a leg of a branch to end."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from femturing.core.errors import InputError
from femturing.core.parallel import collectively
from femturing.fem.system import State
from femturing.solvers.continuation.arclength import Solution
from femturing.solvers.continuation.patterned import PatternedProblem
from femturing.solvers.continuation.problem import Vector
from femturing.solvers.continuation.records import Progress, Record
from femturing.theory import check_diffusion

RANGE_END = "it reached the end of the range"
CLOSED = "it retraces itself, or its mirror image"
ILL_POSED = "diffusion runs backwards beyond it, so the problem is ill-posed"
RETURNED = "it returns to the uniform state"
UNIFORM = 1e-6  # a pattern's relative amplitude
NEGATIVE = 1e-3  # of a species' largest value
ON_BRANCH = 0.03  # of the length of a known branch's step
POINTS_ON_BRANCH = 3


class Endings:
    """Watches one leg of one branch. With `has_twin`, the other leg has the same statistics."""

    def __init__(
        self, problem: PatternedProblem, progress: Progress, branch: int, *, has_twin: bool
    ) -> None:
        self._problem, self._progress, self._branch = problem, progress, branch
        self._streaks: dict[int, int] = {}
        self._has_twin = has_twin

    def before_starting(self, here: Solution) -> str | None:
        position, heading = here.x.position, here.tangent.position
        outward = (position <= 0 and heading < 0) or (position >= 1 and heading > 0)
        return RANGE_END if outward else None

    def ill_posed(self, x: Vector) -> str | None:
        """Past such a place, the eigenvalues and branch points would be those of the mesh."""
        system, axis = self._problem.system, self._problem.axis
        model = system.model.with_parameters({axis.name: axis.value(x.position)})
        try:
            with collectively(system.comm):
                check_diffusion(model, x.state, system.space.points)
        except InputError:
            return ILL_POSED
        return None

    def within_step(self, start: Solution, end: Solution) -> str | None:
        """Whether a patterned branch has passed through a uniform state, or fallen onto one."""
        inner = self._problem.inner
        one, other = self._pattern(start.x.state), self._pattern(end.x.state)
        sizes = np.sqrt([inner(one, one), inner(other, other)])
        if sizes[0] > UNIFORM and (sizes[1] < UNIFORM or inner(one, other) < 0):
            # A habitat's or a boundary's imprint on the first branch may simply change its sign.
            imposed = self._branch == 0 and not self._keeps_uniform(end.x)
            return None if imposed else RETURNED
        return None

    def after_step(self, record: Record, here: Solution) -> str | None:
        if here.x.position in (0, 1):
            return RANGE_END
        guarded = self._problem.system.nonnegative
        start = self._progress.records[self._progress.branches[self._branch].start]
        for i, (name, stats) in enumerate(record.species.items()):
            size = max(stats["max"], start.species[name]["max"], 1e-6 * self._problem.sizes[i])
            if guarded[i] and stats["min"] < -NEGATIVE * size:
                return f"the density {name} becomes negative"
        return self._retraces(record)

    def _pattern(self, state: State) -> State:
        system = self._problem.system
        return np.asarray(state - system.totals(state) / system.measure)

    def _keeps_uniform(self, x: Vector) -> bool:
        """Whether a uniform state changes at the same rate everywhere."""
        problem, system = self._problem, self._problem.system
        rates = problem.residual(Vector(x.state - self._pattern(x.state), x.position))
        mean = system.reduce(rates.sum(axis=0)) / system.measure
        uneven = (rates - np.outer(system.volumes, mean)) / system.mass_diagonal
        return problem.inner(uneven, uneven) < (1e-8 * problem.rate) ** 2

    def _retraces(self, record: Record) -> str | None:
        """Statistics stand in for states, so that a mirror image of a known branch counts too."""
        origin = self._progress.branches[self._branch].origin
        parent = None if origin is None else self._progress.records[origin].branch
        for number in range(len(self._progress.branches)):
            known = sorted(
                (each for each in self._progress.records if each.branch == number),
                key=lambda each: each.arclength,
            )
            if number == self._branch and self._has_twin:
                known = [each for each in known if each.arclength * record.arclength >= 0]
            # The leg's own last few steps are no evidence.
            recent = 5 * record.step if number == self._branch else -1.0
            near = any(
                self._lies_between(record, a, b)
                for a, b in pairwise(known)
                if min(abs(each.arclength - record.arclength) for each in (a, b)) > recent
                # Nor is being near the branch that it has only just left.
                and (number != parent or abs(record.arclength) > b.arclength - a.arclength)
            )
            self._streaks[number] = self._streaks.get(number, 0) + 1 if near else 0
            if self._streaks[number] >= POINTS_ON_BRANCH:
                return CLOSED if number == self._branch else f"it falls onto branch {number}"
        return None

    def _lies_between(self, record: Record, a: Record, b: Record) -> bool:
        # The two sides of a sharp fold are as close, but differ in their stability.
        if record.unstable not in (a.unstable, b.unstable):
            return False
        point, first, last = (place(self._problem, each) for each in (record, a, b))
        chord = last - first
        if not (length := np.linalg.norm(chord)):
            return False
        share = np.clip((point - first) @ chord / length**2, 0, 1)
        return bool(np.linalg.norm(first + share * chord - point) <= ON_BRANCH * length)


def place(problem: PatternedProblem, record: Record) -> NDArray[np.float64]:
    """Coordinates that a state shares with its mirror images."""
    statistics = np.array([list(stats.values()) for stats in record.species.values()])
    return np.append(statistics / problem.sizes[:, None], problem.axis.position(record.value))
