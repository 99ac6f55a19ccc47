"""Take a checkpoint before the first step, at intervals of wall time, and at the end."""

import math
import time

from femturing.studies.run.monitor import ActiveRun, Monitor
from femturing.studies.run.recorder import Outcome


class Checkpoints(Monitor):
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


MONITOR = Checkpoints
