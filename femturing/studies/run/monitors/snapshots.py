"""Store the state now and then."""

import math

from femturing.solvers.time.checkpoint import Checkpoint
from femturing.studies.run.monitor import ActiveRun, Monitor

DECADES = 6  # of time: with no end time, the run's number of snapshots is spread over so many
FIRST_STEPS = 20  # They are too short to count towards those decades.
SAME_TIME = 1e-12  # relative


class Snapshots(Monitor):
    """Evenly spaced, by interpolation. With no end time they are spaced geometrically."""

    order = 40

    def __init__(self, run: ActiveRun) -> None:
        super().__init__(run)
        self._count, self._end = run.settings.snapshots, run.settings.end
        self._number = 1  # of the next evenly spaced one

    def start(self) -> None:
        self.run.recorder.snapshot(self.stepper.t, self.stepper.state)

    def after_step(self) -> None:
        stepper, recorder = self.stepper, self.run.recorder
        if self._end < math.inf:
            while (t := self._next_time()) <= stepper.t:
                recorder.snapshot(t, stepper.interpolate(t))
                self._number += 1
        elif (
            self._count > 1
            and stepper.work.steps >= FIRST_STEPS
            and stepper.t >= recorder.times[-1] * 10 ** (DECADES / self._count)
        ):
            recorder.snapshot(stepper.t, stepper.state)

    def load_state_dict(self, saved: Checkpoint) -> None:
        # Under a new end time, a snapshot may fall on the old one but for rounding.
        passed = max(self.stepper.t, self.run.recorder.times[-1] * (1 + SAME_TIME))
        while self._next_time() <= passed:
            self._number += 1

    def _next_time(self) -> float:
        """The recorder itself stores the one at the end."""
        return self._end * self._number / self._count if self._number < self._count else math.inf


MONITOR = Snapshots
