"""method="heun": the explicit trapezoidal rule."""

import math

from femturing.model import Needs
from femturing.solvers.time.scheme import Scheme, StepFailed


class Heun(Scheme):
    """Order 2 (Heun 1900), with Euler's method for the error estimate."""

    handles = Needs.DRIFT | Needs.ANISOTROPY

    def attempt(self, t):
        start, state = self.history.times[0], self.history.state()
        euler = state + (t - start) * self.system.du_dt(start, state)
        heun = (state + euler + (t - start) * self.system.du_dt(t, euler)) / 2
        self.work.stages += 2
        error = self.tolerance.norm(heun - euler)
        if not math.isfinite(error):
            raise StepFailed("the equations gave a value that is not finite")
        self._accurate = error <= 1
        self._factor = min(max(0.9 / math.sqrt(error + 1e-10), 0.2), 5)
        return heun

    def rejection_factor(self):
        return None if self._accurate else self._factor

    def accept(self, t, state):
        self.history.add(t, state)
        return self._factor


SCHEME = Heun
