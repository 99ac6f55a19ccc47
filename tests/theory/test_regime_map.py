import json
from math import sqrt

import numpy as np
import pytest
from pytest import approx

import femturing as ft
from femturing.theory import select_equilibrium


@pytest.fixture(autouse=True)
def coarse_picture(monkeypatch):
    """The nodes and curves do not depend on it. The command's test draws at full size."""
    monkeypatch.setattr("femturing.theory.regimes.PIXELS", 50)


def curves(result, kind):
    return [(np.array(b.x), np.array(b.y)) for b in result.boundaries if b.kind == kind]


def test_brusselator_curves_are_the_closed_forms():
    reaction = {"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"}
    model = ft.Model(["u", "v"], {"a": 20, "b": 3}, reaction, diffusion={"u": 1, "v": 8})
    result = ft.regime_map(model, ("a", 0, 3), ("b", 0, 6), resolution=31)
    ((a, b),) = curves(result, "turing")
    assert b == approx((1 + a / sqrt(8)) ** 2, rel=1e-8)
    assert abs(np.sign(np.diff(a)).sum()) == len(a) - 1 > 30
    ((a, b),) = curves(result, "hopf")
    assert b == approx(1 + a**2, rel=1e-8)
    assert len(result.boundaries) == 2


def test_the_four_regions_of_wei_et_al():
    model = ft.load_model("leslie-gower")
    result = ft.regime_map(model, ("S", 0.02, 0.2), ("d11", 0.01, 1.2), resolution=41)
    assert set(result.shares) == {"stable", "turing", "hopf", "turing-hopf"}
    assert curves(result, "hopf")[0][0] == approx(0.0704984912, rel=1e-8)
    for i, j in np.random.default_rng(0).integers(41, size=(12, 2)):
        there = model.with_parameters(S=result.x_values[i], d11=result.y_values[j])
        assert result.regimes[j, i] == select_equilibrium(there).regime


def test_a_fold_bounds_the_region_without_an_equilibrium():
    model = ft.load_model("quadratic-mortality")
    result = ft.regime_map(model, ("delta", 0.5, 1.5), ("gamma", 1, 2), resolution=21)
    ((delta, gamma),) = curves(result, "fold")
    least = 1 / (1 - sqrt(0.02)) ** 2
    assert delta * gamma == approx(least, rel=1e-7)
    assert (
        (result.regimes == "none") == (np.outer(result.y_values, result.x_values) < least)
    ).all()


def test_the_selected_one_of_two_equilibria_is_mapped_up_to_its_fold():
    model = ft.load_model("weak-allee").with_parameters(m=0.45, a=0.5, q=0.4)
    result = ft.regime_map(model, ("delta", 0.1, 0.4), ("m", 0.2, 0.7), resolution=41)
    ((delta, m),) = curves(result, "fold")
    assert "none" not in result.shares
    assert (m.min(), m.max()) == approx((0.2, 0.7))
    assert delta[np.abs(m - 0.45).argmin()] == approx(0.270451, abs=1e-6)


def test_extinction_is_no_fold():
    model = ft.load_model("cross-diffusion")
    result = ft.regime_map(model, ("delta", 0.01, 1.2), ("c3", 1e-3, 1e3), resolution=31)
    assert not curves(result, "fold")
    assert sorted(x.mean() for x, _ in curves(result, "existence")) == approx([0.1, 1], rel=1e-6)
    assert result.to_dict()["y"]["scale"] == "log"


def test_a_parameter_cannot_be_both_axes():
    with pytest.raises(ft.InputError, match="two different"):
        ft.regime_map(ft.load_model("leslie-gower"), ("S", 0, 1), ("S", 0, 1))


def test_map_command(femturing, tmp_path):
    words = ["map", "leslie-gower", "--vary", "S", "--range", "0.02", "0.2"]
    assert femturing(*words).returncode == 2
    done = femturing(*words, "--vary", "d11", "--range", "0", "1", "--plot", "m.png", "--json")
    assert {b["kind"] for b in json.loads(done.stdout)["boundaries"]} == {"turing", "hopf"}
    assert (tmp_path / "m.png").stat().st_size > 10_000


@pytest.mark.parametrize(("resolution", "top"), [(21, 1.1), (81, 1)])
def test_a_fold_through_the_nodes_of_the_grid_is_one_curve(resolution, top):
    reaction = {"n": "w*n^2 - m*n", "w": "a - w - w*n^2"}
    model = ft.Model(["n", "w"], {"a": 2, "m": 0.45}, reaction, diffusion={"n": 1, "w": 100})
    result = ft.regime_map(model, ("a", 0.5, 3), ("m", 0.1, top), resolution=resolution)
    ((a, m),) = curves(result, "fold")
    assert a == approx(2 * m, rel=1e-6)
    assert (m.min(), m.max()) == approx((0.25, top), abs=1.1 / resolution)


def test_curves_are_whole_on_a_coarse_grid():
    reaction = {"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"}
    model = ft.Model(["u", "v"], {"a": 4.5, "b": 7}, reaction, diffusion={"u": 1, "v": 8})
    result = ft.regime_map(model, ("b", 3, 25), ("a", 2, 6), resolution=21)
    ((b, a),) = curves(result, "hopf")
    assert b == approx(1 + a**2)
    ((b, a),) = curves(result, "turing")
    assert b == approx((1 + a / sqrt(8)) ** 2)


def test_an_extinction_through_the_nodes_of_the_grid_is_one_curve():
    model = ft.Model(
        ["s", "i"],
        parameters={"b": 2, "g": 1},
        reaction={"s": "g*i - b*s*i", "i": "b*s*i - g*i"},
        diffusion={"s": 1, "i": 0.1},
        equilibrium={"s": 0.5, "i": 0.5},
    )
    (curve,) = ft.regime_map(model, ("b", 0.5, 2), ("g", 0.5, 2), resolution=21).boundaries
    assert curve.kind == "existence" and curve.x == pytest.approx(curve.y, rel=1e-6)
    assert max(curve.x) - min(curve.x) > 1.3
