"""Leave a branch point along each new branch."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from femturing.fem.system import State
from femturing.solvers.continuation.arclength import Solution, correct
from femturing.solvers.continuation.directions import alike, directions, moments, rim_value
from femturing.solvers.continuation.endings import RETURNED, place
from femturing.solvers.continuation.patterned import PatternedProblem
from femturing.solvers.continuation.problem import Eigenvalues, Vector
from femturing.solvers.continuation.records import BranchRecord, Progress, Record

# Where the mesh has split a repeated point, some branches exist only beyond a small amplitude.
FIRST_STEPS = (0.005, 0.015, 0.045, 0.12)
ALIGNED = 0.9  # the cosine between a direction and the state found along it
SAME_POINT = 0.02  # relative, in the parameter
SAME_PLACE = 1e-3
EVEN = 0.01  # a third moment below this may be zero by symmetry
AT_RIM = 0.5  # of a shape's root mean square; a cosine's is 1.4 or 0
OBLIQUE = 0.02  # the cosine between a kernel and the old branch, unless symmetry makes it zero


class Switcher:
    def __init__(self, problem: PatternedProblem, progress: Progress) -> None:
        self._problem, self._progress = problem, progress

    def was_met_before(self, origin: Record) -> bool:
        """Whether a later branch has only run into a known branch point, or its mirror image."""
        return origin.branch > 0 and any(
            self._distance(each, origin) < SAME_PLACE
            for each in self._progress.records[: origin.number]
            if each.kind == "branch"
        )

    def kernel(self, here: Eigenvalues, nearby: Eigenvalues) -> list[State]:
        """Without what is neutral all along the branch, as a conserved total or a shift is."""
        inner = self._problem.inner
        resting = np.flatnonzero(np.abs(nearby.values) <= nearby.neutral)
        idle = [nearby.kernel(int(index))[0] for index in resting]

        def is_new(v: State) -> bool:
            return sum(inner(v, w) ** 2 / inner(w, w) for w in idle) < 0.9 * inner(v, v)

        for index in np.argsort(np.abs(here.values))[: len(idle) + 1]:
            if is_new((vectors := here.kernel(int(index)))[0]):
                return list(filter(is_new, vectors))
        return []

    def departures(
        self, origin: Record, here: Vector, chord: Vector, kernel: list[State]
    ) -> Iterator[tuple[Solution, BranchRecord]]:
        """The start of each branch that is no mirror image of a known one.

        `chord` lies along the old branch.
        """
        if not kernel:
            return
        system = self._problem.system
        species = self._leading_species(kernel[0])
        for direction in directions(system, kernel, species):
            # Hot spots lie forward, so that the order does not depend on an eigenvector's sign.
            skew = moments(system, direction[:, species])[0]
            if twins := self.has_twins(direction):
                skew = rim_value(system, direction[:, species])
            tangent = Vector(direction * (-1 if skew < -1e-6 else 1), 0.0)
            start = Solution(here, self._across(here, self._unit(tangent), self._unit(chord)))
            kind = np.abs(moments(system, direction[:, species]))
            if self._is_known(origin, kind, len(kernel) > 1):
                continue
            ahead, behind = (self.first_step(Solution(here, s * start.tangent)) for s in (1, -1))
            if ahead is None and behind is None:
                continue
            branch = BranchRecord(len(self._progress.records), origin.number, moments=kind.tolist())
            if ahead and behind and self._mirrored(ahead, behind, here, kind):
                if len(kernel) == 1 and self._was_reached(origin):
                    continue
                if not twins:
                    branch.endings["backward"] = "it mirrors the forward leg"
            yield start, branch

    def has_twins(self, direction: State) -> bool:
        """Whether the two legs along this direction are alike, but no mirror images.

        So are one peak in the middle and two halves at the walls, which differ in stability.
        """
        system, shape = self._problem.system, direction[:, self._leading_species(direction)]
        return abs(moments(system, shape)[0]) < EVEN and abs(rim_value(system, shape)) > AT_RIM

    def first_step(self, start: Solution) -> Solution | None:
        """The plane of the corrector keeps Newton's method off the branch that it leaves."""
        problem = self._problem
        for length in FIRST_STEPS:
            found = correct(problem, start.x + length * start.tangent, start.tangent, steps=25)
            if found is None or not 0 <= found.x.position <= 1:
                continue
            # The old branch moves with the parameter too, which is no part of the new shape.
            moved = found.x - start.x
            if start.tangent.position:
                # This plane is parallel to the old branch, and meets it only far away.
                if problem.norm(moved) < 10 * length:
                    return found
                continue
            shape = moved.state - self._old_branch(start, moved.position)
            if length > ALIGNED * np.sqrt(problem.inner(shape, shape)):
                return found
        return None

    def _across(self, here: Vector, kernel: Vector, old: Vector) -> Vector:
        """The direction at right angles to the old branch, in the plane that both branches span."""
        overlap = abs(self._problem.dot(kernel, old))
        if overlap < OBLIQUE:
            return kernel
        if overlap > ALIGNED:
            kernel = Vector(self._old_branch(Solution(here, kernel), 1.0), 1.0)
        return self._unit(kernel - self._problem.dot(kernel, old) * old)

    def _unit(self, x: Vector) -> Vector:
        return 1 / self._problem.norm(x) * x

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
                known = self._progress.records[branch.origin]
                near = abs(known.value - origin.value) <= SAME_POINT * abs(origin.value)
                if known.number == origin.number or (
                    repeated and near and known.branch == origin.branch
                ):
                    return True
        return False

    def _was_reached(self, origin: Record) -> bool:
        """Whether a known branch has come back to the uniform state at this point."""
        records = self._progress.records
        rivals = [each for each in records if (each.branch, each.kind) == (origin.branch, "branch")]
        for number, branch in enumerate(self._progress.branches):
            own = [each for each in records if each.branch == number]
            for leg, furthest in (("forward", max), ("backward", min)):
                if branch.endings.get(leg) == RETURNED:
                    last = furthest(own, key=lambda each: each.arclength)
                    gaps = {each.number: self._distance(each, last) for each in rivals}
                    if gaps[origin.number] <= min(*gaps.values(), 5 * last.step):
                        return True
        return False

    def _distance(self, a: Record, b: Record) -> float:
        return float(np.linalg.norm(place(self._problem, a) - place(self._problem, b)))

    @staticmethod
    def _mirrored(
        ahead: Solution, behind: Solution, here: Vector, kind: NDArray[np.float64]
    ) -> bool:
        shifts = [each.x.position - here.position for each in (ahead, behind)]
        return bool(kind[0] < EVEN and abs(shifts[0] - shifts[1]) <= 0.05 * abs(shifts[0]) + 1e-9)
