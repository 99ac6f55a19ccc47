"""A row of statistics after each step."""

from femturing.studies.run.monitor import Monitor
from femturing.studies.run.series import statistics_of


class SeriesRows(Monitor):
    order = 10

    def start(self) -> None:
        self.after_step()

    def after_step(self) -> None:
        stepper = self.stepper
        statistics = statistics_of(stepper.summary, stepper.system.model.species)
        self.run.recorder.row(stepper.t, stepper.dt, statistics)


MONITOR = SeriesRows
