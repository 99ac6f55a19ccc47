"""What grows from something small is right, or gets a warning."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femturing as ft

pytestmark = pytest.mark.filterwarnings("ignore:This run is not resolved")

SMALL = {"degree": 1, "snapshots": 0}


def brusselator(**parameters):
    """At rest at (1, b), where b = b0 + ramp t. For d = 1 it oscillates if b > 2."""
    b = "(b0 + ramp*t)"
    reaction = {"u": f"1 - ({b} + 1)*u + u^2*v", "v": f"{b}*u - u^2*v"}
    return ft.Model(["u", "v"], parameters, reaction=reaction, diffusion={"u": 1, "v": "d"})


def returning(**parameters):
    """Logistic growth, with a mortality from t = 5 to t = 20 beyond x = edge."""
    reaction = {"u": "u*(1 - u - kill*(x > edge)*(t > 5)*(t < 20))"}
    return ft.Model(["u"], parameters, reaction=reaction, diffusion={"u": 1e-12})


@pytest.mark.parametrize("method", ["implicit", "rkc", "auto"])
def test_slow_growth_beside_an_oscillation(method):
    options = {"mesh_size": 2, "until": 2000, **SMALL}
    problem = "leslie-gower:cold-spots", "interval:100"
    exact = ft.simulate(*problem, tolerance=1e-7, **options).fields["u"].x.array
    found = ft.simulate(*problem, method=method, **options).fields["u"].x.array
    assert np.sqrt(np.mean((found - exact) ** 2)) < 0.03 * exact.std()


@pytest.mark.parametrize("method", ["implicit", "rkc"])
def test_a_perturbation_is_followed_down_and_up_beside_a_moving_mean(method):
    # The mean is 2 + sin(t/4), and a wave on it changes by exp(t (t - 40)/30), besides diffusion.
    reaction = {"u": "cos(t/4)/4 + (t - 20)/15*(u - 2 - sin(t/4))"}
    model = ft.Model(["u"], reaction=reaction, diffusion={"u": 0.01})
    options = {"initial": {"u": "2 + 0.02*cos(pi*x)"}, "mesh_size": 0.125, "until": 30, **SMALL}
    run = ft.simulate(model, "interval:1", method=method, **options)
    diffusion = 0.01 * (16 * math.sin(math.pi / 16)) ** 2
    exact = 0.02 / math.sqrt(2) * math.exp(-10 - 30 * diffusion)
    assert run.species["u"].std == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("parameters", "until"),
    [({"b0": 1.0, "ramp": 0.001, "d": 16}, 750), ({"b0": 1.5, "ramp": 0.001, "d": 1}, 680)],
    ids=["Turing", "Hopf"],
)
def test_a_slow_ramp_outlives_its_noise(parameters, until):
    with pytest.warns(ft.FemturingWarning, match=r"unstable near t = 5\d\d.* noise"):
        ft.simulate(brusselator(**parameters), "interval:12", mesh_size=1, until=until, **SMALL)


@pytest.mark.parametrize(
    ("parameters", "length", "until"),
    [
        ({"b0": 1.0, "ramp": 1e-4, "d": 16}, 12, 750),
        ({"b0": 1.5, "ramp": 0.002, "d": 16}, 12, 200),
        ({"b0": 1.0, "ramp": 0.001, "d": 16}, 2, 900),
    ],
    ids=["stable", "the noise survives", "no unstable wave fits"],
)
def test_a_ramp_with_nothing_to_warn_of(parameters, length, until):
    model = brusselator(**parameters)
    assert not ft.simulate(model, f"interval:{length}", mesh_size=0.5, until=until, **SMALL).notes


def test_a_predator_and_its_prey_return_on_time_from_deep_troughs():
    model = ft.Model(
        ["u", "v"], reaction={"u": "u*(1 - v)", "v": "v*(u - 1)"}, diffusion={"u": 1, "v": 1}
    )
    start = {"u": 1, "v": 20}
    run = ft.simulate(model, "interval:1", mesh_size=0.5, initial=start, until=21, **SMALL)
    logarithms = solve_ivp(
        lambda _, y: [1 - np.exp(y[1]), np.exp(y[0]) - 1], (0, 21), np.log([1, 20]), rtol=1e-10
    ).y
    assert logarithms[0].min() < math.log(1e-7)
    assert run.species["u"].mean == pytest.approx(math.exp(logarithms[0, -1]), rel=0.02)
    assert not run.notes


@pytest.mark.filterwarnings("ignore:.*lifted to zero")
def test_a_local_crash_is_right_or_gets_a_warning():
    options = {"mesh_size": 1, "initial": {"u": 1}, "until": 26, **SMALL}
    mild = ft.simulate(returning(kill=1.4, edge=4.5), "interval:10", **options)
    trough = 1 / (3.5 * math.exp(6) - 2.5)
    exact = 1 / (1 + (1 / trough - 1) * math.exp(-6))
    assert mild.species["u"].min == pytest.approx(exact, rel=0.01) and not mild.notes
    with pytest.warns(ft.FemturingWarning, match="u fell below 1e-05 of its peak"):
        ft.simulate(returning(kill=3, edge=4.5), "interval:10", **options | {"until": 50})


@pytest.mark.filterwarnings("ignore:.*lifted to zero")
def test_a_lost_species_gets_a_warning_only_once_its_return_is_due():
    # By t = 20 it is at exp(-60). It passes 1e-13 again at t = 50.
    model, options = returning(kill=5, edge=-1), {"mesh_size": 1, "initial": {"u": 1}, **SMALL}
    with pytest.warns(ft.FemturingWarning, match="u fell below 1e-13 of its peak at t = 12"):
        ft.simulate(model, "interval:2", until=60, **options)
    options["until"] = 19
    assert not any("fell" in note for note in ft.simulate(model, "interval:2", **options).notes)


def test_a_pulled_front_keeps_its_speed():
    model = ft.Model(["u"], reaction={"u": "u*(1 - u)"}, diffusion={"u": 1})
    options = {"initial": {"u": "1*(x < 10)"}, "mesh_size": 0.25, "until": 150, **SMALL}
    run = ft.simulate(model, "interval:500", **options)
    assert 500 * run.species["u"].mean == pytest.approx(300, rel=0.02)


def test_the_linear_solver_does_not_seed_the_ground_ahead_of_a_front():
    # So fine a mesh would call for multigrid.
    model = ft.Model(["u"], reaction={"u": "u*(1 - u)"}, diffusion={"u": 1})
    options = {"initial": {"u": "1*(x < 10)"}, "mesh_size": 0.08, "until": 40, **SMALL}
    run = ft.simulate(model, "rectangle:200x0.08", **options)
    assert run.species["u"].min < 1e-20
    assert 200 * run.species["u"].mean == pytest.approx(82, abs=2)
