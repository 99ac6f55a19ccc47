import json
from math import sqrt

import numpy as np
import pytest
from pytest import approx

import femturing as ft
from femturing.theory import Dispersion
from femturing.theory.bifurcations import BifurcationTests

BRUSSELATOR = ft.Model(
    ["u", "v"],
    {"a": 2, "b": 3, "d": 8},
    {"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
    diffusion={"u": 1, "v": "d"},
)
ALLEE = ft.load_model("weak-allee").with_parameters(m=0.45, a=0.5, q=0.4)


def values(result, kind):
    return [each.value for each in result if each.kind == kind]


def linear(reaction, diffusion=None):
    zero = dict.fromkeys(reaction, 0)
    return ft.Model(
        list(reaction),
        {"p": 0},
        reaction,
        potential=None,
        diffusion=diffusion,
        equilibrium=zero,
        signed=True,
    )


@pytest.mark.parametrize("ends", [(0, 10), (1e-9, 1e9), (10, -10), (2.9, 5.1)])
def test_brusselator_closed_forms(ends):
    turing, hopf = ft.threshold(BRUSSELATOR, "b", ends)
    assert (turing.kind, turing.below, turing.above) == ("turing", "stable", "turing")
    assert turing.value == approx((1 + 2 / sqrt(8)) ** 2, rel=1e-11)
    assert turing.k2 == approx(2 / sqrt(8), rel=1e-7)
    assert (hopf.kind, hopf.value, hopf.frequency) == ("hopf", approx(5, rel=1e-11), approx(2))
    assert hopf.state == approx({"u": 2, "v": 2.5})


def test_turing_threshold_where_the_kinetics_oscillate():
    (turing,) = ft.threshold(BRUSSELATOR.with_parameters(d=2), "b", (5.5, 8))
    assert turing.value == approx((1 + sqrt(2)) ** 2, rel=1e-11)
    assert (turing.below, turing.above) == ("hopf", "turing-hopf")


def test_one_mode():
    result = ft.threshold(BRUSSELATOR, "b", (1, 20), k2=0.05)
    assert values(result, "turing") == approx([1.05 * (1 + 4 / 0.4)], rel=1e-11)
    assert values(result, "hopf") == approx([5 + 9 * 0.05], rel=1e-11)


@pytest.mark.parametrize("sign", "+-")
def test_a_narrow_window_is_found(sign):
    b = f"((1 + 2/sqrt(8))^2 {sign} (log(p/3.7)^2 - 1e-8)/100)"
    reaction = {"u": f"2 - ({b} + 1)*u + u^2*v", "v": f"{b}*u - u^2*v"}
    model = ft.Model(["u", "v"], {"p": 1}, reaction, diffusion={"u": 1, "v": 8})
    found = values(ft.threshold(model, "p", (1e-3, 1e4)), "turing")
    assert found == approx(3.7 * np.exp([-1e-4, 1e-4]), rel=1e-8)


def test_window_of_cross_diffusion():
    model = ft.load_model("cross-diffusion").with_parameters(c4=100)
    found = values(ft.threshold(model, "c3", (0, 1e6)), "turing")
    assert found == approx([0.0359356979, 53.4367206], rel=1e-8)


def test_both_folds_of_an_s_shaped_branch():
    found = values(ft.threshold(ALLEE, "delta", (0.1, 0.4)), "fold")
    assert found == approx([0.213565, 0.270451], abs=1e-6)


def test_fold_when_the_model_itself_has_no_equilibrium():
    model = ft.load_model("quadratic-mortality").with_parameters(delta=0.5)
    result = ft.threshold(model, "delta", (0.1, 2))
    assert [each.kind for each in result] == ["fold", "hopf", "turing"]
    assert [each.value for each in result] == approx([0.904375, 0.913085, 1.117719], abs=1e-6)
    assert result[0].below is None
    assert result.exists == (approx(1 / (1.5 * (1 - sqrt(0.02)) ** 2), rel=1e-11), 2)


def test_a_parameter_that_is_zero_in_the_model():
    assert [e.kind for e in ft.threshold(ft.load_model("double-allee"), "p", (0, 5))] == ["fold"]


def test_closed_branch():
    model = ft.Model(["u"], {"p": 0}, {"u": "1 - (u - 2)^2 - p^2"}, diffusion={"u": 1})
    assert [(e.kind, e.value) for e in ft.threshold(model, "p", (-2, 2))] == [
        ("fold", approx(-1)),
        ("fold", approx(1)),
    ]


def test_leaving_the_positive_states():
    result = ft.threshold(ft.load_model("cross-diffusion"), "delta", (0, 2))
    assert [(end.kind, end.species) for end in result.endings] == [("vanishes", "v")] * 2
    assert result.exists == approx((0.1, 1), rel=1e-10)


def test_a_neutral_saddle_is_no_hopf_point():
    assert not values(ft.threshold(linear({"u": "p*u + v", "v": "u"}), "p", (-1, 1)), "hopf")
    (hopf,) = ft.threshold(linear({"u": "p*u - v", "v": "u"}), "p", (-1, 1))
    assert hopf.value == approx(0, abs=1e-12)


def test_a_pitchfork_is_no_fold():
    (each,) = ft.threshold(linear({"u": "(p - 1)*u - u^3"}, {"u": 1}), "p", (-3, 3))
    assert (each.kind, each.value) == ("branch", approx(1))


def test_wave_threshold_of_three_species():
    reaction = {"u": "p*u - v - 2*w", "v": "u - v", "w": "u - 0.5*w"}
    wave = ft.threshold(linear(reaction, {"u": 0.1, "v": 100, "w": 0.01}), "p", (-1, 1))[0]
    assert (wave.kind, wave.below, wave.above) == ("wave", "stable", "wave")
    jacobian = [[wave.value, -1, -2], [1, -1, 0], [1, 0, -0.5]]
    relation = Dispersion(jacobian, np.diag([0.1, 100, 0.01]))
    assert relation.eigenvalues(wave.k2)[0] == approx(1j * wave.frequency, abs=1e-10)
    assert relation.growth(np.geomspace(1e-3, 1e3, 999)).max() < 1e-10


def test_an_immobile_activator_turns_at_the_shortest_waves():
    (each,) = ft.threshold(linear({"u": "p*u - 3*v", "v": "u - 2*v"}, {"v": 1}), "p", (-1, 1))
    assert (each.kind, each.k2, each.value) == ("turing", None, approx(0, abs=1e-6))


def test_conserved_mass_is_kept_along_the_branch():
    # On u + v = 2, long waves turn where dv/du = -1/10 along the nullcline v = u/(1 + p u²).
    rate = "v - u/(1 + p*u^2)"
    model = ft.Model(
        ["u", "v"],
        {"p": 0},
        {"u": rate, "v": f"-({rate})"},
        potential=None,
        diffusion={"u": 1, "v": 10},
    )
    each = ft.threshold(model, "p", (0, 1), near={"u": 1, "v": 1})[0]
    square = each.value * each.state["u"] ** 2
    assert (each.kind, each.k2, sum(each.state.values())) == ("turing", 0, approx(2))
    assert (1 - square) / (1 + square) ** 2 == approx(-0.1, rel=1e-6)


def test_an_epidemic_dies_out_where_its_reproduction_number_is_one():
    reaction = {"s": "0.2*r - b*s*i", "i": "b*s*i - i", "r": "i - 0.2*r"}
    model = ft.Model(list(reaction), {"b": 3}, reaction, diffusion={"s": 1, "i": 0.1, "r": 2})
    result = ft.threshold(model, "b", (0.5, 4), near={"s": 1 / 3, "i": 1 / 9, "r": 5 / 9})
    assert not result.thresholds
    assert [(end.kind, end.value) for end in result.endings] == [("vanishes", approx(1))]


@pytest.mark.parametrize("n", [2, 3, 5])
def test_regimes_agree_with_the_exact_dispersion_relation(n):
    random = np.random.default_rng(n)
    jacobians = random.normal(size=(200, n, n)) - 0.3 * n * np.eye(n)
    transports = 10 ** random.uniform(-2, 2, (200, n, 1)) * np.eye(n)
    exact = [Dispersion(j, d).regime for j, d in zip(jacobians, transports, strict=True)]
    assert BifurcationTests(jacobians, transports, 0).regimes().tolist() == exact


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"vary": "bb", "range": (1, 2)}, "Unknown parameter"),
        ({"vary": "b", "range": (1, 1)}, "different finite"),
        ({"vary": "b", "range": (1, np.inf)}, "different finite"),
        ({"vary": "b", "range": (1, 2), "k2": -1}, "k2"),
        ({"vary": "b", "range": (1, 2), "near": {"w": 1}}, "Unknown species"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ft.InputError, match=cause):
        ft.threshold(BRUSSELATOR, **arguments)


def test_a_range_without_an_equilibrium():
    with pytest.raises(ft.InputError, match="no positive equilibrium for delta"):
        ft.threshold(ft.load_model("quadratic-mortality"), "delta", (0.1, 0.5))


def test_threshold_command(femturing, tmp_path):
    words = "threshold leslie-gower --vary M --range -1 1 --plot m.png --json"
    answer = json.loads(femturing(*words.split()).stdout)
    assert [each["kind"] for each in answer["thresholds"]] == ["turing", "hopf", "fold"]
    assert (tmp_path / "m.png").stat().st_size > 10_000
