"""An element is one new file."""

import numpy as np
import pytest

import femturing as ft

HEAT = ft.Model(["u"], diffusion={"u": 1}, initial={"u": "2 + cos(pi*x)"})


def test_a_new_element_is_used_at_its_degree(drop_in):
    square = ft.load_domain("rectangle:1x1", mesh_size=0.5)
    with pytest.raises(ft.InputError, match="On triangle cells the degree must be from 1 to 4"):
        ft.simulate(HEAT, square, degree=5)
    drop_in("fem.elements", "quintic")
    run = ft.simulate(HEAT, square, degree=5, until=0.1, tolerance=1e-8)
    x = run.fields["u"].function_space.tabulate_dof_coordinates()[:, 0]
    exact = 2 + np.cos(np.pi * x) * np.exp(-0.1 * np.pi**2)
    assert run.settings["assembly"] == "form"
    np.testing.assert_allclose(run.fields["u"].x.array, exact, atol=2e-5)
