"""The nodal and form systems against each other, finite differences and NumPy."""

import math
from contextlib import closing

import femturing.backend

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI

import femturing as ft
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model.formula.functions import FUNCTIONS

CROSS = ft.Model(
    ["u", "v"],
    {"c": 0.7},
    reaction={"u": "u*(1 - u) - c*u*v", "v": "u*v - v*(1 + x*t)"},
    potential={"u": "u + c*u/(1 + v^2)"},
    diffusion={"u": {"v": "-c*u"}, "v": {"u": "v/4", "v": "1 + u^2 + x*t"}},
)
LINEAR_TRANSPORT = ft.Model(
    ["u", "v"],
    reaction={"u": "u*(1 - u) - u*v", "v": "u*v - v*(1 + x*t)"},
    potential={"u": "u + v/3"},
    diffusion={"v": {"u": -0.2, "v": "2 + t"}},
)
SINGLE = ft.Model(["u"], reaction={"u": "u*(1 - u)"}, diffusion={"u": "1 + u"})
IMMOBILE = ft.Model(
    ["u", "v", "w"],
    reaction={"u": "w - u*v", "v": "u*v - v", "w": "v - w^2"},
    potential={"u": "u*(1 + w)"},
    diffusion={"v": 2},
)
STILL = ft.Model(["u", "v"], reaction={"u": "-u*v", "v": "u*v"})


def build_system(model, space, assembly, varying=()):
    return Problem(model, space, assembly=assembly).system(varying)


def space_on(shape, size, degree=1):
    if shape == "quadrilaterals":
        cells, kind = round(1 / size), dolfinx.mesh.CellType.quadrilateral
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, kind)
        return Space(ft.load_domain(mesh), degree)
    return Space(ft.load_domain(shape, mesh_size=size), degree)


def rate(system, state, t=0.3):
    out = np.empty(system.shape)
    system.rhs(t, state, out)
    return out


def product(system, values):
    out = np.empty(system.shape)
    system.apply(values, out)
    return out


def smooth_state(space, count):
    x, y, z = space.points.T
    return np.column_stack([1 + np.sin(x + i) * np.cos(y - z) / 2 for i in range(count)])


@pytest.mark.parametrize(
    "shape", ["interval:1", "disk:1", "quadrilaterals", "sphere:1", "box:1x1x1"]
)
def test_the_paths_are_one_scheme_where_transport_is_linear(shape):
    space = space_on(shape, 0.25)
    state, direction = np.random.default_rng(0).uniform(0.5, 2, (2, space.owned, 2))
    answers = []
    for assembly in ("nodal", "form"):
        with closing(build_system(LINEAR_TRANSPORT, space, assembly)) as system:
            system.linearise(0.3, state, 7.0)
            answers.append([rate(system, state), product(system, direction), system.mass_diagonal])
    np.testing.assert_allclose(*answers, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (CROSS, "disk:1"),
        (CROSS, "quadrilaterals"),
        (CROSS, "sphere:1"),
        (SINGLE, "interval:1"),
        (IMMOBILE, "interval:1"),
    ],
)
def test_the_paths_meet_at_second_order_where_transport_is_nonlinear(model, shape):
    gaps = []
    for size in (0.2, 0.05):
        space = space_on(shape, size)
        state = smooth_state(space, len(model.species))
        rates = []
        for assembly in ("nodal", "form"):
            with closing(build_system(model, space, assembly)) as system:
                rates.append(rate(system, state))
        x, y, z = space.points.T
        gaps.append(np.abs(np.exp(x + y / 2 + z / 3) @ (rates[0] - rates[1])).max())
    assert gaps[1] < 5e-3
    assert gaps[1] < gaps[0] / 10 + 1e-11


@pytest.mark.parametrize(("assembly", "degree"), [("nodal", 1), ("form", 1), ("form", 2)])
@pytest.mark.parametrize(
    ("model", "shape"), [(CROSS, "disk:1"), (IMMOBILE, "interval:1"), (STILL, "interval:1")]
)
def test_the_jacobian_is_the_rate_s_derivative(model, shape, assembly, degree):
    with closing(build_system(model, space_on(shape, 0.25, degree), assembly)) as system:
        state, direction = np.random.default_rng(1).uniform(0.5, 2, (2, *system.shape))
        ahead, behind = (rate(system, state + h * direction) for h in (1e-6, -1e-6))
        expected = 3 * system.mass_times(direction) - (ahead - behind) / 2e-6
        system.linearise(0.3, state, 3.0)
        rate(system, 2 * state, t=5.0)  # must not disturb the linearisation
        np.testing.assert_allclose(product(system, direction), expected, atol=1e-7)
        dense = system.matrix()[:, :]
        np.testing.assert_allclose(dense @ direction.ravel(), expected.ravel(), atol=1e-7)


SMOOTH = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh erf"
FORMULAS = {
    **{f"{name}(u)": getattr(math, name) for name in SMOOTH.split()},
    "ln(u)": math.log,
    "tan(pi/2 - u)": lambda u: 1 / math.tan(u),
    "atan2(u, u - 0.5)": lambda u: math.atan2(u, u - 0.5),
    "abs(u - 0.5)": lambda u: abs(u - 0.5),
    "u*sign(u - 0.5)": lambda u: math.copysign(u, u - 0.5),
    "min(u, 0.6, 3*u^2)": lambda u: min(u, 0.6, 3 * u**2),
    "max(u, 0.3, 2*u^2)": lambda u: max(u, 0.3, 2 * u**2),
    "u*heaviside(u - 0.5)": lambda u: u * (u > 0.5),
    "u*step(u - 0.5)": lambda u: u * (u > 0.5),
    "where(u < 0.5, u^2, 1/u)": lambda u: u**2 if u < 0.5 else 1 / u,
    "u*(u > 0.3)*(u <= 0.7)": lambda u: u * (0.3 < u <= 0.7),
    "u^(1/3) + u^-2 + u^9 + 2^u + u^u": lambda u: u ** (1 / 3) + u**-2 + u**9 + 2**u + u**u,
}


@pytest.mark.parametrize("assembly", ["nodal", "form"])
def test_every_function_and_its_slope(assembly):
    assert all(any(f"{name}(" in text for text in FORMULAS) for name in FUNCTIONS)
    # One model keeps the compilation short: x picks each node's formula.
    texts, functions = list(FORMULAS), list(FORMULAS.values())
    terms = [f"where(abs(x - {i}) < 0.5, {text}, 0)" for i, text in enumerate(texts)]
    model = ft.Model(["u"], reaction={"u": " + ".join(terms)})
    space = space_on(f"interval:{len(texts) - 1}", 1)
    chosen = [functions[round(x)] for x in space.points[:, 0]]
    with closing(build_system(model, space, assembly)) as system:
        for u in (0.2, 0.45, 0.8):
            state = np.full(system.shape, u)
            system.linearise(0.0, state, 0.0)
            values = rate(system, state)[:, 0] / system.volumes
            slopes = -product(system, np.ones(system.shape))[:, 0] / system.volumes
            assert values == pytest.approx([f(u) for f in chosen], rel=1e-12)
            expected = [(f(u + 1e-6) - f(u - 1e-6)) / 2e-6 for f in chosen]
            assert slopes == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("assembly", ["nodal", "form"])
def test_a_parameter_that_starts_at_zero_can_vary(assembly):
    space = space_on("disk:1", 0.25)
    state = smooth_state(space, 2)
    with (
        closing(build_system(CROSS.with_parameters(c=0), space, assembly, ["c"])) as varied,
        closing(build_system(CROSS, space, assembly)) as fixed,
    ):
        varied.set_parameter("c", 0.7)
        np.testing.assert_allclose(rate(varied, state), rate(fixed, state), atol=1e-13)
