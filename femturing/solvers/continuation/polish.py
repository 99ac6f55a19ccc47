"""From a state that has nearly settled to the steady state beside it."""

from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from femturing.core.errors import ComputationError
from femturing.fem.summary import root_mean_square
from femturing.fem.system import State, System
from femturing.solvers.continuation.problem import REGULARISATION
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.linear.direct import DirectSolver

MOST_STEPS = 400
LARGEST_CHANGE = 0.05  # in one step, relative
CONVERGED = 1e-9


def species_sizes(system: System, state: State) -> NDArray[np.float64]:
    """The unit in which each species' changes are measured. Collective."""
    sizes = root_mean_square(system, state)
    return np.where(sizes > 1e-12 * sizes.max(), sizes, sizes.max() or 1.0)


def polish(
    system: System, state: State, sizes: NDArray[np.float64] | None = None
) -> tuple[State, int]:
    """The steady state, and the number of steps to it. Collective.

    Each step is a linearised implicit one. It starts out so long that it is Newton's, and is
    shortened to follow the dynamics (pseudo-transient continuation) wherever Newton's fails.
    Changes are measured against `sizes`, by default the species' own.
    """
    state = np.array(state)
    system.constrain(0.0, state)
    units = species_sizes(system, state) if sizes is None else sizes
    rates = np.empty(system.shape)
    with closing(CoupledPencil(system, 0.0, state)) as pencil:
        shift = least = REGULARISATION * pencil.rate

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
            # A long step is safe where the equations are linear, as for a dying species.
            allowed = 0.5 if length < LARGEST_CHANGE else 1e-3 if length < 2 else 0.0
            if miss < allowed * length + CONVERGED:
                state += change
                shift = max(shift / (10 if miss < 0.1 * length + CONVERGED else 1.5), least)
            else:
                shift = max(4 * shift, 1e3 * least)
    raise ComputationError(
        f"No steady state was found within {MOST_STEPS} steps of this state. It may oscillate or "
        "still be moving: run it for longer."
    )
