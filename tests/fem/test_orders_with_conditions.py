"""Observed orders of high-order elements, with each kind of boundary condition and habitat."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy import sparse
from scipy.sparse.linalg import spsolve

import femturing as ft
from femturing.domain import domain_from_mesh_data, mesh_data_of
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model.conditions import BoundaryConditions

x, y = sympy.symbols("x y", real=True)


def steady_error(problem, exact):
    """The RMS error at the nodes, for a linear model."""
    with closing(problem.system()) as system:
        zero, rates = np.zeros(system.shape), np.empty(system.shape)
        system.rhs(0.0, zero, rates)
        system.linearise(0.0, zero, 0.0)
        found = spsolve(sparse.csr_array(system.matrix().getValuesCSR()[::-1]), rates.ravel())
        errors = found - exact(*problem.space.points.T[:2])
        return np.sqrt(system.volumes @ errors**2)


def order(error_at, size):
    return np.log2(error_at(size) / error_at(size / 2))


def manufactured(exact, diffusion, given):
    source = exact - sum((diffusion * exact.diff(axis)).diff(axis) for axis in (x, y))
    return ft.Model(["u"], {"D": given}, {"u": f"{source} - u"}, diffusion={"u": "D"})


EXACT = sympy.exp(x) * sympy.sin(2 * sympy.pi * y + x) + 2
SMOOTH = 1 + x
HABITATS = {
    "formula": "1 + x",
    "function": lambda x, y: 1 + x,
    "raster": {"raster": np.array([[0.5, 1.5, 2.5]] * 3), "extent": [-1, 2, -1, 2]},
}


@pytest.mark.parametrize(
    ("degree", "cells", "habitat", "periodic"),
    [
        (4, "quadrilaterals", "raster", "y"),
        (6, "quadrilaterals", "function", None),
        (3, "triangles", "function", "y"),
        (4, "triangles", "formula", None),
    ],
)
def test_conditions_and_smooth_habitats_keep_the_order(degree, cells, habitat, periodic):
    model, outward = manufactured(EXACT, SMOOTH, HABITATS[habitat]), SMOOTH * EXACT.diff(x)
    upward = SMOOTH * EXACT.diff(y)
    conditions = BoundaryConditions.given(
        dirichlet={"left:u": str(EXACT)},
        flux=None if periodic else {"top:u": str(upward), "bottom:u": str(-upward)},
        robin={"right:u": (2, str(EXACT + outward / 2))},
    )

    def error_at(size):
        suited = degree if cells == "quadrilaterals" else 1
        domain = ft.load_domain("rectangle:1x1", mesh_size=size, degree=suited, periodic=periodic)
        problem = Problem(model, Space(domain, degree), conditions)
        return steady_error(problem, sympy.lambdify((x, y), EXACT))

    assert order(error_at, 1 / 4 if degree > 3 else 1 / 8) > degree + 0.7


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_regions_keep_the_order(degree):
    # -D u'' + K u = 0 on each half, with the density and the flux continuous at x = 1.
    model = ft.Model(
        ["u"],
        {"D": "west:1;east:4", "K": "west:1;east:36"},
        {"u": "-K*u"},
        diffusion={"u": "D"},
    )

    def exact(x, y):
        return np.where(x < 1, np.exp(x - 1), np.cosh(3 * (x - 1)) + np.sinh(3 * (x - 1)) / 12)

    ends = BoundaryConditions.given({"left:u": float(exact(0, 0)), "right:u": float(exact(2, 0))})

    def error_at(size):
        grid = mesh_data_of(ft.load_domain("rectangle:2x1", mesh_size=size))
        west = grid.points[grid.corners].mean(axis=1)[:, 0] < 1
        regions = {"west": np.flatnonzero(west), "east": np.flatnonzero(~west)}
        space = Space(domain_from_mesh_data(replace(grid, regions=regions)), degree)
        return steady_error(Problem(model, space, ends), exact)

    assert order(error_at, 1 / 8) > degree + 0.7
