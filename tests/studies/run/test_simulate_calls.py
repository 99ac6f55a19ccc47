import signal

import femturing.backend

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI

import femturing as ft


@pytest.mark.parametrize(
    "options",
    [
        {"until": "steady"},
        {"until": 2, "degree": 2, "seed": 5, "noise": 0.1, "initial": {"u": "u + x/10"}},
        {"until": 2, "step": 0.1, "near": {"u": 2}, "petsc_options": "-ts_bdf_order 1"},
    ],
)
def test_a_run_s_settings_repeat_it(simulate, brusselator, tmp_path, options):
    run = simulate(brusselator, "interval:5", **options)
    for source in (run, ft.load_run(run.save(tmp_path / "run"))):
        again = ft.simulate(source.model, source.domain, **source.settings)
        assert again.work == run.work
        np.testing.assert_allclose(again._space.gather(again._state), run._space.gather(run._state))


def test_a_dolfinx_mesh_is_a_domain(simulate):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 12, 2, 2, dolfinx.mesh.CellType.hexahedron)
    heat = ft.Model(["u"], reaction={"u": 0}, diffusion={"u": 1}, initial={"u": "1 + cos(pi*x)"})
    field = simulate(heat, mesh, until=0.1).fields["u"]
    assert field.function_space.mesh is mesh
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    assert field.x.array == pytest.approx(1 + np.cos(np.pi * x) / np.exp(np.pi**2 / 10), abs=5e-3)


def test_ctrl_c_keeps_the_state(simulate, brusselator, tmp_path):
    seen = []

    def press(t, end):
        seen.append(t)
        if len(seen) == 10:
            signal.raise_signal(signal.SIGINT)

    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate(brusselator, "interval:5", until=100, out=tmp_path / "run", progress=press)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, former)
    stored = ft.load_run(tmp_path / "run")
    assert (stored.status, stored.t) == ("interrupted", seen[9])
    expected = simulate(brusselator, "interval:5", until=stored.t)
    np.testing.assert_allclose(
        stored._space.gather(stored._state), expected._space.gather(expected._state), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"until": -1}, "end time"),
        ({"until": float("nan")}, "end time"),
        ({"step": 0}, "step"),
        ({"degree": 9}, "degree"),
        ({"accuracy": 0}, "accuracy"),
        ({"noise_length": -1}, "noise length"),
        ({"probes": "1,2"}, "probes"),
        ({"probes": [(1, 2, 3)]}, "one number for each"),
        ({"probes": [1e6]}, "lies outside"),
        ({"method": "implict"}, "'implicit'"),
        ({"initial": {"w": 1}}, "species 'w'"),
        ({"initial": {"u": "1/x"}}, "not finite"),
        ({"initial": "u=1"}, "map"),
        ({"seed": 0.5}, "seed"),
        ({"allow_negative": "no"}, "True or False"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(brusselator, options, cause):
    with pytest.raises(ft.InputError, match=cause):
        ft.simulate(brusselator, "interval:5", **options)
