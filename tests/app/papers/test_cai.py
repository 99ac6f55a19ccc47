import runpy
from pathlib import Path

import pytest

import femturing as ft
from femturing.app.papers import cai
from femturing.app.papers.study import Study

DEMOS = Path(__file__).parents[3] / "demos"


def test_only_one_printed_number_differs(tmp_path, monkeypatch):
    study = Study(tmp_path)
    monkeypatch.setattr(study, "figure", lambda *_: None)
    cai.equilibrium_claims(study)
    cai.linear_claims(study)
    [differing] = [row for row in study.claims if row.verdict == "differs"]
    assert differing.claim == "Fig. 2: equilibrium u*"
    # The paper's own v* puts u* on the predator's nullcline at a w/(1 - w), w = q + delta v*.
    share = 0.35 + 0.0425 * 2.2512
    assert differing.ours == pytest.approx(1.5 * share / (1 - share), abs=2e-5)


def test_the_printed_lower_bound_of_the_predator_exceeds_the_upper_one():
    model = ft.load_model("weak-allee:hot-spots").with_parameters(delta=2)
    most = cai.value_of(cai.MOST_PREDATORS, model)
    fewest = cai.value_of(cai.FEWEST_PREDATORS, model)
    assert cai.value_of(cai.MARGIN_7, model) > 0
    assert most == pytest.approx(5.975 / 23)
    assert fewest / 2 < ft.analyze(model).selected.state["v"] < most < fewest


def test_the_demo_grows_the_predicted_hot_spots(tmp_path):
    numbers = runpy.run_path(str(DEMOS / "weak_allee_spots_and_stripes.py"))["main"](True, tmp_path)
    assert numbers["hot-spots"]["h"] > 0
    # Explicit finite differences on a square of side 25 give 1.660; the equilibrium is 1.206.
    assert numbers["hot-spots"]["mean"] == pytest.approx(1.66, rel=0.05)
