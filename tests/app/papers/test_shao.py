import runpy
from pathlib import Path

import pytest

from femturing.app.papers import shao
from femturing.app.papers.study import Study

DEMOS = Path(__file__).parents[3] / "demos"


@pytest.fixture
def study(tmp_path, monkeypatch):
    study = Study(tmp_path)
    monkeypatch.setattr(study, "figure", lambda *_: None)
    return study


def test_condition_8_has_the_right_bound_and_the_wrong_side(study):
    shao.kinetic_claims(study)
    differing = [(row.claim, row.ours) for row in study.claims if row.verdict != "agrees"]
    assert differing == [
        ("Condition (8): the kinetics are stable", "stable below it, hopf above it")
    ]


def test_the_published_onsets_are_those_of_one_mode(study):
    shao.onset_claims(study)
    every = [row for row in study.claims if row.claim.endswith("over all modes")]
    one = [row for row in study.claims if row.claim.endswith("alone")]
    assert [row.verdict for row in every + one] == ["differs"] * 6 + ["agrees"] * 6
    assert [row.ours for row in every[:3]] == pytest.approx([53.4367, 87.5818, 168.968], rel=1e-5)


def test_the_demo_grows_a_pattern_and_dies_out(tmp_path):
    numbers = runpy.run_path(str(DEMOS / "cross_diffusion_extinction.py"))["main"](True, tmp_path)
    assert numbers["onset"] == pytest.approx(6.208348, rel=1e-6)
    assert numbers["peak"] > 5 and numbers["final"] < 1e-6
