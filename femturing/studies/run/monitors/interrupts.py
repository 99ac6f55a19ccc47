"""On Ctrl-C or SIGTERM, stop between two steps. The signal goes on once the run is stored."""

from femturing.core.interrupts import Interrupts
from femturing.studies.run.monitor import ActiveRun, Monitor, Stop


class Interruption(Monitor):
    def __init__(self, run: ActiveRun) -> None:
        super().__init__(run)
        self._interrupts = run.resources.enter_context(Interrupts(run.problem.comm))

    def before_step(self) -> Stop | None:
        if self._interrupts.requested():
            return Stop("interrupted", f"The run was interrupted at t = {self.stepper.t:.8g}.")
        return None


MONITOR = Interruption
