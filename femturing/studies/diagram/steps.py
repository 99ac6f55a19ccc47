"""A continuation as an iterator."""

import weakref
from collections.abc import Generator, Iterator
from contextlib import closing, suppress

from femturing.core.errors import ComputationError, FemturingError, InputError
from femturing.core.interrupts import Interrupts
from femturing.core.parallel import single_threaded, warn_once
from femturing.studies.diagram import folder as files
from femturing.studies.diagram.diagram import Diagram
from femturing.studies.diagram.engine import explore
from femturing.studies.diagram.identity import differences
from femturing.studies.diagram.points import Point, point_of
from femturing.studies.diagram.store import PointStore

INTERRUPTED = "It was interrupted. The same command or call goes on from here."


class Continuation:
    """Yields each new point once it is stored. Every rank must take the same steps.

    A loop that is broken off frees the solvers, and a later loop or `finish` goes on from there.
    """

    def __init__(
        self, store: PointStore, switch: int, step: float, max_points: int, overwrite: bool
    ) -> None:
        self._store, self._comm = store, store.comm
        self._switch, self._step, self._most = switch, step, max_points
        self._overwrite, self._finished = overwrite, False
        # A loop alone holds its generator, so that leaving the loop closes it.
        self._running: weakref.WeakSet[Generator[Point]] = weakref.WeakSet()
        self._held: Iterator[Point] | None = None
        self._claim()
        self._given = len(store.progress.records)

    @property
    def diagram(self) -> Diagram:
        """What there is so far."""
        return Diagram(self._store)

    def finish(self) -> Diagram:
        """Compute all that is left. Collective."""
        for _ in self:
            pass
        return self.diagram

    def close(self) -> None:
        """Free the solvers after `next`, as leaving a loop does. Collective."""
        for generator in list(self._running):
            generator.close()
        self._held = None

    def __iter__(self) -> Iterator[Point]:
        self.close()
        self._running.add(generator := self._points())
        return generator

    def __next__(self) -> Point:
        if self._held is None:
            self._held = iter(self)
        return next(self._held)

    def __repr__(self) -> str:
        store = self._store
        title = f"{store.subject.model.title} in {store.subject.axis.name}"
        return f"<Continuation of {title}: {len(store.progress.records)} points, {store.status}>"

    def _claim(self) -> None:
        """Take up what the folder holds."""
        store = self._store
        if (folder := store.folder) is None:
            return
        stored = files.claim(folder, self._comm, self._overwrite and not store.progress.records)
        if stored is None:
            return
        if differing := differences(store.subject, folder, stored):
            raise InputError(
                f"{folder} holds a diagram that differs in its {' and '.join(differing)}. "
                f"{files.ADVICE} to replace it."
            )
        store.restore(stored)

    def _points(self) -> Generator[Point]:
        if self._finished:
            return
        store = self._store
        with store.holding():
            self._claim()  # Another writer may have been there since.
            try:
                yield from self._computed()
            except (GeneratorExit, KeyboardInterrupt):
                self._stop("interrupted", INTERRUPTED)
                raise
            except Exception as error:
                self._stop("failed", str(error) or type(error).__name__)
                if not (isinstance(error, ComputationError) and store.progress.records):
                    raise
                with suppress(FemturingError):
                    self._draw()
                kept = "" if store.folder is None else f" The points so far are in {store.folder}."
                raise ComputationError(f"{error}{kept}", self.diagram) from error
            self._conclude()

    def _computed(self) -> Iterator[Point]:
        store, more = self._store, True
        with closing(explore(store, self._switch, self._step, self._most)) as records:
            while more:
                with single_threaded(), Interrupts(self._comm) as interrupts:
                    more = next(records, None) is not None
                    if interrupts.requested():  # The signal may end the process on leaving.
                        self._stop("interrupted", INTERRUPTED)
                while self._given < len(store.progress.records):
                    self._given += 1
                    yield point_of(store.progress.records[self._given - 1])

    def _stop(self, status: str, message: str) -> None:
        if self._store.progress.records:
            with suppress(FemturingError):  # A full disk must not hide the first cause.
                self._store.set_status(status, message)

    def _conclude(self) -> None:
        store, message = self._store, ""
        if (found := len(store.progress.branches) - 1) < self._switch:
            message = (
                f"Found {found} of the {self._switch} branches that were asked for: the branch "
                "points met so far give no more. See where each branch stops, and why."
            )
            warn_once(self._comm, message)
        store.commit(store.progress, "finished", message)
        self._finished = True
        self._draw()

    def _draw(self) -> None:
        if self._store.folder is not None:
            self.diagram.plot(self._store.folder / files.PICTURE)
