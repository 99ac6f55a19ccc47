"""py-pde's explicit schemes, compiled by Numba. Its interpreter needs only py-pde."""

import math

import numpy as np
import pde
from cases import Case
from rivals.euler import stable_step
from rivals.marching import Outcome, march
from rivals.meshes import grid_cells, on_grid

SCHEMES = {  # with the longest stable step, relative to forward Euler's
    "euler": (pde.solvers.EulerSolver, 1),
    "rk4": (pde.solvers.RungeKuttaSolver, 1.39),
}


def solve(
    case: Case,
    points: np.ndarray,
    limit: float,
    mesh_size: float,
    step: float = math.inf,
    scheme: str = "euler",
) -> Outcome:
    solver, reach = SCHEMES[scheme]
    steps = math.ceil(case.until / min(step, reach * stable_step(case, mesh_size)))
    dt, (cells, size) = case.until / steps, grid_cells(case, mesh_size)
    grid = pde.CartesianGrid([(0, side) for side in case.lengths], cells)
    start = case.start_at(*np.ix_(*grid.axes_coords))
    state = pde.FieldCollection([pde.ScalarField(grid, each) for each in start])
    equations = case.equations
    spread = [f"{d}*laplace({own})" for d, own in zip(equations.diffusion, "uv", strict=True)]
    if equations.nonlinear:
        spread = [f"laplace({potential})" for potential in equations.nonlinear]
    rates = {own: f"{spread[k]} + {equations.reaction[k]}" for k, own in enumerate("uv")}
    stepper = solver(pde.PDE(rates, bc={"derivative": 0}), backend="numba").make_stepper(state, dt)
    stepper(state.copy(), 0, dt)  # compiles

    seconds, ended = march(lambda count: stepper(state, 0, count * dt), steps, limit)
    values = on_grid(state.data[0], size, points, centred=True) if ended else None
    return Outcome(seconds, math.prod(cells), steps, values)
