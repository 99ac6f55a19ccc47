"""High-order spectra, the resolution check, and the digits that are printed, on closed forms."""

import re
import warnings
from decimal import Decimal

import numpy as np
import pytest
from pytest import approx
from scipy.special import jn_zeros, jnp_zeros

import femturing as ft
from femturing.studies.verification import defended

BRUSSELATOR = """
species = ["u", "v"]
parameters = { a = 2, b = 3.5 }
reaction = { u = "a - (b + 1)*u + u^2*v", v = "b*u - u^2*v" }
diffusion = { u = 1, v = 8 }
"""
FIXED = {"dirichlet": {"u": 2, "v": 1.75}}
pytestmark = pytest.mark.filterwarnings("ignore::femturing.FemturingWarning")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (file := tmp_path_factory.mktemp("model") / "brusselator.toml").write_text(BRUSSELATOR)
    return ft.load_model(file)


def growth(k2):
    return np.linalg.eigvals([[2.5 - k2, 4], [-3.5, -4 - 8 * k2]]).real.max()


def on_rectangle(width, height, first=0, periodic=False):
    along = np.arange(-9, 10) * 2 if periodic else np.arange(first, 20)
    return np.sort(
        np.pi**2 * np.add.outer((along / width) ** 2, (np.arange(first, 20) / height) ** 2), None
    )


def on_disk(radius, zeros, constant):
    found = [x for n in range(12) for x in zeros(n, 6) for _ in range(2 if n else 1)]
    return np.sort([0.0] * constant + found) ** 2 / radius**2


def holds(text, exact):
    return abs(float(text) - exact) <= 10.0 ** Decimal(text).as_tuple().exponent


def advised(resolution):
    degree, size = re.fullmatch(r"--degree (\d) --mesh-size (\S+)", resolution.advice).groups()
    return {"degree": int(degree), "mesh_size": float(size)}


CASES = {
    "quadrilaterals": ("rectangle:6x4", {}, on_rectangle(6, 4)),
    "periodic": ("rectangle:6x4", {"periodic": "x"}, on_rectangle(6, 4, periodic=True)),
    "fixed": ("rectangle:6x4", FIXED, on_rectangle(6, 4, first=1)),
    "curved": ("disk:3", {}, on_disk(3, jnp_zeros, 1)),
    "curved and fixed": ("disk:3", FIXED, on_disk(3, jn_zeros, 0)),
    "sphere": ("sphere:3", {}, np.repeat([0, 2, 6, 12], [1, 3, 5, 7]) / 9),
}


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("case", CASES)
def test_every_printed_digit_of_a_spectrum_is_right(model, case, degree):
    domain, options, exact = CASES[case]
    size = {1: 0.2, 2: 0.67, 4: 1}[degree]
    found = ft.spectrum(model, domain, count=10, degree=degree, mesh_size=size, **options)
    rows = re.findall(r"^ +(\d+) +(\S+) +(\d\S*) +(\S+) +\S+", str(found), re.MULTILINE)
    assert len(rows) >= 9 and found.resolution.resolved
    for number, k2, wavelength, rate in rows:
        true = exact[int(number)]
        assert holds(k2, true) and holds(rate, growth(true)), (k2, true, rate, growth(true))
        assert holds(wavelength, 2 * np.pi / np.sqrt(true))
    assert len(Decimal(rows[0][1]).as_tuple().digits) >= {1: 1, 2: 2, 4: 4}[degree]


@pytest.mark.parametrize("degree", [1, 3])
def test_a_re_entrant_corner_costs_digits(model, degree, tmp_path):
    (file := tmp_path / "l.csv").write_text("x,y\n0,0\n2,0\n2,1\n1,1\n1,2\n0,2\n")
    found = ft.spectrum(model, file, count=2, degree=degree, mesh_size=0.06 * degree, **FIXED)
    printed = re.search(r"^ +0 +(\S+)", str(found), re.MULTILINE)[1]
    assert holds(printed, 9.6397238440219)  # Fox, Henrici and Moler 1967


@pytest.mark.parametrize(
    ("case", "degree", "sizes"),
    [("quadrilaterals", 2, (1, 0.5)), ("periodic", 3, (1, 0.5)), ("curved and fixed", 2, (1, 0.5))],
)
def test_an_eigenvalue_converges_at_twice_the_degree(model, case, degree, sizes):
    domain, options, exact = CASES[case]
    found = [ft.spectrum(model, domain, degree=degree, mesh_size=h, **options) for h in sizes]
    coarse, fine = (abs(each.modes[7].k2 - exact[7]) for each in found)
    order = np.log(coarse / fine) / np.log(found[0].domain.mesh_size / found[1].domain.mesh_size)
    assert order > 2 * degree - 0.6


def test_robin_modes_on_quadrilaterals(model):
    from scipy.optimize import brentq

    robin = {"u": (0.5, 2), "v": (4, 1.75)}
    found = ft.spectrum(model, "rectangle:6x4", degree=4, mesh_size=1, robin=robin, count=1)
    roots = [brentq(lambda k, h=h: k * np.tan(k * h) - 0.5, 0, 1.5 / h) for h in (3, 2)]
    assert found.exact and found.modes[0].k2 == approx(np.sum(np.square(roots)), rel=1e-8)
    coupled = ft.stability(model, "rectangle:6x4", degree=4, mesh_size=1, robin=robin)
    modes = ft.spectrum(model, "rectangle:6x4", degree=4, mesh_size=1, robin=robin).modes
    assert coupled.modes[0].growth == approx(max(each.growth for each in modes), rel=1e-7)


@pytest.mark.parametrize("study", [ft.spectrum, ft.stability])
def test_a_coarse_mesh_warns_with_advice_that_works_and_an_open_one_is_resolved(model, study):
    exact = sum(growth(k2) > 0 for k2 in (np.pi * np.arange(60) / 40) ** 2)
    with pytest.warns(ft.FemturingWarning, match="not resolved.*Try --degree"):
        coarse = study(model, "interval:40", mesh_size=2)
    assert coarse.unstable != exact and not coarse.to_dict()["resolution"]["resolved"]
    with warnings.catch_warnings(action="error"):
        for options in (advised(coarse.resolution), {}, {"degree": 1}):
            found = study(model, "interval:40", **options)
            assert found.resolution.resolved and found.unstable == exact
    assert found.degree == 1


@pytest.mark.parametrize(("degree", "size"), [(1, 0.2), (2, 0.6), (4, 1.5)])
def test_printed_thresholds_and_coupled_eigenvalues_are_right(model, degree, size):
    place, k2 = {"degree": degree, "mesh_size": size}, (np.pi * np.arange(12) / 9) ** 2
    found = ft.spectrum(model, "interval:9", vary="b", range=(2, 4), **place)
    printed = re.search(r"turing +\S+ +\S+ +(\S+)", str(found))[1]
    assert holds(printed, min(1.5 + k2[1:] + 0.5 / k2[1:])) and len(printed) > 3
    coupled = ft.stability(model, "interval:9", count=3, **place)
    rates = re.findall(r"^ +\d+ +(\S+)", str(coupled), re.MULTILINE)
    for text, exact in zip(rates[:3], sorted(map(growth, k2))[:-4:-1], strict=True):
        assert holds(text, exact) and len(text) > 3


def test_a_steady_state_that_is_not_resolved_is_still_polished(tmp_path):
    # u = tanh(x/√(2d)), whose slowest mode under a fixed value decays at the rate 3/2.
    (file := tmp_path / "layer.toml").write_text(
        'species = ["u"]\nreaction = { u = "u - u^3" }\ndiffusion = { u = 0.001 }\n'
        "initial = { u = 1 }\n"
    )
    with pytest.warns(ft.FemturingWarning, match="This analysis is not resolved") as caught:
        coarse = ft.stability(file, "interval:1", mesh_size=0.06, dirichlet={"left:u": 0})
    assert coarse.polishing and not any("This run" in str(each.message) for each in caught)
    chosen = ft.stability(file, "interval:1", dirichlet={"left:u": 0})
    printed = re.search(r"^ +0 +(\S+)", str(chosen), re.MULTILINE)[1]
    assert chosen.resolution.resolved and holds(printed, -1.5) and len(printed) > 4


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.62613523, 0.002, "3.63"),
        (3.6, 0.0002, "3.600"),
        (-0.0004, 0.004, "0.00"),
        (1234.5, 30, "1.2e+03"),
        (9.97e-7, 3e-8, "1.0e-06"),
        (2.5, 0, "2.5"),
        (np.pi, 1e-14, "3.141593"),
    ],
)
def test_rounding_by_the_error(value, error, text):
    assert defended(value, error) == text
