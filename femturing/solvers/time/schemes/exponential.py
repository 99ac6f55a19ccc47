"""An exponential scheme, for stiff diffusion on intervals, rectangles and boxes."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femturing.core.errors import InputError
from femturing.fem.separable import LONGEST_AXIS, Grid, tensor_grid
from femturing.fem.system import State, System, summarise
from femturing.model.equations import Needs
from femturing.solvers.time.frozen_diffusion import FrozenDiffusion, freeze_diffusion, is_constant
from femturing.solvers.time.modal_stages import ModalStages
from femturing.solvers.time.scheme import StepContext
from femturing.solvers.time.schemes.rkc import Rkc

LIFETIME = 10  # steps, of a frozen diffusion that is not the true one
TRACE = 1e-10  # of a species' size: the transforms' rounding would show in anything smaller
# On the error that a step aims at beside its change. Order 4 damps oscillations well enough.
RESTING_ROOM = 8
STAGES, TRANSFORMS = 4, 9  # in a step
# In evaluations of F for one unknown: a flop, the reading of a matrix entry, and all else that a
# transform does with an unknown.
FLOP_COST, ENTRY_COST, TRANSFORM_OVERHEAD = 0.017, 0.2, 1.6
OVERHEAD = 6  # of a step
COSTLIEST_STEP = 500  # beyond it, another scheme is always the cheaper


class Exponential(Rkc):
    """The exponential Runge-Kutta method of order 4 of Krogstad (2005).

    It takes a constant diffusion exactly, in the modes of a tensor grid, and all else explicitly.
    The transforms spread rounding over the whole domain, which would found a population ahead of
    an invading front. So it takes Chebyshev steps while a species is missing from some cell, and
    also while no constant diffusion comes near the true one.
    """

    handles = Needs.NOTHING
    error_order, safety = 4, 0.85

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        space = self.system.space
        if self.system.boundaries.has_values:
            raise InputError(
                "The method 'exponential' cannot handle fixed boundary values (Dirichlet "
                "conditions). Use another method."
            )
        if (grid := tensor_grid(space)) is None:
            raise InputError(
                f"The method 'exponential' needs a tensor grid, and this mesh of "
                f"{space.domain.description} is none. It takes lumped elements on an interval, on "
                f"a rectangle, or above degree 1 on a box, with up to {LONGEST_AXIS} nodes along a "
                "side. Use another method."
            )
        self._grid, self._transform_cost = grid, _transform_cost(grid, self.system)
        self._start = self._end = math.nan  # of the last exponential attempt
        self._diffusion: FrozenDiffusion | None = None
        self._expiry = 0.0
        self._checked: tuple[float, bytes] | None = None
        self._chebyshev = False

    @classmethod
    def suits(cls, context: StepContext) -> bool:
        system = context.system
        if not super().suits(context) or system.boundaries.has_values:
            return False
        grid = tensor_grid(system.space)
        return (
            grid is not None
            and system.comm.size <= grid.blocks
            and TRANSFORMS * _transform_cost(grid, system) <= COSTLIEST_STEP
        )

    def max_step(self) -> float:
        return super().max_step() if self._needs_chebyshev() else math.inf

    def stage_count(self, dt: float) -> int:
        return super().stage_count(dt) if self._needs_chebyshev() else STAGES

    def step_cost(self, dt: float) -> float:
        if self._needs_chebyshev():
            return super().step_cost(dt)
        return STAGES * self.system.rhs_cost + TRANSFORMS * self._transform_cost + OVERHEAD

    def attempt(self, t: float) -> State:
        result = super().attempt(t)
        if self._end == t:
            self._target_error = min(1, RESTING_ROOM * self._target_error)
        return result

    def step(self, start: float, state: State, end: float) -> tuple[State, float]:
        if self._needs_chebyshev():
            self._start = self._end = math.nan
            return super().step(start, state, end)
        if self._start != start:
            self._begin(start)
        self._start, self._end = start, end
        result, self.slopes[-1] = self._stages.step(start, state, end)
        return result, self.tolerance.norm(self._stages.error())

    def interpolate(self, t: float) -> State:
        (end, start), new, old = self.history.times[:2], *map(self.history.state, (0, 1))
        if self._end != end:
            return super().interpolate(t)
        fraction = (t - start) / (end - start)
        state = old + self._stages.change_until(fraction)
        if self._corrected:
            state += fraction * (new - old - self._stages.change)
        return state

    @cached_property
    def _stages(self) -> ModalStages:
        return ModalStages(self.system, self._grid)

    @cached_property
    def _is_constant(self) -> bool:
        return is_constant(self.system)

    def _begin(self, t: float) -> None:
        """Do what all the attempts at one step share."""
        stages, follows = self._stages, self._end == self._last_time == t
        stages.set_diffusion(self._frozen_diffusion())
        stages.move_on(smoothly=follows)
        if not follows or self._corrected or self.system.depends_on_time:
            stages.set_first_slope(self.slopes[0])

    def _frozen_diffusion(self) -> FrozenDiffusion:
        """Renewed when it is old. Collective."""
        steps = self.work.steps
        if self._diffusion is None or steps >= self._expiry:
            t, state = self.history.times[0], self.history.state()
            self._diffusion = freeze_diffusion(self.system, t, state)
            self._expiry = math.inf if self._is_constant else steps + LIFETIME
        return self._diffusion

    def _needs_chebyshev(self) -> bool:
        """For the step from the present state. Collective."""
        absent = self.tolerance.absent
        if self._checked != (key := (self.history.times[0], absent.tobytes())):
            self._checked = key
            self._chebyshev = self._frozen_diffusion().is_far_off or _has_empty_cells(
                self.system, self.history.state(), ~absent
            )
        return self._chebyshev


SCHEME = Exponential


def _has_empty_cells(system: System, state: State, present: NDArray[np.bool_]) -> bool:
    """Whether a species that is present has no more than a trace in a whole cell. Collective."""
    space, summary = system.space, summarise(system, state)
    traces = TRACE * summary.size
    if (summary.min > traces).all():
        return False
    empty = (np.abs(state) <= traces) & present
    if not space.comm.allreduce(empty.any()):
        return False
    cells = space.with_ghosts(1.0 * empty)[space.cell_nodes].all(axis=1)
    return bool(space.comm.allreduce(cells.any()))


def _transform_cost(grid: Grid, system: System) -> float:
    entries = grid.blocks * sum(size**2 for size in grid.block_shape)
    dense = FLOP_COST * grid.flops * system.shape[1] + ENTRY_COST * entries
    return dense / system.size + TRANSFORM_OVERHEAD
