"""An exponential Runge-Kutta step, in the modes that make constant diffusion diagonal."""

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.binding import Struct, bind, source_of
from femturing.fem.separable import Grid, Modes
from femturing.fem.system import State, System, aligned_zeros
from femturing.solvers.time.frozen_diffusion import FrozenDiffusion
from femturing.solvers.time.scheme import INSIDE

PARABOLA_ERROR = 1 / 64  # over the third divided difference: the most that it adds up to in a step
ARRAYS = 13  # in the struct Modes of modal_stages.c
_SIGNATURES = {"move_on": "p", "estimate": "pxxxx", "interpolate": "pxx"}
_SIGNATURES |= {f"stage{number}": "px" for number in (1, 2, 3, 4)}


class ModalStages:
    """Krogstad's (2005) method of order 4. All methods are collective.

    Only rates and changes are transformed, and never the state. So rounding is relative to a
    step's change, and a steady state of the system is one of the method.
    """

    def __init__(self, system: System, grid: Grid) -> None:
        self._system, self._modes = system, Modes(system.space, grid, system.shape[1])
        arrays = [aligned_zeros(*self._modes.shape) for _ in range(ARRAYS)]
        self._rates, self._least_rates, self._first_slope, self._slope = arrays[:4]
        self._change, self._out, self._former_drift = arrays[4:7]
        self._struct = Struct(self._rates.size, *arrays)
        self._c = bind(source_of(__name__), _SIGNATURES, system.comm)
        self._diffusion = FrozenDiffusion(*np.zeros((2, system.shape[1])))
        self._unmixed = aligned_zeros(*self._modes.shape)
        self._dt = self._former_dt = 0.0
        self._error, self.change = aligned_zeros(*system.shape), aligned_zeros(*system.shape)
        """Of the state in the last step."""

    def set_diffusion(self, diffusion: FrozenDiffusion) -> None:
        """Change the part that is taken exactly. Call it between steps, before `move_on`."""
        if diffusion is self._diffusion:
            return
        former, self._diffusion = self._diffusion, diffusion
        for array in (self._first_slope, self._slope, self._change):
            if former.vectors is not None:
                array[:] = former.vectors @ array
            if diffusion.inverse is not None:
                array[:] = diffusion.inverse @ array
        np.multiply(self._modes.eigenvalues, diffusion.values[:, None], out=self._rates)
        np.multiply(self._modes.eigenvalues, diffusion.least[:, None], out=self._least_rates)

    def move_on(self, *, smoothly: bool) -> None:
        """Go to the end of the last step. Unless it goes on `smoothly`, it needs a first slope."""
        if smoothly:
            self._c.move_on(self._struct.address)
        else:
            self._former_drift[:] = 0
        self._former_dt = self._dt if smoothly else 0.0

    def set_first_slope(self, du_dt: State) -> None:
        self._to_modes(du_dt, self._first_slope)

    def step(self, start: float, state: State, end: float) -> tuple[State, State]:
        """The state at `end` and its du/dt, as new arrays."""
        c, dt = self._c, end - start
        self._dt, result = dt, np.empty_like(state)
        middle, end = start + dt / 2, end * (1 - INSIDE)
        for stage, t in ((c.stage1, middle), (c.stage2, middle), (c.stage3, end), (c.stage4, end)):
            stage(self._struct.address, dt)
            self._to_values(self._change, self.change)
            np.add(state, self.change, out=result)
            du_dt = self._system.du_dt(t, result)
            self._to_modes(du_dt, self._slope)
        return result, du_dt

    def error(self) -> State:
        """An estimate for the last step.

        The embedded method of order 3 takes the slope at the result in place of the last stage's.
        It has the same times, and so cannot see a forcing. Hence the second term: how far the
        explicit part is from a parabola, as the start of the former step shows.
        """
        if back := self._former_dt / self._dt:
            weights = -1 / (back * (back + 0.5) * (back + 1)), -2 / (back + 0.5), 2 / (back + 1)
        else:
            weights = 0.0, -2.0, 2.0  # the second difference
        self._c.estimate(
            self._struct.address, self._dt, *(PARABOLA_ERROR * each for each in weights)
        )
        self._to_values(self._out, self._error)
        return self._error

    def change_until(self, fraction: float) -> State:
        """Within the last step, to order 3, as a new array."""
        change = np.empty(self._system.shape)
        self._c.interpolate(self._struct.address, self._dt, fraction)
        self._to_values(self._out, change)
        return change

    def _to_modes(self, values: State, out: Floats) -> None:
        if self._diffusion.inverse is None:
            self._modes.to_modes(values, out)
        else:
            self._modes.to_modes(values, self._unmixed)
            np.matmul(self._diffusion.inverse, self._unmixed, out)

    def _to_values(self, amplitudes: Floats, out: State) -> None:
        if self._diffusion.vectors is not None:
            amplitudes = np.matmul(self._diffusion.vectors, amplitudes, self._unmixed)
        self._modes.to_values(amplitudes, out)
