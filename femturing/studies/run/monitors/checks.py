"""Checks at the end of a run, which add a note where its result may be wrong."""

import numpy as np

from femturing.core.errors import InputError
from femturing.core.parallel import collectively
from femturing.model import diffusive_part
from femturing.solvers.time.tolerance import EXTINCT
from femturing.studies.run.monitor import Monitor
from femturing.studies.run.recorder import Outcome
from femturing.studies.run.series import sizes_over_time
from femturing.theory import check_diffusion

RECOVERED = 1e-6  # of the former peak


class Crashes(Monitor):
    """Notices a species that came back from a density too low for the error control."""

    order = 80

    def finish(self, outcome: Outcome) -> None:
        series = self.run.recorder.series()
        floor = self.run.settings.tolerance * EXTINCT  # There a step may err by 1%.
        for name in self.run.problem.model.species:
            size = sizes_over_time(series, name)
            peak = np.maximum.accumulate(size)
            lost = np.flatnonzero(size < floor * peak)
            if len(lost) and size[lost[0] :].max() > RECOVERED * peak[lost[0]]:
                outcome.notes.append(
                    f"{name} fell below {floor:.0e} of its peak at t = {series['t'][lost[0]]:.6g}, "
                    "and came back. So low a density is not resolved, and the time of its return "
                    "may be wrong. A tighter tolerance follows it further."
                )


class BackwardDiffusion(Monitor):
    """Notices diffusion that depends on the state, and has turned backward on the way."""

    order = 70

    def finish(self, outcome: Outcome) -> None:
        problem, stepper = self.run.problem, self.stepper
        model = diffusive_part(problem.model)
        try:
            with collectively(problem.comm):
                check_diffusion(model, stepper.state, problem.space.points, stepper.t)
        except InputError as error:
            outcome.notes.append(f"Do not trust the last state. {error}")


MONITORS = (Crashes, BackwardDiffusion)
