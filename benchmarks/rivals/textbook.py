"""The textbook DOLFINx script: linear elements, backward Euler, Newton's method and MUMPS.

The mass is lumped, so that its equations in space are those of forward Euler in C.
"""

import math

import femturing.backend  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from cases import Case
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from rivals.marching import Outcome, march
from rivals.meshes import Simplices, simplices

OPTIONS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "snes_rtol": 1e-6,
    "snes_error_if_not_converged": True,
}


def solve(
    case: Case,
    points: np.ndarray,
    limit: float,
    mesh_size: float,
    step: float,
    coarsened: float = 1,
) -> Outcome:
    """A mesh too large to factorise is `coarsened`, and the time is scaled by the number of nodes.

    That understates it, as factorising costs more than in proportion.
    """
    given = simplices(case.domain, mesh_size * coarsened)
    cell = "tetrahedron" if case.dimension == 3 else "triangle"
    geometry = basix.ufl.element("Lagrange", cell, 1, shape=given.vertices.shape[1:])
    domain = mesh.create_mesh(MPI.COMM_SELF, given.cells, ufl.Mesh(geometry), given.vertices)
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    nodes = space.tabulate_dof_coordinates()
    new, old, test = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    new.x.array[:] = case.start_at(*nodes.T).T.ravel()

    steps = math.ceil(case.until / step)
    dt = fem.Constant(domain, case.until / steps)
    reaction, potential = (
        ufl.as_vector([eval(each, {"u": new[0], "v": new[1]}) for each in formulas])
        for formulas in (case.equations.reaction, case.equations.potential)
    )
    lumped = ufl.dx(scheme="vertex", degree=1)
    residual = ufl.inner(new - old - dt * reaction, test) * lumped
    residual += dt * ufl.inner(ufl.grad(potential), ufl.grad(test)) * ufl.dx(degree=2)
    problem = NonlinearProblem(
        residual, new, petsc_options_prefix="textbook_", petsc_options=OPTIONS
    )

    def advance(count: int) -> None:
        for _ in range(count):
            old.x.array[:] = new.x.array
            problem.solve()

    seconds, ended = march(advance, steps, limit if coarsened == 1 else 0)
    scale = coarsened**case.dimension
    values = None
    if ended and coarsened == 1:
        values = Simplices(nodes, space.dofmap.list).at(new.x.array[::2], points)
    return Outcome(seconds * scale, round(len(nodes) * scale), steps, values)
