import femturing.backend

import numpy as np
import pytest
from petsc4py import PETSc

import femturing as ft

pytestmark = pytest.mark.filterwarnings(
    "error::femturing.FemturingWarning", "ignore:This run is not resolved"
)


@pytest.fixture
def solve(brusselator):
    def run(options, **more):
        return ft.simulate(
            brusselator,
            "rectangle:3x1",
            mesh_size=0.25,
            initial={"u": "u + cos(pi*x/3)/2"},
            until=1,
            petsc_options=options,
            **more,
        )

    return run


@pytest.mark.parametrize(
    "options",
    [
        "-ksp_type bcgs",
        "-ksp_type fgmres",
        "-ksp_type preonly -pc_type lu",
        "-pc_type ilu",
        "-pc_type gamg",
        "-pc_type fieldsplit",
        "-snes_rtol 1e-8",
        "-snes_linesearch_type bt",
        {"pc_type": "lu", "-ksp_rtol": 1e-8},
        "-ts_type bdf",
        "-ts_type arkimex",
        "-ts_type rosw",
        "-ts_type beuler",
        "-ts_type cn",
        "-ts_type bdf -pc_type ilu",
    ],
    ids=str,
)
def test_other_solvers_reach_the_same_state(solve, options):
    run = solve(options)
    assert run.t == 1
    np.testing.assert_allclose(run._state, solve(None, tolerance=1e-7)._state, rtol=5e-3)


def test_petsc_s_backward_euler_is_ours(solve):
    theirs, ours = (solve(options, step=0.1) for options in ("-ts_type beuler", "-ts_bdf_order 1"))
    assert theirs.series["t"] == pytest.approx(np.linspace(0, 1, 11))
    np.testing.assert_allclose(theirs._state, ours._state, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ("-snes_monitor", "SNES Function norm"),
        ("-ksp_monitor", "KSP Residual norm"),
        ("-ts_monitor", "1 TS dt"),
        ("-ts_view", "TS Object"),
        ("-ksp_type bcgs -snes_view", "type: bcgs"),
        ({"snes_monitor": True}, "SNES Function norm"),
    ],
    ids=str,
)
def test_monitors_print_for_one_run_only(solve, capfd, options, printed):
    solve(options)
    assert printed in capfd.readouterr().out
    solve(None)
    assert capfd.readouterr().out == ""


def test_the_longest_step_can_be_set(solve):
    assert solve("-ts_adapt_dt_max 0.01").series["dt"].max() <= 0.01 * (1 + 1e-5)


def test_a_misspelt_option_is_named_each_time(solve):
    for _ in range(2):
        with pytest.warns(ft.FemturingWarning, match="-ksp_tpye"):
            solve("-ksp_tpye cg")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-ksp_type nonsense", "nonsense"),
        ("-pc_type nonsense", "nonsense"),
        ("-ts_type nonsense", "nonsense"),
        ("-ksp_rtol tight", "tight"),
        ("-ts_bdf_order 9", "1 to 5"),
        ("-ts_type rk", "explicit"),
        ("-pc_type lu -pc_factor_mat_solver_type nonsense", "nonsense"),
        ("-ts_type bdf -pc_factor_mat_solver_type nonsense", "nonsense"),
        ("-ksp_type cg -ksp_pc_side right", "CG|cg"),
        ("ksp_type cg", "dash"),
        (["-ksp_monitor"], "text"),
    ],
    ids=str,
)
def test_a_bad_value_is_bad_input_and_is_forgotten(solve, options, cause):
    before = PETSc.Options().getAll()
    with pytest.raises(ft.InputError, match=cause):
        solve(options)
    assert PETSc.Options().getAll() == before
