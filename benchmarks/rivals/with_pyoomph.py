"""pyoomph on a rectangle: quadratic elements and BDF2. Its interpreter needs only pyoomph."""

import math
import tempfile

import numpy as np
import pyoomph
from cases import Case
from pyoomph import expressions as symbolic
from rivals.marching import Outcome, march
from rivals.meshes import grid_cells


class ReactionDiffusion(pyoomph.Equations):
    def __init__(self, case: Case) -> None:
        super().__init__()
        self.formulas = list(
            zip("uv", case.equations.reaction, case.equations.potential, strict=True)
        )

    def define_fields(self) -> None:
        for name in "uv":
            self.define_scalar_field(name, "C2")

    def define_residuals(self) -> None:
        fields = {name: symbolic.var(name) for name in "uv"}
        for name, reaction, potential in self.formulas:
            test = symbolic.testfunction(name)
            self.add_weak(symbolic.partial_t(fields[name]) - eval(reaction, fields), test)
            self.add_weak(symbolic.grad(eval(potential, fields)), symbolic.grad(test))


def solve(case: Case, points: np.ndarray, limit: float, mesh_size: float, step: float) -> Outcome:
    steps, cells = math.ceil(case.until / step), grid_cells(case, mesh_size)[0]
    names = vars(symbolic) | {x: symbolic.var(f"coordinate_{x}") for x in "xy"}
    start = {u: eval(formula, names) for u, formula in zip("uv", case.start, strict=True)}
    with tempfile.TemporaryDirectory() as folder, pyoomph.Problem() as problem:
        problem.set_output_directory(folder)
        problem.ignore_command_line = True
        problem.quiet()
        problem.set_c_compiler("system").optimize_for_max_speed()
        problem.newton_solver_tolerance = 1e-6
        problem += pyoomph.RectangularQuadMesh(size=case.lengths, N=cells)
        problem += (ReactionDiffusion(case) + pyoomph.InitialCondition(**start)) @ "domain"
        problem.initialise()

        def advance(count: int) -> None:
            for _ in range(count):
                problem.solve(timestep=case.until / steps)

        seconds, ended = march(advance, steps, limit)
        values = np.array(problem.get_mesh("domain").evaluate_at_points(points.tolist()))[:, 1]
    return Outcome(seconds, math.prod(2 * n + 1 for n in cells), steps, values if ended else None)
