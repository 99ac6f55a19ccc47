"""Starts and models on which an implicit solver can go wrong without a sign."""

import math
import re

import numpy as np
import pytest

import femturing as ft
from femturing.core.errors import FemturingWarning
from femturing.solvers.time.methods import method_names

pytestmark = pytest.mark.filterwarnings("ignore:.*lifted to zero")

PATHS = [{}, {"assembly": "form"}, {"degree": 2}]


def mass_added_by_clipping(run):
    return sum(map(float, re.findall(r"added (\S+) of its largest total", " ".join(run.notes))))


@pytest.mark.parametrize("noise", [1e-8, 1e-12])
def test_tiny_noise_grows_into_the_pattern(simulate, brusselator, noise):
    run = simulate(brusselator, "interval:20", noise=noise, until=200)
    assert run.species["u"].std > 0.5


def test_tiny_noise_grows_where_only_part_of_the_habitat_is_unstable(simulate):
    reaction = {"u": "where(x < 2, 1, -1)*(u - 1) - (u - 1)^3"}
    model = ft.Model(["u"], reaction=reaction, diffusion={"u": 0.01}, initial={"u": 1})
    run = simulate(model, "interval:10", mesh_size=0.1, noise=1e-8, until=200)
    assert run.species["u"].std > 0.1


def test_the_seed_decides_the_start(simulate, brusselator):
    first, again, other = (
        simulate(brusselator, "interval:100", until=0, seed=seed)._state / [2, 1.5] - 1
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert 0.019 < np.abs(first).max() <= 0.02
    for unrelated in (other[:, 0], first[:, 1], np.roll(first[:, 0], 1)):
        assert abs(np.corrcoef(first[:, 0], unrelated)[0, 1]) < 0.2


@pytest.mark.parametrize("options", PATHS)
def test_an_invasion_front_stays_non_negative(simulate, options):
    fisher = ft.Model(["u"], reaction={"u": "u*(1 - u)"}, diffusion={"u": 1})
    run = simulate(
        fisher, "interval:100", mesh_size=0.25, initial={"u": "x < 5"}, until=20, **options
    )
    assert run.series["u_min"].min() >= 0
    assert all(run.snapshot(i)["u"].x.array.min() >= 0 for i in range(len(run.times)))
    assert mass_added_by_clipping(run) < (1e-4 if "degree" in options else 1e-6)
    # Bramson's position of the front. Error ahead of it would grow and fill the domain.
    assert 100 * run.species["u"].mean == pytest.approx(5 + 40 - 1.5 * math.log(20), abs=3)


CHEMOTAXIS = ft.Model(
    ["u", "v"],
    reaction={"u": 0, "v": "u - v"},
    diffusion={"u": {"u": 1, "v": "-20*u"}, "v": 1},
    initial={"u": "1 + cos(pi*x/5)/10", "v": 1},
)


def test_chemotaxis_keeps_its_sign_and_its_mass(long_path, monkeypatch):
    monkeypatch.setattr("femturing.solvers.time.projections.ConservedTotals.apply", lambda *_: None)
    mesh_size = 0.01 * long_path.get("degree", 1)  # as many nodes at either degree
    run = ft.simulate(CHEMOTAXIS, "interval:5", mesh_size=mesh_size, until=5, **long_path)
    assert run.species["u"].max > 10
    assert run.series["u_min"].min() >= 0
    assert np.ptp(run.series["u_mean"]) < 1e-10  # with no rescaling, so clipping added no more


def test_chemotaxis_keeps_its_sign_on_a_coarse_mesh(simulate):
    with pytest.warns(FemturingWarning, match="not resolved"):
        run = simulate(CHEMOTAXIS, "interval:5", mesh_size=0.5, until=5)
    assert run.series["u_min"].min() >= 0
    assert mass_added_by_clipping(run) < 1e-4


def test_a_mesh_too_coarse_for_positivity_is_reported():
    options = {"mesh_size": 0.5, "assembly": "form"}  # which has no limiter
    with pytest.raises(ft.ComputationError, match=r"u keeps going negative.*refine"):
        ft.simulate(CHEMOTAXIS, "interval:5", until=5, **options)
    run = ft.simulate(CHEMOTAXIS, "interval:5", until=1.33, allow_negative=True, **options)
    assert run.series["u_min"].min() < 0


@pytest.mark.parametrize("signed", [True, False])
def test_fitzhugh_nagumo_is_not_clipped(simulate, signed, recwarn):
    model = ft.Model(
        ["u", "v"],
        reaction={"u": "u - u^3 - v", "v": "3*(u - v/2)"},
        diffusion={"u": 0.05, "v": 5},
        initial={"u": "0.1 + cos(x)/10", "v": 0},
        signed=signed,
    )
    run = simulate(model, "interval:10", mesh_size=0.1, until=50)
    assert run.species["u"].min < -0.5
    assert any("went negative" in str(warning.message) for warning in recwarn) != signed


def test_tiny_noise_grows_about_zero(simulate):
    model = ft.Model(
        ["u", "v"],
        reaction={"u": "u - u^3 - v", "v": "3*(u - v/2)"},
        diffusion={"u": 0.05, "v": 5},
        signed=True,
    )
    run = simulate(model, "interval:10", near={"u": 0, "v": 0}, until=100)
    assert run.species["u"].std > 0.3


def test_extinction_runs_through(simulate):
    run = simulate("cross-diffusion:as-printed", "rectangle:20x20")
    assert (run.status, run.t) == ("finished", 600)
    assert run.series["u_std"].max() > 0.05
    assert all(0 <= each.min <= each.max < 1e-6 for each in run.species.values())


@pytest.mark.parametrize("method", method_names())
def test_a_return_from_a_crash_is_right_or_gets_a_warning(simulate):
    # u = exp(k t (t/2 - 10)) is least at t = 10, and 1 again at t = 20.
    model = ft.Model(
        ["u"], parameters={"k": 0.4}, reaction={"u": "k*(t - 10)*u"}, diffusion={"u": 1}
    )
    options = {"initial": {"u": 1}, "noise": 0, "mesh_size": 0.5, "until": 20}
    mild = simulate(model, "interval:1", **options)
    assert mild.species["u"].mean == pytest.approx(1, rel=0.02) and not mild.notes
    with pytest.warns(ft.FemturingWarning, match="u fell below 1e-13 of its peak at t = 6"):
        simulate(model.with_parameters(k=0.7), "interval:1", **options)


@pytest.mark.parametrize("options", PATHS[:2])
def test_ratio_dependence_has_a_limit_at_zero_density(simulate, options):
    model = ft.Model(
        ["u", "v"],
        reaction={"u": "u*(1 - u) - u*v/(u + v)/2", "v": "u*v/(u + v) - v/2"},
        diffusion={"u": 1, "v": 1},
        initial={"u": "x < 2", "v": "x < 1"},
    )
    run = simulate(model, "interval:10", mesh_size=0.25, until=200, **options)
    np.testing.assert_allclose(run._state, 0.75, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_species_unit_does_not_matter(simulate, brusselator, unit):
    rescaled = ft.Model(
        ["u", "v"],
        {"s": unit},
        reaction={"u": "2 - 4*u + u^2*v/s", "v": "3*u*s - u^2*v"},
        diffusion={"u": 0.2, "v": 4},
    )
    plain, scaled = (
        simulate(model, "rectangle:8x8", mesh_size=0.2, until=15)
        for model in (brusselator, rescaled)
    )
    np.testing.assert_allclose(scaled._state / [1, unit], plain._state, atol=0.02)
    assert scaled.work["steps"] < 1.2 * plain.work["steps"]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("method", method_names())
def test_the_unit_of_time_does_not_matter(simulate, unit):
    model = ft.Model(["u"], {"r": 1 / unit}, reaction={"u": "r*u*(1 - u)"}, initial={"u": 0.1})
    run = simulate(model, "interval:1", until=3 * unit)
    assert run.species["u"].mean == pytest.approx(1 / (1 + 9 * math.exp(-3)), rel=2e-3)
    assert run.work["steps"] < 100


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_species_that_start_at_zero(simulate, unit):
    chain = ft.Model(
        ["u", "v", "w"],
        {"s": unit},
        reaction={"u": "-u", "v": "s*u - v", "w": "v - w"},
        diffusion={"u": 1, "v": 1},
        initial={"u": 1, "v": 0, "w": 0},
    )
    run = simulate(chain, "interval:1", until=3)
    assert run._state[0] / [1, unit, unit] == pytest.approx(np.array([1, 3, 4.5]) / math.e**3, 5e-3)
    assert run.work["steps"] < 200


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize(
    ("source", "added"),
    [
        ("t > 900", 100),
        ("abs(t - 333) < 0.25", 0.5),
        ("(t > 700)*(t < 701)", 1),
        ("exp(-(t - 700)^2/25)", 5 * math.pi**0.5),
    ],
)
def test_a_late_source_is_not_stepped_over(simulate, source, added, start):
    model = ft.Model(["u"], reaction={"u": source}, diffusion={"u": 1}, initial={"u": start})
    run = simulate(model, "interval:100", until=1000)
    assert run.species["u"].mean == pytest.approx(start + added, rel=5e-3)


@pytest.mark.parametrize("options", [{}, {"step": 0.01}])
def test_a_blow_up_stops_with_its_time_and_keeps_its_state(simulate, tmp_path, options):
    model = ft.Model(["u"], reaction={"u": "u^2"}, diffusion={"u": 1}, initial={"u": 2})
    with pytest.raises(ft.ComputationError, match="u blows up") as caught:
        simulate(model, "interval:1", until=1, out=tmp_path / "run", **options)
    assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == pytest.approx(0.5, abs=0.03)
    stored = ft.load_run(tmp_path / "run")
    assert (stored.status, stored.t) == ("failed", caught.value.run.t)
    assert np.isfinite(stored._state).all() and stored._state.min() > 1e6
    assert stored.domain.cells < 1000


def test_a_blow_up_at_a_point_is_not_chased_to_the_finest_mesh():
    start = {"u": "2 + cos(pi*x)"}
    model = ft.Model(["u"], reaction={"u": "u^2"}, diffusion={"u": 0.01}, initial=start)
    with pytest.raises(ft.ComputationError, match="u blows up") as caught:
        ft.simulate(model, "interval:1", until=1)
    assert 1 / 3 < caught.value.run.t < 0.34  # Without diffusion, it would be at 1/3.
    assert caught.value.run.domain.cells < 5000


@pytest.mark.parametrize("damping", [0.01, 0.024])
@pytest.mark.parametrize("method", method_names())
def test_a_lightly_damped_oscillation_dies_out(simulate, damping):
    reaction = {"u": "(v - 1) - d*(u - 1)", "v": "(1 - u) - d*(v - 1)"}
    model = ft.Model(["u", "v"], {"d": damping}, reaction=reaction, initial={"u": 1.02, "v": 1})
    run = simulate(model, "interval:1", until=10 / damping, snapshots=1)
    assert np.abs(run._state - 1).max() < 1e-5  # exactly, 0.02 exp(-10)


def test_a_domain_too_small_for_any_growing_mode_settles():
    run = ft.simulate("weak-allee", "interval:0.7", mesh_size=0.1, until="steady", method="auto")
    assert (run.status, run.pattern.kind) == ("steady", "uniform")


def test_a_mesh_too_coarse_for_taxis_is_reported_without_a_crawl():
    model = ft.Model(
        ["u", "v"],
        reaction={"u": "u*(1 - u)", "v": "u - v"},
        diffusion={"u": {"u": 0.25, "v": "-6*u"}, "v": 1},
    )
    options = {"until": 5, "petsc_options": "-ts_max_steps 300", "assembly": "form"}
    with pytest.raises(ft.ComputationError, match=r"try a mesh size of 0.12\), or allow"):
        ft.simulate(model, "interval:20", mesh_size=0.25, **options)
    assert ft.simulate(model, "interval:20", mesh_size=0.12, **options).series["u_min"].min() > 0


def test_a_coordinate_that_the_domain_lacks_is_reported():
    model = ft.Model(["u"], reaction={"u": "1 - y*u"}, initial={"u": 1})
    with pytest.warns(ft.FemturingWarning, match="uses y, which is 0 everywhere"):
        assert ft.simulate(model, "interval:1", until=1).species["u"].mean == pytest.approx(2)
