"""Coefficients that are constant on cells: regions, and switches in a diffusion coefficient."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import femturing as ft
from femturing.core.errors import FemturingWarning
from femturing.domain import domain_from_mesh_data, mesh_data_of
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model.conditions import BoundaryConditions

HEAT = ft.Model(["u"], {"D": 1}, diffusion={"u": "D"})


def ponds(shape="interval:5", size=0.25, dam=(2, 2.25)):
    """Two ponds, and between them a dam that is one cell thick."""
    grid = mesh_data_of(ft.load_domain(shape, mesh_size=size))
    side = np.searchsorted(dam, grid.points[grid.corners].mean(axis=1)[:, 0])
    regions = {name: np.flatnonzero(side == k) for k, name in enumerate(["west", "dam", "east"])}
    return domain_from_mesh_data(replace(grid, regions=regions))


def rate(system, state):
    out = np.empty(system.shape)
    system.rhs(0.0, state, out)
    return out


@pytest.mark.parametrize("given", ["dam:0;default:1", "where(abs(x - 2.125) < 0.125, 0, 1)"])
@pytest.mark.parametrize(
    ("shape", "degree", "assembly"),
    [
        ("interval:5", 5, "nodal"),
        ("interval:5", 1, "form"),
        ("rectangle:5x1", 1, "nodal"),
        ("rectangle:5x1", 3, "nodal"),
        ("box:5x0.5x0.5", 2, "nodal"),
    ],
)
def test_nothing_crosses_a_dam_of_one_cell(given, shape, degree, assembly):
    space = Space(ponds(shape), degree)
    problem = Problem(HEAT.with_parameters(D=given), space, assembly=assembly)
    with closing(problem.system()) as system:
        rates = rate(system, np.random.default_rng(0).uniform(1, 2, system.shape))[:, 0]
    x = space.points[:, 0]
    assert np.abs(rates).max() > 0.1
    assert [rates[x < 2.001].sum(), rates[x > 2.249].sum()] == pytest.approx([0, 0], abs=1e-11)


PATCHY = {"D": "west:1;dam:0.01;east:3", "K": "west:2;default:0.5", "a": 0.3}
# Products with a region's factor, formulas that are none, and one that has no value elsewhere.
LINEAR = ft.Model(
    ["u", "v"],
    PATCHY,
    {"u": "D*u*(1 - u/K) - u*v/(K + u)", "v": "where(K > 1, sqrt(K - 1 + v), a)"},
    diffusion={"u": {"u": "a*D + where(y > 0.5, a, 2)", "v": "(K - 1)/50"}, "v": "exp(a*K)"},
)
NONLINEAR = ft.Model(
    ["u", "v"],
    PATCHY,
    {"u": "u*(1 - u/K)", "v": "u - v"},
    potential={"v": "K*v"},
    diffusion={"u": {"u": "1/(K + v)", "v": "-20*D*u"}},
)


@pytest.mark.parametrize("degree", [1, 3])
def test_the_kernels_and_the_weak_form_are_one_scheme(degree):
    space, answers = Space(ponds("rectangle:5x1"), degree), []
    state = np.random.default_rng(0).uniform(0.5, 2, (space.owned, 2))
    for assembly in ("nodal", "form"):
        with closing(Problem(LINEAR, space, assembly=assembly).system(["a"])) as system:
            system.set_parameter("a", 0.7)
            answers.append(rate(system, state))
    np.testing.assert_allclose(*answers, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("model", "degree"), [(LINEAR, 2), (NONLINEAR, 1)])
def test_the_jacobian_is_exact_with_regions(model, degree):
    problem = Problem(model, Space(ponds("rectangle:5x1"), degree))
    with closing(problem.system()) as system:
        state, direction = np.random.default_rng(1).uniform(0.05, 2, (2, *system.shape))
        ahead, behind = (rate(system, state + h * direction) for h in (1e-6, -1e-6))
        system.linearise(0.0, state, 0.0)
        product = np.empty(system.shape)
        system.apply(direction, product)
        for found in (product.ravel(), system.matrix()[:, :] @ direction.ravel()):
            np.testing.assert_allclose(found, (behind - ahead).ravel() / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    "given", ["1 - 0.999*exp(-(5*(x - 2.1))^8)", lambda x, y: np.abs(x - 2.1) > 0.43]
)
@pytest.mark.parametrize(("shape", "degree"), [("interval:5", 6), ("rectangle:5x0.5", 3)])
def test_a_rough_diffusivity_makes_nothing_grow_at_high_degree(given, shape, degree):
    space = Space(ft.load_domain(shape, mesh_size=0.5), degree)
    with closing(Problem(HEAT.with_parameters(D=given), space).system()) as system:
        system.linearise(0.0, np.ones(system.shape), 0.0)
        assert np.linalg.eigvalsh(system.matrix()[:, :]).min() > -1e-10


def test_a_source_is_summed_over_the_cells_round_a_node():
    model = ft.Model(["u"], {"K": "dam:0.1;default:2"}, {"u": "u/(K + u)"})
    with closing(Problem(model, Space(ponds())).system()) as system:
        assert rate(system, np.ones(system.shape)).sum() == pytest.approx(0.25 / 1.1 + 4.75 / 3)


@pytest.mark.filterwarnings("ignore:This run is not resolved")
@pytest.mark.parametrize("degree", [1, 4])
def test_a_potential_is_continuous_and_the_density_jumps(degree):
    model = ft.Model(["u"], {"D": "dam:0.1;default:1"}, potential={"u": "D*u"})
    run = ft.simulate(model, ponds(), degree=degree, initial={"u": 1}, until=300)
    outside = 5 / (4.75 + 0.25 / 0.1)
    assert run._state.min() == pytest.approx(outside, rel=1e-5)


@pytest.mark.parametrize("leak", [1e-6, 1e-11])
def test_a_slow_leak_is_not_steady(leak):
    model = HEAT.with_parameters(D={"dam": leak, "default": 1})
    run = ft.simulate(model, ponds(), initial={"u": "x < 1.1"}, until="steady")
    assert run.species["u"].max - run.species["u"].min < 1e-3


@pytest.mark.parametrize("assembly", ["nodal", "form"])
@pytest.mark.parametrize(("given", "shore"), [(0, 0), ("west:0;default:1", 7)])
def test_nothing_crosses_the_boundary_where_a_species_does_not_move(given, shore, assembly):
    leaky = BoundaryConditions.given(robin={"u": 2})
    problem = Problem(HEAT.with_parameters(D=given), Space(ponds("rectangle:5x1")), leaky, assembly)
    with (
        pytest.warns(FemturingWarning, match="u does not move"),
        closing(problem.system()) as system,
    ):
        assert rate(system, np.ones(system.shape)).sum() == pytest.approx(-2 * shore)


@pytest.mark.parametrize(
    ("given", "message"),
    [("where(abs(x - 2) < 0.05, 0, 1)", "too coarse"), ("where(x < t, 0, 1)", "depends on time")],
)
def test_a_jump_that_cells_cannot_follow_gets_a_warning(given, message):
    with pytest.warns(FemturingWarning, match=message):
        Problem(HEAT.with_parameters(D=given), Space(ponds())).system().close()
