"""The default Krylov method against PETSc's GMRES, and Newton's test against a closed form."""

import femturing.backend

import numpy as np
import pytest
from petsc4py import PETSc

import femturing as ft
from femturing.solvers.linear.krylov import CorrectedGmres

SIZE = 40
RIGHT_SIDE = np.cos(np.arange(SIZE))


def near_identity(spread):
    noise = np.random.default_rng(0).normal(size=(SIZE, SIZE))
    return np.eye(SIZE) + spread * noise / np.sqrt(SIZE)


def solve(dense, *, ours, right_side=RIGHT_SIDE, most=30):
    matrix = PETSc.Mat().createDense(SIZE, array=dense, comm=PETSc.COMM_SELF)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-3, max_it=most)
    if ours:
        ksp.setType("python")
        ksp.setPythonContext(CorrectedGmres())
    x, b = matrix.createVecs()
    b.array[:] = right_side
    ksp.solve(b, x)
    return x.array.copy(), ksp


@pytest.mark.parametrize(("spread", "corrected"), [(0.2, True), (0.7, False)])
def test_it_is_gmres_plus_the_residual_if_that_contracts(spread, corrected):
    matrix = near_identity(spread)
    (x, ours), (plain, theirs) = solve(matrix, ours=True), solve(matrix, ours=False)
    assert ours.getIterationNumber() == theirs.getIterationNumber()
    assert ours.getResidualNorm() == pytest.approx(theirs.getResidualNorm())
    np.testing.assert_allclose(x, plain + corrected * (RIGHT_SIDE - matrix @ plain), atol=1e-11)


@pytest.mark.parametrize("right_side", [RIGHT_SIDE, np.zeros(SIZE)])
def test_an_exact_preconditioner_is_no_breakdown(right_side):
    x, ksp = solve(np.eye(SIZE), ours=True, right_side=right_side)
    assert ksp.getConvergedReason() > 0
    np.testing.assert_allclose(x, right_side, atol=1e-14)


@pytest.mark.parametrize(
    "matrix", [near_identity(3), np.zeros((SIZE, SIZE)), np.full((SIZE, SIZE), np.nan)]
)
def test_a_failure_is_reported(matrix):
    assert solve(matrix, ours=True, most=5)[1].getConvergedReason() < 0


@pytest.mark.parametrize("step", [1e-4, 0.01, 1.0])
def test_newton_stops_early_only_where_a_step_is_nearly_linear(step):
    model = ft.Model(["u"], reaction={"u": "-u^2"}, diffusion={"u": 1}, initial={"u": "1"})
    run = ft.simulate(model, "interval:1", mesh_size=0.25, until=step, step=step, noise=0)
    backward_euler = 2 / (1 + np.sqrt(1 + 4 * step))
    assert run.species["u"].mean == pytest.approx(backward_euler, rel=1e-7)
    assert (run.work["newton"] == 1) == (step < 1e-3)
