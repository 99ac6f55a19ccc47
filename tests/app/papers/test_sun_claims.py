import math
import runpy
from pathlib import Path

import pytest

import femturing as ft
from femturing.app.papers import sun
from femturing.theory import select_equilibrium

DEMO = Path(__file__).parents[3] / "demos" / "quadratic_mortality_needs_fast_predator.py"


def test_holling_ii_without_handling_time_is_the_papers_model():
    model = ft.load_model("quadratic-mortality")
    variant, original = (select_equilibrium(m) for m in (sun.holling_ii(model, 0), model))
    assert variant.jacobian == pytest.approx(original.jacobian)
    assert variant.transport == pytest.approx(original.transport)


def test_the_demo_patterns_only_with_a_fast_predator(tmp_path):
    numbers = runpy.run_path(str(DEMO))["main"](small=True, out=tmp_path)
    # At delta = 1, v = u and 1.5 (u - 0.02)(1 - u) = u. The onset has a epsilon + d = 2 √(ε det).
    u = (0.53 + math.sqrt(0.53**2 - 0.18)) / 3
    a = 1.5 * u * (1.02 - 2 * u)
    onset = ((math.sqrt(u * u - a * u) + u) / a) ** 2
    assert numbers["onset"] == pytest.approx(onset, rel=1e-8)
    assert numbers["printed"] < 1e-5
    # Explicit five-point differences (spacing 1, step 0.015) give 0.169 to 0.175 for three seeds.
    assert numbers["faster"] == pytest.approx(0.176, rel=0.1)
