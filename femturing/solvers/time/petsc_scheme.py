"""Any of PETSc's own implicit schemes, for users who give -ts_type."""

import numpy as np
from petsc4py import PETSc

from femturing.core.errors import InputError
from femturing.fem.system import State, System
from femturing.solvers.linear.preconditioners import use_lu
from femturing.solvers.options import PREFIX, blaming_options
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.scheme import StepFailed, Work
from femturing.solvers.time.tolerance import Tolerance

_EXPLICIT = ("euler", "rk", "ssp", "basicsymplectic")
_THETA = ("beuler", "cn", "theta")


class PetscScheme:
    """PETSc picks and rejects the steps here, with the assembled Jacobian and LU by default."""

    def __init__(
        self, system: System, ts: PETSc.TS, t: float, state: State, tolerance: Tolerance
    ) -> None:
        self._system, self._ts, self._tolerance = system, ts, tolerance
        self._residual, self._scale = system.vector(), system.vector()
        system.linearise(t, state, 1.0)
        ts.setIFunction(self._evaluate, self._residual)
        ts.setIJacobian(self._linearise, system.matrix())
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setMaxSNESFailures(-1 if tolerance.controls_steps else 1)
        ts.setMaxStepRejections(40)
        ts.setErrorIfStepFails(False)
        snes = ts.getSNES()
        snes.setForceIteration(True)
        if tolerance.absent.all():
            snes.getLineSearch().setType("none")  # PETSc's search fails on a state of zeros.
        snes.getKSP().setOperators(system.matrix())
        if PETSc.Options(PREFIX).getString("pc_type", "lu") == "lu":
            use_lu(snes.getKSP().getPC())
        options = PETSc.Options(PREFIX)
        # Left alone, PETSc's theta methods would keep the tiny first step for the whole run.
        adapt = "basic" if options.getString("ts_type", "") in _THETA else None
        adapt = adapt if tolerance.controls_steps else "none"
        ours = adapt is not None and not options.hasName("ts_adapt_type")
        if ours:
            options["ts_adapt_type"] = adapt
        try:
            with blaming_options():
                ts.setFromOptions()
        finally:
            if ours:
                del options["ts_adapt_type"]
        if ts.getType() in _EXPLICIT:
            raise InputError(f"-ts_type {ts.getType()} is explicit; only implicit types work here.")

    def step(self, work: Work) -> None:
        ts = self._ts
        self._system.view(self._scale)[:] = self._tolerance.scale
        ts.setTolerances(rtol=0.0, atol=self._scale)
        before = self._counts()
        ts.step()
        rejected, newton, linear = (self._counts() - before).tolist()
        work.rejected += rejected
        work.newton += newton
        work.linear += linear
        if ts.getConvergedReason() < 0:
            raise StepFailed(f"PETSc's {ts.getType()} scheme could not take a step")

    def persist(self, memory: Memory) -> None:
        """PETSc's schemes start afresh from the state."""

    def close(self) -> None:
        self._residual.destroy()
        self._scale.destroy()

    def _counts(self) -> np.ndarray:
        ts = self._ts
        return np.array([ts.getStepRejections(), ts.getSNESIterations(), ts.getKSPIterations()])

    def _evaluate(
        self, _: PETSc.TS, t: float, state: PETSc.Vec, slope: PETSc.Vec, residual: PETSc.Vec
    ) -> None:
        system = self._system
        out = system.view(residual)
        system.rhs(t, system.view(state, readonly=True), out)
        np.subtract(system.mass_times(system.view(slope, readonly=True)), out, out=out)

    def _linearise(
        self, _: PETSc.TS, t: float, state: PETSc.Vec, slope: PETSc.Vec, shift: float, *_m: object
    ) -> None:
        self._system.linearise(t, self._system.view(state, readonly=True), shift)
        self._system.matrix()
