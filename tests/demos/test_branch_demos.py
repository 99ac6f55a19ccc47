import runpy
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


def demo(name, out):
    return runpy.run_path(str(DEMOS / f"{name}.py"))["main"](small=True, out=out)


def test_leslie_gower_s_spots_outlast_the_onset(tmp_path):
    found = demo("leslie_gower_hysteresis", tmp_path)
    assert found["onset"] == pytest.approx(0.598746, rel=1e-3)
    assert 1.1 < found["collapse"] / found["onset"] < 1.2


def test_hexagons_fold_near_where_the_amplitude_equations_say(tmp_path):
    found = demo("weak_allee_hexagon_and_stripe_branches", tmp_path)
    overhang = found["found"] - found["onset"]
    assert overhang == pytest.approx(found["predicted"] - found["onset"], rel=0.2)


def test_the_lake_s_pattern_is_stable_below_the_onset(tmp_path):
    found = demo("cross_diffusion_branch_on_a_lake", tmp_path)
    assert found["onset"] == pytest.approx(6.208348, rel=0.01)
    assert found["least"] < 0.9 * found["onset"]
    assert (tmp_path / "diagram.png").exists()
