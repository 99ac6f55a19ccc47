"""From a state that has nearly settled to the steady state beside it."""

from contextlib import closing

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError
from femturing.fem.summary import root_mean_square
from femturing.fem.system import State, System
from femturing.solvers.continuation.sizes import or_largest, present_sizes
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.linear.direct import DirectSolver

# Solves use this much of the spectral scale as a shift. That keeps conserved totals, and does not
# push a pattern along a neutral direction.
REGULARISATION = 1e-8

MOST_STEPS = 400
CONVERGED = 1e-9  # the last change, relative to each species' size
# A step's relative length, and the share of it by which the linearisation may miss. A long step is
# safe where the equations are linear, as for a dying species.
SHORT_STEP, SHORT_MISS = 0.05, 0.5
LONG_STEP, LONG_MISS = 2, 1e-3
CLOSE_MISS = 0.1
# The factors by which the pseudo-time step changes after a close, a fair and a rejected step.
LEAP, LENGTHEN, SHORTEN = 10, 1.5, 4
FIRST_DAMPING = 1e3  # times the least shift, once Newton's own step is rejected


def newton_refine(system: System, state: State, sizes: Floats | None = None) -> tuple[State, int]:
    """The steady state, and the number of steps to it. Collective.

    Pseudo-transient continuation (Kelley and Keyes 1998): each step is linearly implicit Euler,
    with 1/shift as its length. It starts out so long that it is Newton's, which converges
    quadratically, and is shortened to follow the dynamics wherever Newton's fails.
    Changes are measured against `sizes`, by default the species' own.
    """
    state = np.array(state)
    system.constrain(0.0, state)
    units = or_largest(present_sizes(system, state)) if sizes is None else sizes
    rates = np.empty(system.shape)
    with closing(CoupledPencil(system, 0.0, state)) as pencil:
        shift = least = REGULARISATION * pencil.spectral_scale

    def size(change: State) -> float:
        return float((root_mean_square(system, change) / units).max())

    with closing(DirectSolver(system)) as solver, np.errstate(all="ignore"):
        for count in range(1, MOST_STEPS + 1):
            system.rhs(0.0, state, rates)
            solver.factor(0.0, state, shift)
            change = solver.solve(rates)
            length = size(change)
            if length < CONVERGED and shift == least:
                return state + change, count
            # How far the linearisation missed, measured as a second Newton step would see it.
            system.rhs(0.0, state + change, rates)
            miss = size(solver.solve(rates - shift * system.mass_times(change)))
            allowed = (
                SHORT_MISS if length < SHORT_STEP else LONG_MISS if length < LONG_STEP else 0.0
            )
            if miss < allowed * length + CONVERGED:
                state += change
                close = miss < CLOSE_MISS * length + CONVERGED
                shift = max(shift / (LEAP if close else LENGTHEN), least)
            else:
                shift = max(SHORTEN * shift, FIRST_DAMPING * least)
    raise ComputationError(
        f"No steady state was found within {MOST_STEPS} steps of this state. It may oscillate or "
        "still be moving: run it for longer."
    )
