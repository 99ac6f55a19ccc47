import femturing.backend

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

import femturing as ft
from femturing.fem.compiler import compile_form


def test_a_user_s_own_backward_euler_gives_the_same_run():
    model = ft.Model(
        ["u", "v"],
        {"c": 0.5},
        reaction={"u": "u*(1 - u) - u*v", "v": "u*v - t*v"},
        potential={"u": "u*(1 + c*v)"},
        diffusion={"v": 0.1},
    )
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    form = ft.weak_form(model, mesh)
    form.parameters["c"].value = 2
    form.state.interpolate(lambda x: np.array([1 + np.cos(np.pi * x[0]) / 2, 1 + x[0]]))
    before = form.state.copy()
    residual = 10 * (ufl.action(form.mass, form.state) - ufl.action(form.mass, before)) - form.rate
    problem = NonlinearProblem(
        residual,
        form.state,
        J=10 * form.mass - form.jacobian,
        petsc_options_prefix="own_",
        petsc_options={"pc_type": "lu", "snes_rtol": 1e-10, "snes_error_if_not_converged": True},
    )
    for step in range(1, 6):
        form.time.value = step / 10
        problem.solve()
        before.x.array[:] = form.state.x.array

    run = ft.simulate(
        model.with_parameters(c=2),
        mesh,
        initial={"u": "1 + cos(pi*x)/2", "v": "1 + x"},
        until=0.5,
        step=0.1,
        assembly="form",
        petsc_options="-ts_bdf_order 1",
    )
    np.testing.assert_allclose(run._state.ravel(), form.state.x.array, rtol=1e-6)


def test_a_habitat_is_in_the_form():
    model = ft.Model(["u"], {"r": 1, "K": lambda x: 3 * x[0]}, {"u": "r*K"})
    form = ft.weak_form(model, "interval:2", mesh_size=0.5)
    rates = dolfinx.fem.assemble_vector(compile_form(form.rate)).array
    volumes = np.array([0.25, 0.5, 0.5, 0.5, 0.25])
    order = form.space.tabulate_dof_coordinates()[:, 0].argsort()
    np.testing.assert_allclose(rates[order], 3 * np.linspace(0, 2, 5) * volumes, atol=1e-12)
    assert list(form.parameters) == ["r"]


def test_backward_diffusion_has_no_weak_form():
    with pytest.raises(ft.InputError, match="ill-posed"):
        ft.weak_form(ft.load_model("weak-allee").with_parameters(d1=-1), "interval:1")
