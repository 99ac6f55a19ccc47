"""Find each rival's cheapest mesh and step for the target error, to be recorded in settings.py.

python benchmarks/tune.py spectral CASE MODES STEP    from a setting that meets the target
python benchmarks/tune.py euler CASE MESH_SIZE STEP   from a coarse one, with an error of some 5%

Nothing here is timed, so the machine may be busy.
"""

import itertools
import math
import sys

import numpy as np
import references
from cases import CASES, TARGET
from rivals import euler, spectral
from rivals.meshes import grid_cells
from scipy.fft import next_fast_len

RK4_COST = 4 / 1.39  # four stages, for a stable step 1.39 times as long as Euler's


def tune_spectral(name: str, modes: float, step: float) -> None:
    """Try fewer and fewer modes, each with the longest step that meets the target."""
    case, reference = CASES[name], references.load(name)

    def error(count: int, step: float) -> float:
        with np.errstate(all="ignore"):
            ran = spectral.solve(case, reference.points, math.inf, count, step)
        return reference.error(ran.values)

    for count in range(int(modes), 1, -1):
        if count > 16 and case.shape != "disk" and next_fast_len(count, real=True) != count:
            continue
        for _ in range(3):
            if (found := error(count, step)) <= TARGET:
                break
            step = float(f"{step / 1.1:.2g}")
        else:
            return
        while (trial := error(count, longer := float(f"{step * 1.1:.2g}"))) <= TARGET:
            step, found = longer, trial
        cost = count**case.dimension / step
        print(f"modes={count}, step={step}, error={found:.4f}: cost {cost:.3g}", flush=True)


def tune_euler(name: str, mesh_size: float, step: float) -> None:
    """Two runs give the fields A and B in the error h² A + Δt B, which is then minimised.

    py-pde has the same equations in space, and RK4 has no B to speak of. The textbook script has
    them too, and backward Euler's B has the other sign.
    """
    case, reference = CASES[name], references.load(name)
    stable = euler.stable_step(case, mesh_size)
    step = min(step, stable)
    whole, half = (
        reference.gaps(euler.solve(case, reference.points, math.inf, mesh_size, dt).values)
        for dt in (step, step / 2)
    )
    in_time, in_space = 2 * (whole - half) / step, (2 * half - whole) / mesh_size**2
    if case.mesh_size:
        in_time, in_space = half / (step / 2), 0 * half
    (aa, ab), (_, bb) = np.inner([in_space, in_time], [in_space, in_time])
    print(f"Error {aa**0.5 * mesh_size**2:.2%} in space and {bb**0.5 * step:.2%} in time")

    sizes = [case.mesh_size] if case.mesh_size else mesh_size * 1.01 ** np.arange(-300, 50)
    if case.is_grid:
        sizes = {grid_cells(case, size)[1] for size in sizes}
    for label, sign, reach in (("euler", 1, 1), ("rk4", 0, 1 / RK4_COST), ("textbook", -1, np.inf)):
        found = []
        for h, power in itertools.product(sizes, range(1000)):
            dt = min(case.until / 10, reach * stable * (h / mesh_size) ** 2) / 1.02**power
            error = math.sqrt(aa * h**4 + 2 * sign * ab * h**2 * dt + bb * (sign * dt) ** 2)
            if error <= TARGET:
                found.append((h**-case.dimension / dt, h, dt if power else math.inf, error))
        cost, h, dt, error = min(found)
        print(f"{label}: mesh_size={h:.4g}, step={dt:.3g}, error={error:.4f}: cost {cost:.3g}")


if __name__ == "__main__":
    solver, name, *numbers = sys.argv[1:]
    {"spectral": tune_spectral, "euler": tune_euler}[solver](name, *map(float, numbers))
