"""Take a model's UFL weak form into your own DOLFINx code: here, Newton for a steady state.

A logistic population lives in a patch whose edge is lethal. It persists only if the patch is
longer than pi*sqrt(D/r). Run `python demos/weak_form_in_dolfinx.py`.
"""

import femturing.backend  # Loads MPI and PETSc; it comes before DOLFINx.

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

import femturing as ft


def main(small: bool = False) -> dict[float, float]:
    """The peak density in a patch of length pi, for growth rates about the critical r = 1."""
    model = ft.Model(["u"], {"r": 1, "D": 1}, reaction={"u": "r*u*(1 - u)"}, diffusion={"u": "D"})
    patch = mesh.create_interval(MPI.COMM_WORLD, 100 if small else 1000, [0, np.pi])
    form = ft.weak_form(model, patch)

    ends = fem.locate_dofs_geometrical(form.space, lambda x: np.isclose(np.sin(x[0]), 0))
    problem = NonlinearProblem(
        form.rate,
        form.state,
        J=form.jacobian,
        bcs=[fem.dirichletbc(fem.Function(form.space), ends)],
        petsc_options_prefix="patch_",
        petsc_options={"pc_type": "lu", "snes_atol": 1e-10, "snes_error_if_not_converged": True},
    )
    peaks = {}
    for r in (0.9, 1.1, 2.0, 4.0):
        form.parameters["r"].value = r  # Nothing is compiled again.
        form.state.x.array[:] = 1
        problem.solve()
        peaks[r] = patch.comm.allreduce(float(form.state.x.array.max()), MPI.MAX)
    return peaks


if __name__ == "__main__":
    for r, peak in main().items():
        if MPI.COMM_WORLD.rank == 0:
            print(f"r = {r}: peak density {abs(peak):.4f}")
