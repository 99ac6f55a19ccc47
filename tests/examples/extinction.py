"""Stop a run once every species has fallen to a millionth of its largest mean."""

import numpy as np

from femturing.solvers.time.checkpoint import Checkpoint
from femturing.studies.run.monitor import Monitor, Stop


class Extinction(Monitor):
    def __init__(self, run):
        super().__init__(run)
        self._peaks = self.stepper.summary.mean

    @classmethod
    def applies(cls, run):
        return not run.problem.model.signed

    def after_step(self):
        self._peaks = np.maximum(self._peaks, self.stepper.summary.mean)
        return Stop("finished") if self._extinct() else None

    def finish(self, outcome):
        if self._extinct():
            outcome.notes.append(f"Every species had died out by t = {self.stepper.t:.3g}.")

    def state_dict(self):
        return Checkpoint({"extinction": {"peaks": self._peaks}})

    def load_state_dict(self, saved):
        self._peaks = saved.values.get("extinction", {}).get("peaks", self._peaks)

    def _extinct(self):
        return (self.stepper.summary.mean < 1e-6 * self._peaks).all()


MONITORS = (Extinction,)
