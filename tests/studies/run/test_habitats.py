import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import femturing as ft
from femturing.core.errors import FemturingWarning, InputError
from femturing.domain import domain_from_mesh_data, load_domain, mesh_data_of

LOGISTIC = ft.Model(["u"], {"K": 1, "D": 0}, {"u": "u*(1 - u/K)"}, diffusion={"u": "D"})
STILL = ft.Model(["u"], reaction={"u": 0})


def halves(shape="interval:2", size=0.05):
    grid = mesh_data_of(load_domain(shape, mesh_size=size))
    west = grid.points[grid.corners].mean(axis=1)[:, 0] < 1
    regions = {"west": np.flatnonzero(west), "east": np.flatnonzero(~west)}
    return domain_from_mesh_data(replace(grid, regions=regions))


def start(initial, domain=None, **options):
    return ft.simulate(STILL, domain, initial=initial, until=0, **options)


@pytest.mark.parametrize("assembly", ["nodal", "form"])
@pytest.mark.parametrize("given", ["1 + x + 2*y", lambda x, y: 1 + x + 2 * y])
def test_local_logistic_growth(given, assembly):
    run = ft.simulate(
        LOGISTIC.with_parameters(K=given),
        "rectangle:2x1",
        mesh_size=0.25,
        initial={"u": "K/4"},
        until=1,
        tolerance=1e-7,
        assembly=assembly,
    )
    capacity = 1 + run._space.points @ [1, 2, 0]
    assert run._state[:, 0] == pytest.approx(capacity / (1 + 3 / np.e), rel=1e-4)


@pytest.mark.parametrize("assembly", ["nodal", "form"])
def test_two_region_diffusion_is_exact(assembly):
    model = ft.Model(["u"], {"D": "west:1;default:3"}, diffusion={"u": "D"})
    ends, errors = {"left:u": 0, "right:u": 1}, []
    for size in (0.05, 0.025):
        run = ft.simulate(
            model,
            halves(size=size),
            initial={"u": 0.5},
            dirichlet=ends,
            until=20,
            assembly=assembly,
        )
        exact = np.interp(run._space.points[:, 0], [0, 1, 2], [0, 0.75, 1])
        errors.append(np.abs(run._state[:, 0] - exact).max())
    assert max(errors) < 1e-6


def test_regions_keep_the_integral_and_the_start_takes_the_mean():
    domain = halves("rectangle:4x1", 0.25)
    assert start({"u": {"west": 5, "east": 1}}, domain).species["u"].mean == pytest.approx(2)
    run = ft.simulate(LOGISTIC.with_parameters(K="west:5;east:1"), domain, until=0, noise=0)
    assert run._state == pytest.approx(2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"K": {"west": 1}}, "no value for east"),
        ({"K": {"wets": 1}}, "Did you mean 'west'"),
        ({"K": lambda x: x[0, :2]}, "function failed"),
        ({"K": "sqrt(x - 1)"}, "K.*not finite"),
        ({"D": {"west": -1, "east": 5}}, "negative"),
    ],
)
def test_bad_habitats(changes, message):
    with pytest.raises(InputError, match=message):
        ft.simulate(LOGISTIC.with_parameters(changes), halves(), until=1)


@pytest.mark.parametrize("shape", ["interval:2", "rectangle:2x1", "box:2x1x1"])
def test_a_linear_state_moves_exactly_between_meshes(shape):
    first = start({"u": "1 + x + 2*y + 3*z"}, shape, mesh_size=0.3)
    assert np.array_equal(start(first)._state, first._state)
    for initial in (first, first.fields):
        second = start(initial, shape, mesh_size=0.23, degree=2)
        assert second._state[:, 0] == pytest.approx(1 + second._space.points @ [1, 2, 3])


def test_a_state_moves_between_spheres():
    second = start(start({"u": "2 + z"}, "sphere:1", mesh_size=0.2), "sphere:1", mesh_size=0.13)
    assert second._state[:, 0] == pytest.approx(2 + second._space.points[:, 2], abs=0.02)


def test_outside_the_old_mesh_the_nearest_value_holds():
    first = start({"u": "1 + x"}, "rectangle:1x1", mesh_size=0.25)
    with pytest.warns(FemturingWarning, match="outside"):
        second = start(first, "rectangle:3x1", mesh_size=0.2)
    assert second._state[:, 0] == pytest.approx(1 + second._space.points[:, 0].clip(0, 1), abs=0.06)


def test_a_folder_repeats_without_its_raster_on_any_ranks(tmp_path, on_ranks):
    (raster := tmp_path / "map.csv").write_text("1,2\n3,4\n")
    model = LOGISTIC.with_parameters(K=raster, D="west:0.1;east:0.3")
    domain, initial = halves("rectangle:2x1", 0.2), {"u": lambda x: 1 + x[0] * x[1]}
    first = ft.simulate(model, domain, initial=initial, periodic="y", until=1, step=0.1)
    first.save(tmp_path / "first")
    raster.unlink()
    run = ft.load_run((tmp_path / "first").rename(tmp_path / "moved"))
    assert np.array_equal(ft.simulate(run.model, run.domain, **run.settings)._state, first._state)
    again, onward, refusals = on_ranks(
        2,
        """
        import json
        import femturing as ft
        from mpi4py import MPI

        run = ft.load_run("moved")
        again = ft.simulate(run.model, run.domain, **run.settings, out="again")
        uniform = run.model.with_parameters(D=1)
        onward = ft.simulate(uniform, "rectangle:2x1", mesh_size=0.1, initial="again", until=0)
        try:
            model = run.model.with_parameters(K=lambda x: 1 / MPI.COMM_WORLD.rank)
            ft.simulate(model, run.domain, until=1)
        except ft.InputError:
            refusals = MPI.COMM_WORLD.allreduce(1)
        print(json.dumps([again.species["u"].std, onward.species["u"].mean, refusals]))
        """,
    )
    assert again == pytest.approx(first.species["u"].std, rel=1e-5)
    assert (onward, refusals) == (pytest.approx(first.species["u"].mean, rel=1e-3), 2)


def test_the_command_goes_on_from_a_run(tmp_path, femturing):
    (tmp_path / "m.toml").write_text(LOGISTIC.to_toml())
    start({"u": 1}, halves(), out=tmp_path / "first")
    options = "--set K=west:3;east:2 --initial-from first --until 30 --json"
    done = femturing("run", "m.toml", *options.split())
    assert done.returncode == 0, done.stderr
    # The node on the border, a fortieth of the domain, settles at the harmonic mean of 2 and 3.
    expected = (39 * 2.5 + 2.4) / 40
    assert json.loads(done.stdout)["species"]["u"]["mean"] == pytest.approx(expected, rel=1e-4)


def test_stability_sees_the_habitat():
    model = ft.Model(["u"], {"r": {"west": 2, "east": 5}}, {"u": "1 - r*u"}, diffusion={"u": 1e-6})
    assert ft.stability(model, halves(), count=1).eigenvalues[0] == pytest.approx(-2, rel=1e-3)


def test_the_refuge_demo_doubles_the_prey():
    demo = runpy.run_path(str(Path(__file__).parents[3] / "demos" / "refuge_habitat.py"))
    assert demo["main"](small=True) == pytest.approx(2, rel=0.01)


def test_a_parameter_may_switch_in_time():
    model = ft.Model(["u"], {"r": "(t > 1)*x"}, {"u": "r"})
    run = ft.simulate(model, halves(), initial={"u": 1}, until=3, tolerance=1e-6)
    assert run._state[:, 0] == pytest.approx(1 + 2 * run._space.points[:, 0], rel=1e-4)


def test_the_default_mesh_size_follows_the_mean():
    reaction = {"u": "g*(0.1 - u + u^2*v)", "v": "g*(0.9 - u^2*v)"}
    model = ft.Model(["u", "v"], {"g": 1}, reaction, diffusion={"u": 1, "v": 40})
    varied, uniform = (
        ft.simulate(model.with_parameters(g=g), "interval:30", until=0).domain.cells
        for g in (lambda x: 1 + x[0], 16)
    )
    assert varied == uniform


def test_the_theory_never_ignores_a_habitat():
    model = ft.load_model("weak-allee").with_parameters(K=lambda x, y: 5 + x)
    with pytest.raises(ft.InputError, match="no value for K"):
        ft.analyze(model, at=(0, 0, 0, 0))
    with pytest.raises(ft.InputError, match="K varies in space"):
        ft.threshold(model, "K", (5, 15))


def test_a_sink_in_part_of_a_habitat_takes_a_species_below_zero():
    model = ft.Model(["u"], {"s": 1}, reaction={"u": "s"}).with_parameters(s=lambda x: 3 * x[0] - 1)
    with pytest.warns(ft.FemturingWarning, match="went negative"):
        run = ft.simulate(model, "interval:1", initial={"u": 1}, until=2)
    assert run.species["u"].min == pytest.approx(-1)
