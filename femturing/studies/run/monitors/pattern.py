"""Follow the first species, so that its pattern can be told from a wave or an oscillation."""

from dataclasses import replace

from femturing.solvers.time.checkpoint import Checkpoint
from femturing.studies.patterns.measure import measure_state
from femturing.studies.patterns.probes import Probes
from femturing.studies.run.monitor import ActiveRun, Monitor
from femturing.studies.run.recorder import Outcome


class PatternProbes(Monitor):
    order = 20

    def __init__(self, run: ActiveRun) -> None:
        super().__init__(run)
        self._probes = Probes(run.problem.space)

    def start(self) -> None:
        self.after_step()

    def after_step(self) -> None:
        stepper, summary = self.stepper, self.stepper.summary
        self._probes.sample(stepper.t, stepper.state[:, 0], summary.std[0], summary.size[0])

    def finish(self, outcome: Outcome) -> None:
        pattern = measure_state(self.run.problem.space, self.stepper.state[:, 0], self._probes)
        if outcome.status in ("steady", "failed"):
            pattern = replace(pattern, settled=outcome.status == "steady")
        outcome.pattern = pattern

    def state_dict(self) -> Checkpoint:
        return self._probes.state_dict()

    def load_state_dict(self, saved: Checkpoint) -> None:
        self._probes.load_state_dict(saved)


MONITOR = PatternProbes
