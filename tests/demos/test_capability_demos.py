import math
import runpy
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


def demo(name, **options):
    return runpy.run_path(str(DEMOS / f"{name}.py"))["main"](small=True, **options)


def test_own_model_shows_the_predicted_wavelength():
    found = demo("own_model")
    assert found["simulated"] == pytest.approx(found["predicted"], rel=0.1)


def test_the_brusselator_s_onset_and_amplitude():
    found = demo("thresholds_and_amplitudes")
    assert found["onset"] == pytest.approx((1 + 4.5 / math.sqrt(8)) ** 2)
    assert found["simulated"] == pytest.approx(found["predicted"], rel=0.05)


def test_two_ranks_count_the_same_predators(on_ranks):
    script = """
        import json, runpy, sys
        print(json.dumps(runpy.run_path(sys.argv[1])["main"](small=True)))
    """
    found = on_ranks(2, script, DEMOS / "mpi_sphere.py")
    assert found["area"] == pytest.approx(4 * math.pi * 4**2, rel=0.01)
    assert found == pytest.approx(demo("mpi_sphere"), rel=1e-3)


def test_a_population_persists_only_above_the_critical_patch_size():
    peaks = demo("weak_form_in_dolfinx")
    assert peaks[0.9] == pytest.approx(0, abs=1e-6)
    # Near the onset, u = A sin(x) with A = (3 pi / 8)(1 - 1/r).
    assert peaks[1.1] == pytest.approx(3 * math.pi / 8 * (1 - 1 / 1.1), rel=0.01)


def test_the_invasion_front_moves_at_the_exact_speed(tmp_path):
    speed = demo("report_and_animation", out=tmp_path)
    assert speed == pytest.approx(math.sqrt(2) * (0.5 - 0.2), rel=0.01)
    assert {"report.html", "invasion.gif", "invasion.pdf"} <= {f.name for f in tmp_path.iterdir()}
