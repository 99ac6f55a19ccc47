"""An element is one new file."""

import numpy as np
import pytest

import femturing as ft
from femturing.fem.problem import Problem
from femturing.fem.space import Space

HEAT = ft.Model(["u"], diffusion={"u": 1}, initial={"u": "2 + cos(pi*x)"})


def test_a_new_element_runs_on_the_kernels_at_its_order(drop_in):
    with pytest.raises(ft.InputError, match="degree"):
        ft.simulate(HEAT, "interval:1", degree=3)
    drop_in("fem.elements", "lobatto")
    errors = []
    for size in (0.5, 0.25):
        run = ft.simulate(HEAT, "interval:1", mesh_size=size, degree=3, until=0.1, tolerance=1e-10)
        x = run.fields["u"].function_space.tabulate_dof_coordinates()[:, 0]
        exact = 2 + np.cos(np.pi * x) * np.exp(-0.1 * np.pi**2)
        errors.append(np.abs(run.fields["u"].x.array - exact).max())
    assert run.settings["assembly"] == "nodal"
    assert errors[1] < errors[0] / 14
    with pytest.raises(ft.InputError, match="On triangle cells"):
        Problem(HEAT, Space(ft.load_domain("disk:1", mesh_size=0.5), 3))
