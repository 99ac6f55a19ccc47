"""Leave a branch point along each new branch."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from femturing.continuation.arclength import Solution, correct
from femturing.continuation.directions import alike, directions, moments
from femturing.continuation.patterned import PatternedProblem
from femturing.continuation.problem import Vector
from femturing.continuation.records import Branch, Progress, Record
from femturing.fem.system import State

# Where the mesh has split a repeated point, some branches exist only beyond a small amplitude.
FIRST_STEPS = (0.005, 0.015, 0.045, 0.12)
ALIGNED = 0.9  # the cosine between a direction and the state found along it
SAME_POINT = 0.02  # relative, in the parameter


class Switcher:
    def __init__(self, problem: PatternedProblem, progress: Progress) -> None:
        self._problem, self._progress = problem, progress

    def departures(
        self, origin: Record, here: Vector, kernel: list[State]
    ) -> Iterator[tuple[Solution, Branch]]:
        """The start of each branch that is no mirror image of a known one."""
        problem, system = self._problem, self._problem.system
        species = self._leading_species(kernel[0])
        for direction in directions(system, kernel, species):
            # Hot spots lie forward, so that the order does not depend on an eigenvector's sign.
            skew = moments(system, direction[:, species])[0]
            tangent = Vector(direction * (-1 if skew < -1e-6 else 1), 0.0)
            start = Solution(here, 1 / problem.norm(tangent) * tangent)
            kind = np.abs(moments(system, direction[:, species]))
            if self._is_known(origin, kind, len(kernel) > 1):
                continue
            ahead, behind = (self.first_step(Solution(here, s * start.tangent)) for s in (1, -1))
            if ahead is None and behind is None:
                continue
            branch = Branch(len(self._progress.records), origin.number, moments=kind.tolist())
            if ahead and behind and self._mirrored(ahead, behind, here, kind):
                branch.endings["backward"] = "it mirrors the forward leg"
            yield start, branch

    def first_step(self, start: Solution) -> Solution | None:
        """The plane of the corrector keeps Newton's method off the branch that it leaves."""
        problem = self._problem
        for length in FIRST_STEPS:
            found = correct(problem, start.x + length * start.tangent, start.tangent, steps=25)
            if found is None or not 0 <= found.x.position <= 1:
                continue
            # The old branch moves with the parameter too, which is no part of the new shape.
            moved = found.x - start.x
            shape = moved.state - self._old_branch(start, moved.position)
            if length > ALIGNED * np.sqrt(problem.inner(shape, shape)):
                return found
        return None

    def _old_branch(self, start: Solution, distance: float) -> State:
        problem, tangent = self._problem, start.tangent.state
        slope = problem.parameter_slope(start.x)
        problem.factor(start.x)
        drift = problem.solve(slope)
        return distance * (drift - problem.inner(drift, tangent) * tangent)

    def _leading_species(self, vector: State) -> int:
        """The first species, unless the mode hardly moves it."""
        parts = [vector * unit for unit in np.eye(vector.shape[1])]
        sizes = np.array([self._problem.inner(part, part) for part in parts])
        return int(np.argmax(sizes > 1e-6 * sizes.max()))

    def _is_known(self, origin: Record, kind: NDArray[np.float64], repeated: bool) -> bool:
        for branch in self._progress.branches:
            if branch.origin is not None and alike(kind, np.array(branch.moments)):
                gap = abs(self._progress.records[branch.origin].value - origin.value)
                if gap == 0 or (repeated and gap <= SAME_POINT * abs(origin.value)):
                    return True
        return False

    @staticmethod
    def _mirrored(
        ahead: Solution, behind: Solution, here: Vector, kind: NDArray[np.float64]
    ) -> bool:
        shifts = [each.x.position - here.position for each in (ahead, behind)]
        return bool(kind[0] < 0.01 and abs(shifts[0] - shifts[1]) <= 0.05 * abs(shifts[0]) + 1e-9)
