"""py-pde's compiled forward Euler. The argument is JSON; this needs only py-pde installed."""

import json
import sys
import time

import numpy as np
import pde


def main(equations: dict, sides: list, shape: list, folder: str, dt: float, steps: int) -> None:
    # Its grid is cell-centred, so the same values lie half a cell further out.
    grid = pde.CartesianGrid(
        [(0, side * n / (n - 1)) for side, n in zip(sides, shape, strict=True)], shape
    )
    columns = np.load(f"{folder}/problem.npz")["state"].T
    state = pde.FieldCollection([pde.ScalarField(grid, each.reshape(shape)) for each in columns])
    equation = pde.PDE(equations, bc={"derivative": 0})
    step = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(state, dt)
    step(state, 0, dt)  # compiles
    began = time.perf_counter()
    step(state, 0, steps * dt)
    seconds = time.perf_counter() - began
    if not np.isfinite(state.data).all():
        raise SystemExit("py-pde's run is not finite")
    print(json.dumps({"per_step": seconds / steps, "timed": seconds, "version": pde.__version__}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
