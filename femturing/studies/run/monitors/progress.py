"""Tell the caller how far the run has got."""

from femturing.studies.run.monitor import ActiveRun, Monitor


class ProgressReport(Monitor):
    order = 30

    @classmethod
    def applies(cls, run: ActiveRun) -> bool:
        return run.controls.progress is not None

    def start(self) -> None:
        self.after_step()

    def after_step(self) -> None:
        progress, until = self.run.controls.progress, self.run.settings.until
        assert progress is not None
        progress(self.stepper.t, None if until == "steady" else until)


MONITOR = ProgressReport
