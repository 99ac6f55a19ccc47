"""The textbook DOLFINx script: backward Euler, Newton, LU. Arguments: MODEL FOLDER DT STEPS."""

import json
import sys
import time

import femturing.backend

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

import femturing as ft


def main(name: str, folder: str, dt: float, steps: int) -> None:
    stored = np.load(f"{folder}/problem.npz")
    dim = int(stored["dimension"])
    element = basix.ufl.element("Lagrange", {2: "triangle", 3: "tetrahedron"}[dim], 1, shape=(dim,))
    cells, points = stored["cells"].astype(np.int64), stored["points"][:, :dim].copy()
    domain = mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)
    form = ft.weak_form(ft.load_model(name), domain)
    nodes = np.empty(len(points), dtype=int)
    nodes[form.space.dofmap.list] = domain.geometry.input_global_indices[domain.geometry.dofmaps[0]]
    new, old = form.state, fem.Function(form.space)
    new.x.array[:] = stored["nodal"][nodes].ravel()

    residual = ufl.replace(form.mass, {form.mass.arguments()[1]: new - old})
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"snes_rtol": 1e-6, "snes_error_if_not_converged": True}
    problem = NonlinearProblem(
        residual - fem.Constant(domain, dt) * form.rate,
        new,
        petsc_options_prefix="textbook_",
        petsc_options=options,
    )
    seconds = []
    for _ in range(steps):
        began = time.perf_counter()
        old.x.array[:] = new.x.array
        problem.solve()
        seconds.append(time.perf_counter() - began)
    # The first step also analyses the matrix.
    first = new.x.array[:: form.space.dofmap.bs]
    print(json.dumps({"per_step": min(seconds), "timed": sum(seconds), "largest": first.max()}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4]))
