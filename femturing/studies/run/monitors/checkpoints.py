"""Checkpoints, and stopping between two steps so that one can be taken."""

import math
import time

from femturing.core.interrupts import Interrupts
from femturing.studies.run.monitor import ActiveRun, Monitor, Stop
from femturing.studies.run.recorder import Outcome


class Checkpoints(Monitor):
    """One before the first step, then at intervals of wall time, and one at the end."""

    order = 90

    def __init__(self, run: ActiveRun) -> None:
        super().__init__(run)
        self._interval = run.controls.checkpoint_seconds
        self._due = time.monotonic() + self._interval

    @classmethod
    def applies(cls, run: ActiveRun) -> bool:
        return run.recorder.folder is not None

    def start(self) -> None:
        self._due = 0.0

    def before_step(self) -> None:
        # Rank 0's clock decides, so that all ranks agree.
        if self._due < math.inf and self.run.problem.comm.bcast(time.monotonic() >= self._due):
            self.run.recorder.checkpoint(self.run.state_dict())
            self._due = time.monotonic() + self._interval

    def finish(self, outcome: Outcome) -> None:
        if outcome.status == "failed":
            return  # That may have come in the middle of a step, so the last checkpoint stands.
        if outcome.status != "interrupted":
            self.run.recorder.snapshot(self.stepper.t, self.stepper.state)  # An extension keeps it.
        self.run.recorder.checkpoint(self.run.state_dict())


class Interruption(Monitor):
    """Stops on Ctrl-C or SIGTERM. The signal goes on once the run is stored."""

    def __init__(self, run: ActiveRun) -> None:
        super().__init__(run)
        self._interrupts = run.resources.enter_context(Interrupts(run.problem.comm))

    def before_step(self) -> Stop | None:
        if self._interrupts.requested():
            return Stop("interrupted", f"The run was interrupted at t = {self.stepper.t:.8g}.")
        return None


MONITORS = (Checkpoints, Interruption)
