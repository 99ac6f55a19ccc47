import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import femturing as ft
from femturing.theory.weakly_nonlinear import steady_patterns

REACTION = {"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"}


def brusselator(a=4.5, b=7):
    return ft.Model(["u", "v"], {"a": a, "b": b}, REACTION, diffusion={"u": 1, "v": 8})


def chemotaxis(growth="u*(1 - u)"):
    return ft.Model(
        ["u", "v"],
        {"chi": 4},
        {"u": growth, "v": "u - v"},
        diffusion={"u": {"u": 1, "v": "-chi*u*2/(1 + v)"}, "v": 1},
        equilibrium={"u": 1, "v": 1},
    )


@pytest.fixture(scope="module")
def onset():
    return ft.amplitude(brusselator(), "b", (5, 8))


@pytest.mark.parametrize("a", [2, 4.5])
def test_brusselator_has_its_closed_forms(a):
    result = ft.amplitude(brusselator(a), "b", (2, 8))
    s = a / np.sqrt(8)
    papers = result.papers
    assert (result.critical, result.k2) == approx(((1 + s) ** 2, s))
    assert papers.tau0 == approx((1 - 1 / 8) / (1 + s))
    assert papers.h == approx(2 * (1 - s) / (a * (1 + s)))
    assert papers.g1 == approx((38 * s + 5 * s**2 - 8 - 8 * s**3) / (9 * a**2 * s * (1 + s)))
    assert papers.g2 == approx((5 * s + 7 * s**2 - 3 - 3 * s**3) / (a**2 * s * (1 + s)))


def test_patterns_follow_each_other_between_the_limits(onset):
    edges = [onset.limits[0] - 1, *onset.limits, onset.limits[-1] + 1]
    expected = [{"uniform"}, {"uniform", "cold-spots"}, {"cold-spots"}]
    expected += [{"cold-spots", "stripes"}, {"stripes"}]
    for low, high, kinds in zip(edges, edges[1:], expected, strict=False):
        for value in (low + 1e-6, high - 1e-6):
            assert {s.kind for s in onset.states_at(value) if s.stable} == kinds
    assert onset.pattern == "cold-spots"


@given(*[st.integers(-20, 20).map(lambda n: n / 7)] * 4)
def test_every_state_is_steady(growth, h, g1, g2):
    for state in steady_patterns(growth, h, g1, g2):
        a = np.array(state.amplitudes)
        b, c = np.roll(a, 1), np.roll(a, 2)
        assert growth * a + h * b * c == approx((g1 * a**2 + g2 * (b**2 + c**2)) * a, abs=1e-9)


@pytest.mark.parametrize("pattern", ["hot-spots", "stripes", "cold-spots"])
def test_weak_allee_gives_the_published_patterns(pattern):
    result = ft.amplitude(ft.load_model(f"weak-allee:{pattern}"), "d1", (0.001, 0.1))
    assert result.pattern == pattern
    assert result.papers.mu == approx(1 - 0.015 / result.critical)


def test_a_subcritical_onset_predicts_nothing():
    result = ft.amplitude(ft.load_model("leslie-gower"), "d11", (0.1, 2))
    assert result.critical == approx(0.598746, rel=1e-6)
    assert (result.subcritical, result.pattern, result.papers.mu3) == (True, None, None)
    assert "cannot decide" in result.verdict


def test_nothing_is_predicted_past_another_threshold():
    result = ft.amplitude(brusselator(), "b", (5, 8), value=25)
    assert result.pattern is None
    assert "turing-hopf" in result.verdict


def test_of_several_onsets_the_nearest_is_taken():
    model = ft.load_model("cross-diffusion:cold-spots")
    low, high = (ft.amplitude(model, "c3", (0.001, 100), value=value) for value in (None, 60))
    assert (low.critical, high.critical) == approx((0.035936, 53.4367), rel=1e-5)
    assert low.other_onsets == approx((high.critical,))
    assert low.slope < 0 < high.slope


def test_a_change_of_variables_keeps_the_coefficients(onset):
    # The Brusselator in u and z = u + v, with a third species that only follows.
    reaction = {"u": "4.5 - (b + 1)*u + u^2*(z - u)", "z": "4.5 - u", "w": "u^2 - w"}
    potential = {"u": "u", "z": "8*z - 7*u", "w": "w + u*w"}
    result = ft.amplitude(
        ft.Model(["u", "z", "w"], {"b": 7}, reaction, potential=potential), "b", (5, 8)
    )
    for name in ("critical", "slope", "h", "g1", "g2"):
        assert getattr(result, name) == approx(getattr(onset, name))


def test_what_the_equations_do_not_cover_is_refused():
    with pytest.raises(ft.InputError, match="no Turing onset"):
        ft.amplitude(brusselator(), "b", (1, 2))
    with pytest.raises(ft.InputError, match=r"conserved|continuum"):
        ft.amplitude(chemotaxis(growth=0), "chi", (0.1, 10))


THREE = ft.Model(
    ["u", "v", "w"],
    {"b": 6},
    {"u": "3 - (b + 1)*u + u^2*v", "v": "b*u - u^2*v + w - v", "w": "4*(v - w)"},
    diffusion={"u": 1, "v": 9, "w": "2 + u*w"},
)


@pytest.mark.parametrize(
    ("model", "vary", "bounds"),
    [
        (ft.load_model("cross-diffusion"), "c3", (1, 20)),
        (chemotaxis(), "chi", (1, 10)),
        (THREE, "b", (2, 8)),
    ],
    ids=["cross-diffusion", "chemotaxis", "three species"],
)
def test_a_simulated_stripe_has_the_predicted_amplitude(model, vary, bounds):
    result = ft.amplitude(model, vary, bounds)
    value, k = 1.002 * result.critical, np.sqrt(result.k2)
    (predicted,) = [s.amplitude for s in result.states_at(value) if s.kind == "stripes"]
    start = {
        name: f"{name} + {predicted * share}*cos({k}*x)"
        for name, share in result.eigenvector.items()
    }
    run = ft.simulate(
        model.with_parameters({vary: value}),
        f"interval:{np.pi / k}",
        mesh_size=np.pi / k / 100,
        initial=start,
        until=10 / (result.slope * (value - result.critical)),
    )
    simulated = run.to_dict()["species"]["u"]["std"] / np.sqrt(2)
    print(simulated / predicted)
    assert simulated == approx(predicted, rel=0.03)


def test_the_command_prints_json_and_draws(femturing, tmp_path):
    options = "--vary", "d1", "--range", "0.001", "0.1", "--value", "0.03", "--plot", "a.svg"
    data = json.loads(femturing("amplitude", "weak-allee", *options, "--json").stdout)
    assert (data["value"], data["pattern"]) == (0.03, "hot-spots")
    assert "<svg" in (tmp_path / "a.svg").read_text()
