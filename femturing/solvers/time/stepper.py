"""Take one good step after another, on a PETSc TS."""

import math

import numpy as np
from petsc4py import PETSc

from femturing.core.errors import ComputationError, InputError
from femturing.fem.summary import root_mean_square, summarise
from femturing.fem.system import State, System
from femturing.solvers.options import PREFIX, blaming_options
from femturing.solvers.time.arrivals import Arrivals
from femturing.solvers.time.growth import Growth
from femturing.solvers.time.invariants import Invariants
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.methods import make_scheme
from femturing.solvers.time.petsc_scheme import PetscScheme
from femturing.solvers.time.positivity import Positivity
from femturing.solvers.time.scheme import Scheme, StepFailed, Work
from femturing.solvers.time.tolerance import Tolerance

SHORTEST_STEP = 1e-13  # relative to the time
MOST_TRIES = 60
BLOW_UP = 1e6  # relative to the start


class Stepper:
    """`t`, `state` and `summary` always describe the last good step. All methods are collective."""

    def __init__(
        self,
        system: System,
        state: State,
        *,
        t: float = 0.0,
        method: str = "implicit",
        tolerance: float = 1e-4,
        step: float | None = None,
        allow_negative: bool = False,
    ) -> None:
        self.system, self.t, self.dt = system, t, 0.0
        self.state = np.array(state, order="C")
        system.constrain(t, self.state)
        self.summary = self._start = summarise(system, self.state)
        self.change = np.zeros(system.shape[1])
        """The root mean square change of each species in the last step."""
        self.work = Work()
        self.growth = Growth(system)
        self.positivity = Positivity(system, self.summary, allow_negative)
        # With fixed steps the tolerance serves Newton alone, whose error must not show.
        relative = tolerance if step is None else tolerance * 1e-3
        self.tolerance = Tolerance(system, relative, controls_steps=step is None)
        self._arrivals = Arrivals(system, t, self.summary.mean)
        self._invariants = Invariants(system, self.state)
        self._fixed, self._origin, self._end = step, t, math.inf
        self._first_state, self._previous = self.state.copy(), self.state.copy()
        self._failure: str | None = None
        self._follow()

        self._solution = system.vector()
        system.view(self._solution)[:] = self.state
        self._ts = ts = PETSc.TS().create(system.comm)
        ts.setOptionsPrefix(PREFIX)
        ts.setSolution(self._solution)
        ts.setTime(t)
        ts.setTimeStep(step or self._first_step())
        ts.setMaxTime(PETSc.INFINITY)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        self._scheme = self._make_scheme(method)
        self._wanted = ts.getTimeStep()

    def advance(self, end: float = math.inf) -> None:
        """Take one step, not beyond `end`. Raises ComputationError if none can be taken."""
        ts, self._end = self._ts, end
        if self.work.steps == 0:
            ts.monitor(0, self.t, self._solution)
        if self.work.steps >= ts.getMaxSteps():
            raise self._stopped("it reached -ts_max_steps")
        with np.errstate(all="ignore"):
            self._foresee(end, self.state)
            if isinstance(self._scheme, PetscScheme):
                self._step_with_petsc(self._scheme)
            else:
                ts.step()
            if self._failure is not None:
                raise self._stopped(self._failure)
            self.work.steps += 1
            self.dt, self.t = ts.getTime() - self.t, ts.getTime()
            self._previous, self.state = self.state, self._previous
            self.state[:] = self.system.view(self._solution, readonly=True)
            self.summary = summarise(self.system, self.state)
            self.change = root_mean_square(self.system, self.state - self._previous)
            self._follow()
        self.growth.observe(self.dt, float((self.change / (self.tolerance.peaks + 1e-300)).max()))
        ts.monitor(self.work.steps, self.t, self._solution)
        if cause := self.positivity.follow(self.t, self.summary, self.tolerance):
            raise self._stopped(cause)

    def interpolate(self, t: float) -> State:
        """The state at a time within the last step."""
        if not isinstance(self._scheme, PetscScheme):
            return self.positivity.lift(self._scheme.interpolate(t))
        return self.state + (t - self.t) / self.dt * (self.state - self._previous)

    def persist(self, memory: Memory) -> None:
        """Restore only into a stepper that was made from the field "start" and has not stepped."""
        if isinstance(self._scheme, PetscScheme):
            self._wanted = self._ts.getTimeStep()
        memory.attributes("stepper", self, "t", "dt", "change", "_wanted")
        memory.attributes("work", self.work, *vars(self.work))
        memory.attributes("tolerance", self.tolerance, "peaks", "foreseen")
        memory.nodal("start", self._first_state)
        memory.nodal("state", self.state)
        for part in (self.growth, self.positivity, self._scheme):
            part.persist(memory)
        if memory.restoring:
            self.system.view(self._solution)[:] = self.state
            self._ts.setTime(self.t)
            self._ts.setTimeStep(self._wanted)
            self.summary = summarise(self.system, self.state)
            self._follow()

    def close(self) -> None:
        self._ts.viewFromOptions("-ts_view")
        self._ts.destroy()
        self._scheme.close()
        self._solution.destroy()

    def _make_scheme(self, method: str) -> Scheme | PetscScheme:
        ts = self._ts
        if PETSc.Options(PREFIX).hasName("ts_type"):
            if method != "implicit":
                raise InputError(f"-ts_type picks the scheme, so the method cannot be {method}.")
            return PetscScheme(self.system, ts, self.t, self.state, self.tolerance)
        ts.setType(PETSc.TS.Type.PYTHON)
        ts.setPythonContext(_OwnScheme(self))
        with blaming_options():
            ts.setFromOptions()
        return make_scheme(method, self.system, self.t, self.state, self.tolerance, self.work)

    def _step_with_retries(self) -> None:
        scheme, tolerance = self._scheme, self.tolerance
        assert not isinstance(scheme, PetscScheme)
        dt, cause = min(self._wanted, scheme.longest_step()), "the step became too short"
        for _ in range(MOST_TRIES):
            t = self._target(dt)
            dt = t - self.t
            if dt <= SHORTEST_STEP * abs(self.t) and t != self._end:
                break
            try:
                state = scheme.attempt(t)
                self._arrivals.keep_out(t, state, tolerance.absent)
                if self._foresee(t, state):
                    continue  # A species has appeared, and the step had no measure for it.
                shrinkage = scheme.shrinkage() if tolerance.controls_steps else None
                if shrinkage is None:
                    self.system.constrain(t, state)
                    self.positivity.enforce(t, state, tolerance)
                    self._invariants.restore(state)
                    factor = scheme.accept(t, state)
                    self._wanted = dt * (factor if tolerance.controls_steps else 2)
                    self.system.view(self._solution)[:] = state
                    self._ts.setTime(t)
                    self._ts.setTimeStep(self._wanted)
                    return
                cause = "the error could not be kept within the tolerance"
            except StepFailed as failure:
                scheme.retreat()
                shrinkage, cause = 0.25, str(failure)
            self.work.rejected += 1
            dt *= shrinkage
        self._failure = cause

    def _step_with_petsc(self, scheme: PetscScheme) -> None:
        ts = self._ts
        t = self._target(self._fixed or ts.getTimeStep())
        ts.setTimeStep(t - self.t)
        try:
            scheme.step(self.work)
            if abs(ts.getTime() - t) <= SHORTEST_STEP * abs(t):
                ts.setTime(t)
            if ts.getTime() - self.t <= SHORTEST_STEP * abs(self.t):
                raise StepFailed("the step became too short")
            self.positivity.enforce(ts.getTime(), self.system.view(self._solution), self.tolerance)
        except StepFailed as failure:
            self._failure = str(failure)

    def _target(self, dt: float) -> float:
        """Where a step of about dt should end."""
        if self._fixed is None:
            dt = min(dt, self.growth.longest_step, self._ts.getStepLimits()[1])
            stop = self._end
        else:
            # After a failure, shorter steps lead back to the regular grid of times.
            taken = math.floor((self.t - self._origin) / self._fixed + 1e-6)
            stop = self._origin + (taken + 1) * self._fixed
            stop = self._end if stop > self._end - 1e-6 * self._fixed else stop
        left = stop - self.t
        if left <= dt * (1 + 1e-6):
            return stop
        return self.t + min(dt, left / 2)

    def _foresee(self, end: float, state: State) -> bool:
        """Whether an absent species arrives by `end`, with the others in this state."""
        absent = self.tolerance.absent
        if not absent.any():
            return False
        sizes = self._arrivals.sizes(self.t, end, state, absent)
        if sizes.any():
            self.tolerance.foreseen += sizes
            self._follow()
        return bool(sizes.any())

    def _follow(self) -> None:
        self.growth.follow(self.t, self.summary)
        perturbation = None
        if self.growth.predicted and self.tolerance.controls_steps:
            # The distance from the uniform state, or from rest if the mean is still moving.
            drift = self.change / (self.dt * self.growth.predicted) if self.dt else np.inf
            perturbation = self.summary.std + drift
        self.tolerance.follow(self.state, self.summary, perturbation)

    def _first_step(self) -> float:
        """A step that changes the state by about half the tolerance."""
        speed = self.tolerance.norm(self.system.du_dt(self.t, self.state))
        if not math.isfinite(speed):
            raise InputError("The equations have no finite value at the initial state.")
        return min(0.5 / speed if speed else math.inf, 1e-3)

    def _stopped(self, cause: str) -> ComputationError:
        start = self._start.size
        grown = self.summary.size / np.where(start > 0, start, start.max() or 1.0)
        if grown.max() > BLOW_UP:
            name, size = (
                self.system.model.species[grown.argmax()],
                self.summary.size[grown.argmax()],
            )
            cause = f"{name} blows up (it has reached {size:.3g})"
        return ComputationError(f"The run stopped at t = {self.t:.8g}: {cause}.")


class _OwnScheme:
    """What PETSc asks of a TS of type python."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper

    def step(self, _: PETSc.TS) -> None:
        self._stepper._step_with_retries()
