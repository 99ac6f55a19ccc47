import runpy
from pathlib import Path

import pytest

import femturing as ft
from femturing.app.papers import wei
from femturing.app.papers.study import Study

DEMO = Path(__file__).parents[3] / "demos" / "leslie_gower_spots_to_stripes.py"


def test_the_theory_agrees_but_for_the_papers_slips(tmp_path):
    study, model = Study(tmp_path, quick=True), ft.load_model("leslie-gower")
    wei.equilibria(study, model)
    wei.thresholds(study, model)
    rows = {row.claim: row for row in study.claims}
    # E2 is the larger root of 1.5 u² - 0.755 u + 0.08, where the nullclines meet. The onset
    # solves d22 J11 + d11 J22 = 2 √(d11 d22 det J) there; the paper's Fig. 2 rounds it to 0.6.
    assert rows["u at E2 (formula of Lemma 2.1)"].ours == pytest.approx(0.351681, abs=1e-6)
    assert rows["Turing onset in d11 (Fig. 2)"].ours == pytest.approx(0.598746, abs=1e-6)
    assert [claim for claim, row in rows.items() if row.verdict != "agrees"] == [
        "det J at E2 (Section 2)",
        "Turing onset in d11 (formula of Section 3)",
    ]


def test_the_demo_grows_a_pattern_of_the_predicted_wavelength(tmp_path):
    run = runpy.run_path(str(DEMO))["main"](small=True, out=tmp_path)[0.55]
    # 2π/k of the fastest mode of J - k² D.
    assert run.pattern.wavelength == pytest.approx(45.7, rel=0.25)
    # Explicit five-point differences (spacing 2, step 0.18) give 0.088 to 0.098 for three seeds.
    assert run.species["u"].std == pytest.approx(0.097, rel=0.2)
    assert (tmp_path / "d11-0.55.png").exists()
