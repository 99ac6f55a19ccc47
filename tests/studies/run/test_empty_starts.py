"""Invasions of an empty habitat, and events in time."""

import math

import pytest

import femturing as ft
from femturing.solvers.time.methods import method_names

pytestmark = pytest.mark.filterwarnings("ignore:.*(lifted to zero|came back)")

FISHER = ft.Model(
    ["u"], {"r": 1, "K": 1}, reaction={"u": "r*u*(1 - u/K)"}, diffusion={"u": "r"}, initial={"u": 0}
)


@pytest.mark.parametrize("assembly", ["nodal", "form"])
def test_nothing_seeds_an_empty_place(assembly):
    model = ft.Model(
        ["u", "v"],
        reaction={"u": "u*(1 - u) - u*v/(u + v)", "v": "2*u*v/(u + v) - v/2"},
        diffusion={"v": 1},
        initial={"u": "x < 0.5", "v": 0},
    )
    run = ft.simulate(model, "interval:4", mesh_size=1, until=100, assembly=assembly)
    assert run.species["v"].max == 0
    assert run.species["u"].mean == pytest.approx(0.5 / 4)


@pytest.mark.parametrize(("r", "capacity"), [(1, 1), (1e-8, 1e9), (1e8, 1e-12)])
def test_an_inflow_fills_an_empty_habitat_in_any_units(r, capacity):
    # The patch is well mixed, so u' = 0.11 + u (1 - u) = (1.1 - u)(u + 0.1).
    model = FISHER.with_parameters(r=r, K=capacity)
    run = ft.simulate(model, "interval:0.01", flux={"left:u": "0.0011*r*K"}, until=2 / r)
    ratio = math.exp(1.2 * 2) / 11
    exact = (1.1 * ratio - 0.1) / (1 + ratio)
    assert run.species["u"].mean / capacity == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_species_appears_at_a_threshold_in_any_units(unit):
    model = ft.Model(["u", "v"], {"s": unit}, reaction={"u": 1, "v": "s*(u > 3)"})
    run = ft.simulate(model, "interval:1", mesh_size=0.5, initial={"u": 1, "v": 0}, until=4)
    assert run.species["v"].mean / unit == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(("value", "degree"), [("1 - cos(t)", 1), ("1", 2)])
def test_a_fixed_value_invades_an_empty_habitat(value, degree):
    options = {"mesh_size": 0.2, "dirichlet": {"left:u": value}, "until": 0.5, "degree": degree}
    guarded, free = (
        ft.simulate(FISHER, "interval:5", allow_negative=allowed, **options).species["u"].mean
        for allowed in (False, True)
    )
    assert guarded == pytest.approx(free, rel=0.01)


def test_petsc_schemes_wait_in_an_empty_habitat():
    model = ft.Model(["u"], reaction={"u": "max(t - 1, 0)"}, initial={"u": 0})
    run = ft.simulate(model, "interval:1", mesh_size=0.5, until=3, petsc_options="-ts_type bdf")
    assert run.species["u"].mean == pytest.approx(2, rel=2e-3)


def test_restocking_after_a_long_decline(simulate):
    model = ft.Model(["u"], reaction={"u": "(t >= 25) - u"}, initial={"u": 1})
    run = simulate(model, "interval:1", mesh_size=0.5, until=26)
    assert run.species["u"].mean == pytest.approx(1 - math.exp(-1), rel=1e-3)


def test_short_seasons_are_not_stepped_over(simulate):
    model = ft.Model(["u"], reaction={"u": "-u*(sin(t) > 0.999)"}, initial={"u": 1})
    run = simulate(model, "interval:1", mesh_size=0.5, until=50)
    assert run.species["u"].mean == pytest.approx(math.exp(-16 * math.acos(0.999)), rel=2e-3)


@pytest.mark.parametrize("method", method_names())
def test_a_short_season_stocks_an_empty_habitat(simulate):
    model = ft.Model(["u"], reaction={"u": "sin(t) > 0.9999"}, initial={"u": 0})
    run = simulate(model, "interval:1", mesh_size=0.5, until=12)
    assert run.species["u"].mean == pytest.approx(4 * math.acos(0.9999), rel=2e-3)


def test_a_run_is_not_steady_before_a_smooth_change():
    model = ft.Model(["u"], reaction={"u": "2 + tanh(t - 500) - u"}, initial={"u": 1})
    run = ft.simulate(model, "interval:1", mesh_size=0.5, until="steady")
    assert (run.status, run.species["u"].mean) == ("steady", pytest.approx(3))
