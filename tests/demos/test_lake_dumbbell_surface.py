import math
import runpy
from pathlib import Path

import pytest

import femturing as ft

DEMO = Path(__file__).parents[2] / "demos" / "lake_dumbbell_surface.py"


def test_a_pattern_grows_on_each_domain(tmp_path):
    numbers = runpy.run_path(str(DEMO))["main"](small=True, out=tmp_path)
    low, high = ft.analyze(ft.load_model("cross-diffusion:hot-spots")).to_dict()["selected"]["band"]
    for name, found in numbers.items():
        weyl = found["area"] * (high - low) / (4 * math.pi)
        assert weyl / 2 < found["growing modes"] < 2 * weyl  # rough, on so small a domain
        assert found["contrast"] > 0.1 and found["lowest density"] > 0
        assert (tmp_path / f"{name}-pattern.png").exists()
        assert (tmp_path / f"{name}-spectrum.png").exists()
    assert numbers["sphere"]["area"] == pytest.approx(4 * math.pi * 6**2, rel=0.01)
    harmonics = sum(2 * n + 1 for n in range(20) if low < n * (n + 1) / 6**2 < high)
    assert numbers["sphere"]["growing modes"] == harmonics
