"""A rival that solved another problem would make the comparison worthless."""

import sys
from pathlib import Path

import numpy as np
import pytest

import femturing as ft

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("model", "domain"),
    [("cross-diffusion", "rectangle:6x5"), ("weak-allee", "box:4x5x4"), ("weak-allee", "disk:2")],
)
def test_the_rivals_follow_femturing(monkeypatch, tmp_path, model, domain):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from accuracy import export
    from cases import Case
    from processes import measure
    from rivals import euler

    case = Case(model, domain, 0.25, 0, 0)
    options = {"mesh_size": 0.25, "initial": {"u": "u*(1 + cos(x)*cos(y/2)/3)"}, "tolerance": 1e-7}
    start, end = (ft.simulate(model, domain, until=t, **options) for t in (0, 0.2))
    assert export(case, start, tmp_path) > 1e-3

    shape = [round(side / 0.25) + 1 for side in case.sides]
    program = euler.build(start.model, tmp_path, shape, 0.25, 1e-4)
    order = np.lexsort(start._space.points.T[::-1]) if shape else np.arange(start._space.size)
    before, after = (run._state[order[len(order) // 2], 0] for run in (start, end))
    assert measure(program, tmp_path, 2000)["probe"] - before == pytest.approx(
        after - before, rel=0.01
    )

    if domain.startswith("disk"):
        script = ROOT / "benchmarks/rivals/textbook.py"
        largest = measure(sys.executable, script, model, tmp_path, 0.005, 40)["largest"]
        change = end.species["u"].max - start.species["u"].max
        assert largest - start.species["u"].max == pytest.approx(change, rel=0.05)
