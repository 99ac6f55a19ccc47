"""Taxis and degenerate diffusion keep densities non-negative, and their totals, by the scheme."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import femturing as ft
from femturing.domain import domain_from_mesh_data, mesh_data_of
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model.conditions import BoundaryConditions

TAXIS = ft.Model(["n", "c"], {"chi": 10}, diffusion={"n": {"n": 0.1, "c": "-chi*n"}, "c": 1})
MUTUAL = ft.Model(
    ["n", "c"],
    potential={"n": "n*(1 + c) + 2"},
    diffusion={"n": {"c": "-30*n/(1 + n)"}, "c": {"n": "5*c*(2 + x)", "c": "c"}},
)
POROUS = ft.Model(["n", "c"], potential={"n": "n^2"}, diffusion={"c": "c^2"})


def sheared():
    grid = mesh_data_of(ft.load_domain("disk:1", mesh_size=0.25))
    points = grid.points.copy()
    points[:, 0] += 2 * points[:, 1]
    return domain_from_mesh_data(replace(grid, points=points))


def rate(system, state):
    out = np.empty(system.shape)
    system.rhs(0.0, state, out)
    return out


@pytest.mark.parametrize("model", [TAXIS, MUTUAL, POROUS])
def test_nothing_leaves_an_empty_node_and_nothing_is_lost(model):
    random = np.random.default_rng(0)
    with closing(Problem(model, Space(sheared())).system()) as system:
        state = random.uniform(0, 2, system.shape) * (random.random(system.shape) < 0.4)
        rates = rate(system, state)
    # The signal of TAXIS only diffuses, and that stays linear.
    checked = (state == 0) & [True, model is not TAXIS]
    assert rates[checked].min() > -1e-12
    assert rates.sum(axis=0) == pytest.approx([0, 0], abs=1e-11)


@pytest.mark.parametrize("model", [TAXIS, MUTUAL, POROUS])
def test_the_jacobian_is_exact_where_the_limiter_acts(model):
    held = BoundaryConditions.given(dirichlet={"n": 1} if model is MUTUAL else None)
    with closing(Problem(model, Space(sheared()), held).system()) as system:
        state, direction = 10 ** np.random.default_rng(1).uniform(-2, 0, (2, *system.shape))
        ahead, behind = (rate(system, state + h * direction) for h in (1e-7, -1e-7))
        system.linearise(0.0, state[::-1].copy(), 0.0)  # must leave nothing behind
        system.linearise(0.0, state, 0.0)
        product = np.empty(system.shape)
        system.apply(direction, product)
        for found in (product.ravel(), system.matrix()[:, :] @ direction.ravel()):
            np.testing.assert_allclose(found, (behind - ahead).ravel() / 2e-7, atol=1e-6)


@pytest.mark.parametrize(("step_in_c", "ratio"), [(0.019, 100), (5, 2.9)])
def test_the_flux_is_central_at_a_small_peclet_number_or_a_gentle_slope(step_in_c, ratio):
    space = Space(ft.load_domain("interval:2", mesh_size=1))
    x = space.points[:, 0]
    state = np.column_stack([np.where(x > 0, ratio, 1.0), step_in_c * x])
    with closing(Problem(TAXIS, space).system()) as system:
        found = rate(system, state)[x.argmin(), 0]
    assert found == pytest.approx(0.1 * (ratio - 1) - 10 * (1 + ratio) / 2 * step_in_c)


AGGREGATION = r"""
import json, re
import femturing as ft
from femturing.solvers.time.projections import ConservedTotals

ConservedTotals.apply = lambda *_: None
model = ft.Model(
    ["n", "c"],
    {"r": 0, "chi": "10*(1 - (abs(x) < 0.5)/2)"},
    {"n": "r*n*(1 - n)", "c": "n - c"},
    diffusion={"n": {"n": 0.1, "c": "-chi*n"}, "c": 1},
    initial={"n": "1 + cos(pi*x/2)/10 + cos(pi*y/2)/20", "c": 1},
)
found = []
for r in (0, 1):
    run = ft.simulate(model.with_parameters(r=r), "rectangle:4x2", mesh_size=0.25, until=1.5)
    added = sum(map(float, re.findall(r"added (\S+) of", " ".join(run.notes))))
    found.append([run.species["n"].mean, run.species["n"].max, added])
print(json.dumps(found))
"""


def test_aggregation_runs_through_on_any_ranks(on_ranks):
    one, two = (np.array(on_ranks(count, AGGREGATION)) for count in (1, 2))
    for found in (one, two):
        assert found[0, 0] == pytest.approx(1, abs=1e-5)
        assert (found[:, 1] > [100, 4]).all()
        assert found[:, 2].max() < 1e-5
    np.testing.assert_allclose(one[:, :2], two[:, :2], rtol=1e-2)
