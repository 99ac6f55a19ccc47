"""The modes of a tensor grid, against the assembled operator."""

from dataclasses import replace

import femturing.backend

import numpy as np
import pytest

import femturing as ft
from femturing.domain import root_mesh_data
from femturing.domain.distributed import domain_from_mesh_data
from femturing.fem.cells import local_stiffness
from femturing.fem.laplacian import lumped_mass
from femturing.fem.separable import Modes, tensor_grid
from femturing.fem.space import Space


def space_on(shape, degree, periodic=None, move=None, cells_for=None):
    domain = ft.load_domain(shape, mesh_size=1, degree=cells_for or degree, periodic=periodic)
    if move is not None:
        data = root_mesh_data(domain)
        domain = domain_from_mesh_data(replace(data, points=move(data.points.copy())))
    return Space(domain, degree)


def graded(points):
    points[:, 0] += 0.1 * points[:, 0] ** 2
    return points


def sheared(points):
    points[:, 0] += 0.01 * points[:, 1]
    return points


def dented(points):
    points[np.linalg.norm(points[:, :2] - 2, axis=1).argmin(), 0] += 1e-3
    return points


@pytest.mark.parametrize(
    "arguments",
    [
        ("interval:9", 1),
        ("interval:8", 3, "x"),
        ("rectangle:7x4", 4),
        ("rectangle:5x4", 3, "x"),
        ("rectangle:5x4", 1, "xy"),
        ("rectangle:5x4", 2, None, graded),
        ("box:4x3x2", 2),
        ("box:2x3x4", 3, "yz"),
    ],
)
def test_the_modes_diagonalise_the_laplacian(arguments):
    space = space_on(*arguments)
    grid = tensor_grid(space)
    assert grid.exact
    modes, mass = Modes(space, grid, 3), lumped_mass(space)[:, None]
    values = np.random.default_rng(0).random((space.owned, 3))
    amplitudes, back = np.empty(modes.shape), np.empty_like(values)
    modes.to_modes(values, amplitudes)
    assert (amplitudes**2).sum(axis=(0, 2)) == pytest.approx((mass * values**2).sum(axis=0))
    modes.to_values(amplitudes, back)
    assert back == pytest.approx(values, abs=1e-12)
    modes.to_values(amplitudes * modes.eigenvalues, back)
    assert back == pytest.approx(local_stiffness(space) @ values / mass, abs=1e-9)


def test_right_triangles_are_a_grid_but_for_their_corners():
    assert not tensor_grid(space_on("rectangle:5x4", 1)).exact


@pytest.mark.parametrize(
    "arguments",
    [
        ("disk:3", 2),
        ("sphere:2", 1),
        ("box:3x3x3", 1),
        ("rectangle:5x4", 2, None, sheared),
        ("rectangle:5x4", 2, None, dented),
        ("rectangle:5x4", 2, None, None, 1),
        # The nodes and masses are those of a grid, but K also joins diagonal neighbours.
        ("rectangle:5x4", 1, None, None, 2),
    ],
)
def test_other_spaces_are_declined(arguments):
    assert tensor_grid(space_on(*arguments)) is None


def test_a_uniform_state_comes_back_exactly_uniform():
    space = space_on("rectangle:7x4", 4)
    modes, values = Modes(space, tensor_grid(space), 1), np.full((space.owned, 1), 0.7)
    amplitudes = np.empty(modes.shape)
    modes.to_modes(values, amplitudes)
    modes.to_values(amplitudes, values)
    assert np.ptp(values) == 0
