import json
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

import femturing as ft


def brusselator(**values):
    reaction = {"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"}
    parameters = {"a": 3, "b": 6, "Du": 1, "Dv": 9} | values
    return ft.Model(["u", "v"], parameters, reaction, diffusion={"u": "Du", "v": "Dv"})


def three_species(dw):
    reaction = {"u": "3 - 7*u + u^2*v", "v": "6*u - u^2*v + 5*(w - v)", "w": "20*(v - w)"}
    return ft.Model(["u", "v", "w"], {}, reaction, diffusion={"u": 1, "v": 1, "w": dw})


def test_brusselator_band_has_its_closed_form():
    result = ft.analyze(brusselator())
    assert result.selected.band == approx(sorted(np.roots([9, -36, 9])))
    assert result.selected is result.equilibria[0]
    assert result.verdict.startswith("Turing instability")
    assert not result.bistable


def test_remedies_are_the_closed_form_diffusion_ratio():
    result = ft.analyze(brusselator(Dv=2))
    ratio = (3 / (np.sqrt(6) - 1)) ** 2
    assert {r.row: r.needed for r in result.remedies} == approx({"u": 2 / ratio, "v": ratio})
    assert "own growth (u) must diffuse slowly" in result.verdict


def test_a_remedy_for_three_species_is_the_onset():
    (needed,) = [r.needed for r in ft.analyze(three_species(2)).remedies if r.row == "w"]
    regimes = [ft.analyze(three_species(needed * f)).selected.regime for f in (0.999, 1.001)]
    assert regimes == ["stable", "turing"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (brusselator(Dv=1), "different rates"),
        (brusselator(b=0.5), "none does"),
        (brusselator(b=11, Dv=1), "Hopf threshold"),
        (brusselator(b=11), "Turing-Hopf"),
        (brusselator(Du=0, Dv=0), "nothing does"),
        (brusselator(Du=0), "no wavelength"),
        (ft.Model(["u"], {}, {"u": "u*(1 - u)"}, diffusion={"u": 1}), "two species"),
    ],
)
def test_the_verdict_names_the_cause(model, words):
    result = ft.analyze(model)
    assert words in result.verdict
    json.dumps(result.to_dict(), allow_nan=False)


def test_an_allee_effect_is_bistable_even_where_the_origin_is_neutral():
    result = ft.analyze(ft.load_model("leslie-gower"))
    assert result.coexistence == 2
    assert result.bistable
    assert [each.state["u"] for each in result.attractors] == approx([0, 0.351681], abs=1e-6)


def test_a_neutral_state_that_repels_is_no_attractor():
    result = ft.analyze(ft.Model(["u"], {}, {"u": "u^2*(1 - u)"}))
    assert [each.state["u"] for each in result.attractors] == [1]


def test_without_a_single_choice_all_are_listed():
    model = ft.Model(["u"], {}, {"u": "(1 - u)*(u - 2)*(u - 3)"})
    data = ft.analyze(model).to_dict()
    assert (len(data["equilibria"]), data["selected"], data["bistable"]) == (3, None, True)
    assert "Several equilibria" in data["reason"]
    assert ft.analyze(model, near={"u": 2.9}).selected.state == approx({"u": 3})
    with pytest.raises(ft.InputError, match="Unknown species"):
        ft.analyze(model, near={"w": 1})


def test_a_habitat_is_frozen_and_a_heuristic_search_is_declared():
    result = ft.analyze(ft.Model(["u"], {}, {"u": "x - exp(u)"}), at=(2, 0, 0, 0))
    assert result.selected.state["u"] == approx(np.log(2))
    assert "heuristic" in str(result)


@pytest.mark.parametrize(
    "model",
    [
        three_species(90),
        ft.Model(["u"], {}, {"u": "1 + u^2"}),
        ft.Model(["u", "v"], {}, {"u": 0, "v": 0}),
    ],
)
def test_the_figure_is_saved(model, tmp_path):
    figure = ft.analyze(model).plot(tmp_path / "a.png")
    assert len(figure.axes) == 3
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_prints_json(femturing):
    data = json.loads(femturing("analyze", "weak-allee", "--json").stdout)
    assert data["selected"]["state"] == approx({"u": 1.20599, "v": 2.25116}, rel=1e-5)
    assert np.linalg.det(data["selected"]["jacobian"]) == approx(0.5370, abs=1e-4)


def test_neither_analysis_loads_dolfinx_or_mpi():
    script = (
        "import sys, femturing as ft; m = 'weak-allee';"
        "print(ft.analyze(m), ft.amplitude(m, 'd1', (0.01, 0.1)));"
        "sys.exit(bool({'dolfinx', 'mpi4py'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
