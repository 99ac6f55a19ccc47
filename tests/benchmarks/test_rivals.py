"""A rival that solved another problem would make the comparison worthless."""

import importlib
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import femturing as ft

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
BESSEL = float(special.jnp_zeros(1, 1)[0])
J1 = " + ".join(  # J1(k r) / r, as a series in r²
    f"{(-1) ** n * (BESSEL / 2) ** (2 * n + 1) / math.factorial(n) / math.factorial(n + 1)}"
    f"*(x^2 + y^2)^{n}"
    for n in range(12)
)
MODES = {  # a mode of the Laplacian, and its eigenvalue
    "rectangle:2x1": ("cos(pi*x/2)*cos(pi*y)", 1.25 * math.pi**2),
    "box:2x1x1": ("cos(pi*x/2)*cos(pi*z)", 1.25 * math.pi**2),
    "disk:1": (f"(x + 2*y)*({J1})", BESSEL**2),
    "sphere:1": ("x*z + y*z + x*y", 6),
}


@pytest.fixture
def benchmark(monkeypatch):
    """Imports a module of the benchmarks. Their names are too plain to be left loaded."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    yield importlib.import_module
    for name, module in list(sys.modules.items()):
        if name == "rivals" or str(BENCHMARKS) in (vars(module).get("__file__") or ""):
            del sys.modules[name]


@pytest.fixture
def error(benchmark):
    """On u' = Δu/10 - v, v' = Δv/10 + u, where a mode turns as it decays."""
    cases = benchmark("cases")

    def of(rival, domain, as_potential=False, **settings):
        mode, eigenvalue = MODES[domain]
        diffusion, potential = (
            ((0.2, 0.2), ("u/10", "v/10")) if as_potential else ((0.1, 0.1), None)
        )
        equations = cases.Equations("", ("-v", "u"), diffusion, 0, potential)
        case = cases.Case(equations, domain, 1, (mode, "0"))
        points = benchmark("references").random_points(case, 200)
        exact = case.start_at(*points.T)[0] * math.cos(1) * math.exp(-eigenvalue / 10)
        found = benchmark(f"rivals.{rival}").solve(case, points, math.inf, **settings).values
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    return of


@pytest.mark.parametrize("domain", MODES)
@pytest.mark.parametrize("as_potential", [False, True])
def test_the_spectral_rival_has_order_four(error, domain, as_potential):
    coarse, fine = (error("spectral", domain, as_potential, modes=6, step=1 / n) for n in (16, 32))
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    ("rival", "domain", "as_potential"),
    [
        ("euler", "rectangle:2x1", True),
        ("euler", "box:2x1x1", False),
        ("euler", "disk:1", False),
        ("euler", "sphere:1", True),
        ("textbook", "rectangle:2x1", False),
    ],
)
def test_the_euler_rivals_have_order_two_in_space(error, rival, domain, as_potential):
    """And one in time, as the step goes with the square of the mesh size."""
    sizes = (0.2, 0.1) if rival == "textbook" else (0.1, 0.05)  # its steps are slow
    coarse, fine = (error(rival, domain, as_potential, mesh_size=h, step=h * h / 2) for h in sizes)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_the_rivals_have_the_equations_of_the_models(benchmark):
    from femturing.model import reduced_equations

    at = {"u": 0.7, "v": 1.3}
    for case in benchmark("cases").CASES.values():
        given = case.equations
        model = ft.load_model(given.model)
        own, values = reduced_equations(model), at | dict(model.parameters)
        for k, name in enumerate("uv"):
            potential = own.potential[k] + own.diffusion[k][k] * at[name]
            for term, text in (
                (own.reaction[k], given.reaction[k]),
                (potential, given.potential[k]),
            ):
                number = term.subs({each: values[each.name] for each in term.free_symbols})
                assert eval(text, dict(at)) == pytest.approx(float(number))


def test_a_run_beyond_the_limit_is_extrapolated(benchmark, monkeypatch):
    marching, taken = benchmark("rivals.marching"), []
    monkeypatch.setattr(marching, "time", type("Clock", (), {"perf_counter": lambda: sum(taken)}))
    assert marching.march(taken.append, 1000, limit=1001) == (1000, True)
    assert sum(taken) == 1000
    taken.clear()
    assert marching.march(taken.append, 1000, limit=999) == (1000, False)
    assert sum(taken) < 10


def test_the_report_reads_the_time_for_the_target_off_the_diagram(benchmark, tmp_path):
    def entry(*runs):
        keys = ("seconds", "error", "whole")
        return {"runs": [dict(zip(keys, run, strict=True)) for run in runs]}

    entries = {
        "euler": entry((10, 0.02, True), (160, 0.005, False)),
        "found": entry((4, 0.008, True)),
        "implicit": entry((1, 0.011, True), (9, None, False)),
    }
    report = benchmark("report")
    rows = {row[0]: row[1:] for row in report.targets({"disk": entries}, {})}
    _, ratio, met = rows["disk: C Euler / femturing's best"]
    assert (str(ratio), met) == ("10\\*", "**no**")
    assert report.to_target(entries, "implicit") is None
