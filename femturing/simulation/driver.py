"""The time loop: step, record, and decide when to stop."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, replace

from femturing.errors import ComputationError, InputError
from femturing.fem.options import blaming_options
from femturing.parallel import collectively
from femturing.patterns import Pattern
from femturing.patterns.measure import measure_state
from femturing.patterns.watch import Watch
from femturing.results import Recorder, Run, Statistics
from femturing.simulation.forcing import Forcing
from femturing.simulation.interrupts import Interrupts
from femturing.simulation.settings import Settings
from femturing.stepping.settling import Settling
from femturing.stepping.stepper import Stepper
from femturing.theory import check_diffusion

type Progress = Callable[[float, float | None], None]


class Driver:
    def __init__(
        self, stepper: Stepper, recorder: Recorder, settings: Settings, progress: Progress | None
    ) -> None:
        self._stepper, self._recorder, self._progress = stepper, recorder, progress
        self._end = math.inf if settings.until == "steady" else settings.until
        self._settling = Settling(stepper) if settings.until == "steady" else None
        self._forcing = Forcing(stepper.system, self._end)
        self._watch = Watch(stepper.system.space)
        self._settings = settings
        self._snapshots = settings.snapshots
        self._stored = 0
        self._stored_at = 0.0
        self._notes: list[str] = []

    def run(self, interrupts: Interrupts, began: float) -> Run:
        """Step to the end, or as far as possible. The run's status says which."""
        stepper = self._stepper
        self._record_row()
        self._recorder.snapshot(stepper.t, stepper.state)
        ready = time.perf_counter()
        try:
            status, message = self._loop(interrupts)
        except ComputationError as error:
            status, message = "failed", str(error)
        seconds = {"setup": ready - began, "solve": time.perf_counter() - ready}
        self._check_diffusion()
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
        )

    def _pattern(self, status: str) -> Pattern:
        stepper = self._stepper
        pattern = measure_state(stepper.system.space, stepper.state[:, 0], self._watch)
        if status in ("steady", "failed"):
            return replace(pattern, settled=status == "steady")
        return pattern

    def _loop(self, interrupts: Interrupts) -> tuple[str, str]:
        stepper, settling = self._stepper, self._settling
        while stepper.t < self._end:
            if interrupts.requested():
                return "interrupted", f"The run was interrupted at t = {stepper.t:.8g}."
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
            while self._stored + 1 < self._snapshots:
                t = self._end * (self._stored + 1) / self._snapshots
                if t > stepper.t:
                    break
                self._recorder.snapshot(t, stepper.interpolate(t))
                self._stored += 1
        elif (
            self._snapshots > 1
            and stepper.work.steps >= 20
            and stepper.t >= self._stored_at * 10 ** (6 / self._snapshots)
        ):
            self._recorder.snapshot(stepper.t, stepper.state)
            self._stored_at = stepper.t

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
