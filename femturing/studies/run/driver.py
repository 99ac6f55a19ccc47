"""The time loop: step, record, and decide when to stop."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, replace

from femturing.core.errors import ComputationError, InputError
from femturing.core.interrupts import Interrupts
from femturing.core.parallel import collectively
from femturing.solvers.options import blaming_options
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.settling import Settling
from femturing.solvers.time.stepper import Stepper
from femturing.studies.patterns import Pattern
from femturing.studies.patterns.measure import measure_state
from femturing.studies.patterns.watch import Watch
from femturing.studies.run import Recorder, Run, Statistics
from femturing.studies.run.checkpoints import Timer
from femturing.studies.run.crashes import crash_notes
from femturing.studies.run.forcing import Forcing
from femturing.studies.run.settings import Settings
from femturing.theory import check_diffusion

type Progress = Callable[[float, float | None], None]


class Driver:
    def __init__(
        self,
        stepper: Stepper,
        recorder: Recorder,
        settings: Settings,
        progress: Progress | None,
        checkpoint_seconds: float,
    ) -> None:
        self._stepper, self._recorder, self._progress = stepper, recorder, progress
        self._end = math.inf if settings.until == "steady" else settings.until
        self._settling = Settling(stepper) if settings.until == "steady" else None
        self._forcing = Forcing(stepper.system, self._end)
        self._watch = Watch(stepper.system.space)
        self._settings = settings
        self._snapshots = settings.snapshots
        self._stored = 0
        self._notes: list[str] = []
        self._checkpoint_seconds = checkpoint_seconds
        self._earlier_seconds = {"setup": 0.0, "solve": 0.0}
        self._began = self._ready = 0.0

    def restore(self, memory: Memory) -> None:
        """Go back to a checkpoint. The end time may have changed since."""
        self._persist(memory)
        self._earlier_seconds = memory.values["driver"]["seconds"]
        self._recorder.rewind(memory, self._stepper.t)
        # Under a new end time, a snapshot may fall on the old one but for rounding.
        passed = max(self._stepper.t, self._recorder.times[-1] * (1 + 1e-12))
        while self._next_snapshot() <= passed:
            self._stored += 1

    def run(self, interrupts: Interrupts, began: float) -> Run:
        """Step to the end, or as far as possible. The run's status says which."""
        stepper, recorder = self._stepper, self._recorder
        is_new = not recorder.times
        if is_new:
            self._record_row()
            recorder.snapshot(stepper.t, stepper.state)
        self._began, self._ready = began, time.perf_counter()
        if is_new and recorder.folder is not None:
            self._checkpoint()
        try:
            status, message = self._loop(interrupts)
        except ComputationError as error:
            status, message = "failed", str(error)
        seconds = self._seconds()
        # A failure may have come in the middle of a step, so its last checkpoint stands.
        if recorder.folder is not None and status != "failed":
            if status != "interrupted":
                recorder.snapshot(stepper.t, stepper.state)  # An extension keeps this one.
            self._checkpoint()
        self._check_diffusion()
        series, species = recorder.series(), stepper.system.model.species
        self._notes += crash_notes(series, species, self._settings.tolerance)
        return self._recorder.finish(
            stepper.t,
            stepper.state,
            self._statistics(),
            status=status,
            message=message,
            work=asdict(stepper.work),
            seconds=seconds,
            notes=[*stepper.positivity.notes(), *self._notes],
            pattern=self._pattern(status),
            series=series,
        )

    def _seconds(self) -> dict[str, float]:
        own = {"setup": self._ready - self._began, "solve": time.perf_counter() - self._ready}
        return {name: spent + self._earlier_seconds[name] for name, spent in own.items()}

    def _checkpoint(self) -> None:
        own = {"seconds": self._seconds(), "checkpoint_seconds": self._checkpoint_seconds}
        memory = Memory(values={"driver": own})
        self._persist(memory)
        self._recorder.checkpoint(memory)

    def _persist(self, memory: Memory) -> None:
        for part in (self._stepper, self._watch, self._settling):
            if part is not None:
                part.persist(memory)

    def _pattern(self, status: str) -> Pattern:
        stepper = self._stepper
        pattern = measure_state(stepper.system.space, stepper.state[:, 0], self._watch)
        if status in ("steady", "failed"):
            return replace(pattern, settled=status == "steady")
        return pattern

    def _loop(self, interrupts: Interrupts) -> tuple[str, str]:
        stepper, settling = self._stepper, self._settling
        interval = math.inf if self._recorder.folder is None else self._checkpoint_seconds
        timer = Timer(stepper.system.comm, interval)
        while stepper.t < self._end:
            if interrupts.requested():
                return "interrupted", f"The run was interrupted at t = {stepper.t:.8g}."
            if timer.due():
                self._checkpoint()
                timer.restart()
            self._advance()
            self._record_row()
            self._record_snapshots()
            if settling is None or stepper.t < 2 * self._forcing.last_switch:
                continue
            if settling.settled():
                return "steady", ""
            if why := settling.hopeless():
                self._notes.append(f"The run did not settle: {why}. Give it an end time instead.")
                break
        return "finished", ""

    def _advance(self) -> None:
        stepper, settings = self._stepper, self._settings
        stop = self._forcing.next_stop(stepper.t) if settings.step is None else self._end
        # PETSc finds some options at fault only when it first solves with them.
        on_trial = settings.petsc_options and stepper.work.steps == 0
        with blaming_options() if on_trial else nullcontext():
            stepper.advance(stop)

    def _record_row(self) -> None:
        stepper = self._stepper
        self._recorder.row(stepper.t, stepper.dt, self._statistics())
        summary = stepper.summary
        self._watch.see(stepper.t, stepper.state[:, 0], summary.std[0], summary.size[0])
        if self._progress is not None:
            self._progress(stepper.t, self._end if self._settling is None else None)

    def _record_snapshots(self) -> None:
        """Evenly spaced; with no end time, spaced geometrically, `snapshots` to six decades."""
        stepper = self._stepper
        if self._settling is None:
            while (t := self._next_snapshot()) <= stepper.t:
                self._recorder.snapshot(t, stepper.interpolate(t))
                self._stored += 1
        elif (
            self._snapshots > 1
            and stepper.work.steps >= 20
            and stepper.t >= self._recorder.times[-1] * 10 ** (6 / self._snapshots)
        ):
            self._recorder.snapshot(stepper.t, stepper.state)

    def _next_snapshot(self) -> float:
        """Of the evenly spaced ones before the end."""
        number = self._stored + 1
        return self._end * number / self._snapshots if number < self._snapshots else math.inf

    def _statistics(self) -> dict[str, Statistics]:
        summary = self._stepper.summary
        rows = zip(summary.mean, summary.std, summary.min, summary.max, strict=True)
        names = self._stepper.system.model.species
        return {name: Statistics(*map(float, row)) for name, row in zip(names, rows, strict=True)}

    def _check_diffusion(self) -> None:
        """Diffusion that depends on the state may have turned backward on the way."""
        stepper, system = self._stepper, self._stepper.system
        try:
            with collectively(system.comm):
                check_diffusion(system.model, stepper.state, system.space.points, stepper.t)
        except InputError as error:
            self._notes.append(f"Do not trust the last state. {error}")
