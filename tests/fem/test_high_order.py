"""The lumped elements against closed forms and against their UFL form."""

from contextlib import closing

import femturing.backend

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import j0, jn_zeros

import femturing as ft
from femturing.fem.cells import local_stiffness
from femturing.fem.elements import element_for
from femturing.fem.indicator import Indicator
from femturing.fem.laplacian import lumped_mass
from femturing.fem.points import Interpolation, extremes
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.fem.start import smooth_noise
from femturing.model.conditions import BoundaryConditions

ROOT = jn_zeros(1, 1)[0]
# A mode of each shape with zero flux, and its k².
MODES = {
    "interval:1": (lambda x, y, z: np.cos(3 * np.pi * x), 9 * np.pi**2),
    "rectangle:1x1": (lambda x, y, z: np.cos(2 * np.pi * x) * np.cos(np.pi * y), 5 * np.pi**2),
    "box:1x1x1": (lambda *x: np.cos(np.pi * np.array(x)).prod(axis=0), 3 * np.pi**2),
    "box:1x0.1x0.1": (lambda x, y, z: np.cos(3 * np.pi * x), 9 * np.pi**2),
    "disk:1": (lambda x, y, z: j0(ROOT * np.hypot(x, y)), ROOT**2),
    "sphere:1": (lambda x, y, z: x * y * z, 12),
}


def space_on(shape, size, degree, simplices=False):
    return Space(ft.load_domain(shape, mesh_size=size, degree=1 if simplices else degree), degree)


def error_of_a_solve(space, shape):
    """Of u - Δu = f at points that are not nodes, where the error is of the full order."""
    mode, k2 = MODES[shape]
    mass = lumped_mass(space)
    matrix = (local_stiffness(space) + sparse.diags_array(mass)).tocsc()
    solution = spsolve(matrix, mass * (1 + k2) * mode(*space.points.T))
    points = np.random.default_rng(0).uniform(*space.domain.bounds, (400, 3))
    radii = np.linalg.norm(points, axis=1)
    points = {"sphere:1": points / radii[:, None], "disk:1": points[radii < 1]}.get(shape, points)
    found = Interpolation(space, points)(solution[:, None])[:, 0]
    return np.sqrt(np.mean((found - mode(*points.T)) ** 2))


@pytest.mark.parametrize(
    ("shape", "simplices", "degree", "size"),
    [
        *(("interval:1", False, degree, 1 / 4) for degree in range(2, 9)),
        *(("rectangle:1x1", False, degree, 1 / 3) for degree in range(2, 8)),
        *(("rectangle:1x1", True, degree, 1 / 5) for degree in (2, 3, 4)),
        *(("box:1x1x1", False, degree, 1 / 2) for degree in (2, 3)),
        ("box:1x0.1x0.1", False, 6, 1 / 4),
        ("box:1x1x1", True, 2, 1 / 3),
        *((shape, False, degree, 0.27) for shape in ("disk:1", "sphere:1") for degree in (2, 3, 4)),
    ],
)
def test_the_order_is_one_more_than_the_degree(shape, simplices, degree, size):
    coarse, fine = (space_on(shape, h, degree, simplices) for h in (size, size / 2))
    ratio = (fine.domain.cells / coarse.domain.cells) ** (1 / fine.domain.dim)
    order = np.log(error_of_a_solve(coarse, shape) / error_of_a_solve(fine, shape)) / np.log(ratio)
    assert order > degree + 0.6


@pytest.mark.parametrize(
    ("shape", "simplices", "degree"),
    [
        ("interval:1", False, 6),
        ("rectangle:1x1", False, 4),
        ("box:1x1x1", False, 2),
        ("box:1x1x1", True, 2),
        ("disk:1", False, 2),
        ("disk:1", False, 4),
        ("sphere:1", False, 3),
    ],
)
def test_the_kernels_are_the_weak_form(shape, simplices, degree):
    model = ft.Model(["u"], reaction={"u": "u*(1 - u) + x"}, diffusion={"u": 2})
    space = space_on(shape, 0.5, degree, simplices)
    boundaries = BoundaryConditions(robin={} if shape == "sphere:1" else {"u": "3, 1"})
    state = np.random.default_rng(0).uniform(0.5, 2, (space.owned, 1))
    slopes = []
    for assembly in ("nodal", "form"):
        with closing(Problem(model, space, boundaries, assembly).system()) as system:
            slopes.append(system.du_dt(0.0, state))
    np.testing.assert_allclose(*slopes, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(("degree", "exact"), [(2, 3), (3, 5), (4, 7)])
def test_a_triangle_s_nodes_are_a_positive_rule_of_the_published_degree(degree, exact):
    element = element_for("triangle", degree)
    points, weights = element.quadrature(element.mass_rule())
    moments = [weights @ points[:, 0] ** n * (n + 1) * (n + 2) for n in range(exact + 2)]
    assert weights.min() > 0
    assert moments[:-1] == pytest.approx([1] * (exact + 1), abs=1e-13)
    assert moments[-1] != pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_indicator_is_within_a_factor_of_three(degree):
    space = space_on("rectangle:1x1", degree / 40, degree, simplices=True)

    def fields(x, y, _):
        return np.column_stack([np.cos(25 * x) * np.cos(19 * y), np.tanh(25 * (x + y / 5 - 0.51))])

    points = np.random.default_rng(0).uniform(0, [1, 1, 0], (2000, 3))
    errors = Interpolation(space, points)(fields(*space.points.T)) - fields(*points.T)
    with closing(Indicator(space)) as indicator:
        ratios = indicator(fields(*space.points.T)).interpolation / errors.std(axis=0)
    assert ((ratios > 0.6) & (ratios < 3)).all(), ratios


@given(st.floats(0.05, 0.95))
def test_a_top_between_the_nodes_is_found(top):
    space = space_on("interval:1", 0.5, 3)
    low, high = extremes(space, 1 - (space.points[:, :1] - top) ** 2)
    assert (low[0], high[0]) == pytest.approx((1 - max(top, 1 - top) ** 2, 1), abs=1e-4)


def test_smooth_noise_is_one_periodic_function_on_every_mesh():
    domains = (
        ft.load_domain("rectangle:6x4", mesh_size=h, degree=5, periodic="x") for h in (0.5, 0.37)
    )
    spaces = [Space(domain, 5) for domain in domains]
    points = np.random.default_rng(0).uniform(0, [6, 4, 0], (300, 3))
    one, other = (Interpolation(s, points)(smooth_noise(3, s, 0.7, 2)) for s in spaces)
    np.testing.assert_allclose(one, other, atol=1e-4)
    assert 0.1 < one.std() < 0.4
    assert abs(np.corrcoef(one.T)[0, 1]) < 0.5
