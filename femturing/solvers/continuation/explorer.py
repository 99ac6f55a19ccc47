"""Follow the first branch, then those that leave it."""

from collections.abc import Generator, Iterator
from dataclasses import asdict

import numpy as np

from femturing.fem.summary import root_mean_square, summarise
from femturing.solvers.continuation.arclength import SHORTEST_STEP, Solution, next_length, step_from
from femturing.solvers.continuation.endings import Endings
from femturing.solvers.continuation.events import Event, find_events
from femturing.solvers.continuation.patterned import PatternedProblem
from femturing.solvers.continuation.problem import Eigenvalues, Problem, Vector
from femturing.solvers.continuation.records import BranchRecord, Progress, Record, Store
from femturing.solvers.continuation.switching import FIRST_STEPS, Switcher

LEGS = {"forward": 1, "backward": -1}
NEAR_REPEATS = 6  # eigenvalues beyond those that cross, among which a kernel is sought
BESIDE = 0.01  # of the way from a branch point to the next point
OUTGROWN = 2  # times a species' unit
POINT_LIMIT = "it has as many points as were asked for"


class Explorer:
    """`first` is the problem of branch 0, which is `patterned` unless that branch is uniform."""

    def __init__(
        self,
        first: Problem,
        patterned: PatternedProblem,
        store: Store,
        progress: Progress,
        *,
        longest_step: float,
        max_points: int,
    ) -> None:
        self._first, self._patterned = first, patterned
        self._system = patterned.system
        self._store, self.progress = store, progress
        self._longest, self._most = longest_step, max_points

    def begin(self, start: Solution) -> Record:
        spectrum = self._first.eigenvalues(start.x)
        self.progress.branches.append(BranchRecord(start=0))
        event = Event("regular", 0.0, start, spectrum.unstable)
        record = self._record(0, event, 0.0, spectrum.complete, self._longest / 4)
        self._store.commit(self.progress)
        return record

    def explore(self, switches: int) -> Iterator[Record]:
        """Go on with what is unfinished, then switch until there are this many further branches."""
        branches = self.progress.branches
        for number, branch in enumerate(branches):
            branch.endings = {leg: why for leg, why in branch.endings.items() if why != POINT_LIMIT}
            yield from self._follow_branch(number)
        while len(branches) <= switches and (origin := self._next_branch_point()):
            for start, branch in self._departures(origin):
                branches.append(branch)
                event = Event("regular", 0.0, start, origin.unstable)
                record = self._record(len(branches) - 1, event, 0.0, True, FIRST_STEPS[0])
                self._store.commit(self.progress)
                yield record
                yield from self._follow_branch(len(branches) - 1)
                if len(branches) > switches:
                    return
            self.progress.exhausted.append(origin.number)
            self._store.commit(self.progress)

    def _next_branch_point(self) -> Record | None:
        """Those of branch 0 come first. Among the rest too, the nearest to a stable part do."""
        points = [
            each
            for each in self.progress.records
            if each.kind == "branch" and each.number not in self.progress.exhausted
        ]
        return min(
            points,
            key=lambda each: (each.branch > 0, each.unstable, each.branch, abs(each.arclength)),
            default=None,
        )

    def _departures(self, origin: Record) -> Iterator[tuple[Solution, BranchRecord]]:
        problem, switcher = self._problem(origin.branch), Switcher(self._patterned, self.progress)
        if switcher.was_met_before(origin):
            return
        regular = [
            (each.arclength - origin.arclength, each)
            for each in self.progress.records
            if (each.branch, each.kind) == (origin.branch, "regular")
        ]
        regular.sort(key=lambda pair: pair[0])
        after = min(max(sum(gap < 0 for gap, _ in regular), 1), len(regular) - 1)
        a, b = (self._solution(regular[i][1]).x for i in (after - 1, after))
        x = self._solution(origin).x
        further = max(a, b, key=lambda end: problem.norm(end - x))
        count = origin.unstable + origin.multiplicity + NEAR_REPEATS
        nearby, at = problem.eigenvalues(further), x
        if problem is self._patterned and (abs(nearby.values) <= nearby.neutral).any():
            # Right at the point, a conserved total's eigenvector would mix with the kernel.
            at = x + BESIDE * (further - x)
        spectra = problem.eigenvalues(at, count), nearby
        here, chord = (Vector(problem.on_mesh(v.state), v.position) for v in (x, b - a))
        yield from switcher.departures(origin, here, chord, switcher.kernel(*spectra))

    def _follow_branch(self, number: int) -> Iterator[Record]:
        branch = self.progress.branches[number]
        for leg, sign in LEGS.items():
            if leg not in branch.endings:
                branch.endings[leg] = yield from self._follow_leg(number, sign)
                self._store.commit(self.progress)

    def _follow_leg(self, number: int, sign: int) -> Generator[Record, None, str]:
        """Returns why the leg ended."""
        problem, branch = self._problem(number), self.progress.branches[number]
        taken = [
            each
            for each in self.progress.records
            if each.branch == number and each.kind == "regular" and sign * each.arclength >= 0
        ]
        last, count = taken[-1], len(taken) - 1
        here, length = self._solution(last), last.step
        here = Solution(here.x, (sign if count == 0 else 1) * here.tangent)
        has_twin = branch.origin is not None and Switcher(self._patterned, self.progress).has_twins(
            self._solution(taken[0]).tangent.state
        )
        endings = Endings(self._patterned, self.progress, number, has_twin=has_twin)
        leaving = count == 0 and branch.origin is not None
        before = None if leaving else problem.eigenvalues(here.x)
        if why := endings.before_starting(here):
            return why
        while count < self._most:
            if leaving:
                found = Switcher(self._patterned, self.progress).first_step(here)
                if found is None:
                    return "Newton's method found no branch on this side"
                length = problem.norm(found.x - here.x)
            elif (found := step_from(problem, here, length)) is None:
                if (length := length / 2) < SHORTEST_STEP:
                    return "Newton's method failed, even with the shortest step"
                continue
            why = endings.ill_posed(Vector(problem.on_mesh(found.x.state), found.x.position))
            if not why and problem is self._patterned:
                why = endings.within_step(here, found)
            if why:
                # Close in on the place, so that the branch is drawn up to it.
                if leaving or length < self._longest / 8:
                    return why
                length /= 2
                continue
            after = problem.eigenvalues(found.x)
            longest = self._longest_from(problem, found)
            length = min(next_length(problem, here, found, length), longest)
            records = self._record_step(number, last, sign, (here, found), (before, after), length)
            last, here, before, leaving, count = records[-1], found, after, False, count + 1
            yield from records
            if why := endings.after_step(last, found):
                return why
        return POINT_LIMIT

    def _longest_from(self, problem: Problem, here: Solution) -> float:
        """A species that has outgrown its unit is measured against its present size."""
        sizes = root_mean_square(self._system, problem.on_mesh(here.x.state))
        growth = sizes / self._patterned.sizes
        if (growth <= OUTGROWN).all():
            return self._longest
        state = here.tangent.state / np.where(growth > OUTGROWN, growth, 1)
        return self._longest / problem.norm(Vector(state, here.tangent.position))

    def _record_step(
        self,
        number: int,
        last: Record,
        sign: int,
        ends: tuple[Solution, Solution],
        spectra: tuple[Eigenvalues | None, Eigenvalues],
        length: float,
    ) -> list[Record]:
        problem, (before, after) = self._problem(number), spectra
        events = [] if before is None else find_events(problem, *ends, before, after)
        origin = self.progress.branches[number].origin
        if origin is not None and abs(last.arclength) < FIRST_STEPS[-1]:
            # The eigenvalue that is zero at the origin may only now outgrow what counts as neutral.
            events = [each for each in events if (each.kind, each.share) != ("branch", 0)]
        distance = sign * problem.norm(ends[1].x - ends[0].x)
        records = [
            self._record(
                number, each, last.arclength + each.share * distance, after.complete, length
            )
            for each in (*events, Event("regular", 1.0, ends[1], after.unstable))
        ]
        self._store.commit(self.progress)
        return records

    def _record(
        self, branch: int, event: Event, arclength: float, complete: bool, step: float
    ) -> Record:
        problem, solution = self._problem(branch), event.solution
        state, number = problem.on_mesh(solution.x.state), len(self.progress.records)
        self._store.write(number, state, problem.on_mesh(solution.tangent.state))
        summary = asdict(summarise(self._system, state))
        record = Record(
            number=number,
            branch=branch,
            kind=event.kind,
            value=problem.axis.value(solution.x.position),
            arclength=arclength,
            unstable=event.unstable,
            complete=complete,
            multiplicity=event.multiplicity,
            frequency=event.frequency,
            species={
                name: {measure: float(values[i]) for measure, values in summary.items()}
                for i, name in enumerate(self._system.model.species)
            },
            slope=solution.tangent.position,
            step=step,
        )
        self.progress.records.append(record)
        return record

    def _problem(self, branch: int) -> Problem:
        return self._patterned if branch else self._first

    def _solution(self, record: Record) -> Solution:
        problem, system = self._problem(record.branch), self._system
        state, tangent = self._store.read(record.number)
        if problem is not self._patterned:
            state, tangent = (
                system.totals(each)[None] / system.measure for each in (state, tangent)
            )
        position = problem.axis.position(record.value)
        return Solution(Vector(state, position), Vector(tangent, record.slope))
