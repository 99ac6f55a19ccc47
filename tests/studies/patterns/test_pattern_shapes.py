"""Fields whose class, wavelength and number of spots are known by construction."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femturing as ft
from femturing.core.arrays import LinearSubmesh
from femturing.fem.space import Space
from femturing.studies.patterns.geometry import Geometry
from femturing.studies.patterns.shape import find_patches, shape_of

from dolfinx import fem, mesh  # isort: skip
from mpi4py import MPI  # isort: skip

TAU = 2 * np.pi
CELL = f"rectangle:4x{4 / np.sqrt(3) * 2}"  # holds whole periods of `hexagons`


@cache
def submesh(domain, size):
    return Space(ft.load_domain(domain, mesh_size=size)).submesh()


def measure(domain, size, formula, periodic=""):
    nodes = submesh(domain, size)
    geometry = Geometry(nodes, periodic)
    return shape_of(geometry, formula(nodes.points[geometry.kept].T))


def hexagons(x):
    """Wavelength 1. CELL has three columns of five spots, and two of four between them."""
    return sum(np.cos(TAU * (np.cos(a) * x[0] + np.sin(a) * x[1])) for a in np.arange(3) * TAU / 3)


CELL_SPOTS = 3 * 5 + 2 * 4


def bumps(centres, radius):
    return lambda x: sum(np.exp(-((x.T - c) ** 2).sum(axis=1) / radius**2) for c in centres)


@pytest.mark.parametrize("size", [0.15, 0.05])
@pytest.mark.parametrize(("sign", "kind"), [(1, "hot-spots"), (-1, "cold-spots")])
def test_hexagons_with_spots_cut_by_walls_and_corners(size, sign, kind):
    found = measure(CELL, size, lambda x: 5 + sign * hexagons(x))
    assert found == ft.Pattern(kind, pytest.approx(1, rel=0.015), CELL_SPOTS)


def test_periodic_sides_join_cut_spots():
    found = measure(CELL, 0.1, lambda x: hexagons(x + 0.13), "xy")
    assert found == ft.Pattern("hot-spots", pytest.approx(1, rel=0.01), 16)


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        (lambda x: np.tanh(20 * np.cos(TAU * x[0])), "stripes"),
        (lambda x: np.exp(20 * np.cos(TAU * x[0])), "stripes"),
        (lambda x: np.exp(4 * hexagons(x)), "hot-spots"),
    ],
)
def test_harmonics_do_not_bias_the_wavelength(formula, kind):
    found = measure(CELL, 0.05, formula)
    assert (found.kind, found.wavelength) == (kind, pytest.approx(1, rel=0.01))


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        (lambda x: np.cos(TAU * (0.8 * x[0] + 0.6 * x[1])), "stripes"),
        (lambda x: np.cos(TAU * np.hypot(x[0] + 1, x[1] + 1)), "stripes"),
        (lambda x: np.where(x[0] < 2.5, hexagons(x) - 0.5, 2 * np.cos(TAU * x[0])), "mixed"),
        (lambda x: np.cos(TAU * x[0]) + np.cos(TAU * x[1]), "mixed"),
        (lambda x: hexagons(x) + 2 * x[0], "hot-spots"),
        (lambda x: np.where(x[0] < 2.5, hexagons(x), -1), "hot-spots"),
    ],
    ids=["oblique", "arcs", "half-each", "chequered", "on-a-slope", "beside-a-plain"],
)
def test_classes_in_the_plane(formula, kind):
    found = measure(CELL, 0.1, formula)
    assert (found.kind, found.wavelength) == (kind, pytest.approx(1, rel=0.06))


def test_small_domains():
    square = ("rectangle:1x1", 0.1)
    half_wave = measure(*square, lambda x: np.cos(np.pi * x[0]))
    assert half_wave == ft.Pattern("stripes", pytest.approx(2, rel=0.005), 0)
    for centre in ([0, 0, 0], [0.5, 0, 0], [0.5, 0.5, 0]):
        found = measure(*square, bumps([centre], 0.3))
        assert (found.kind, found.spots) == ("hot-spots", 1)


def test_a_domain_with_a_hole():
    centres = [[r * np.cos(a), r * np.sin(a), 0] for r in (1, 2, 3) for a in np.arange(5) * TAU / 5]
    found = measure("annulus:1,3", 0.1, bumps(centres, 0.3))
    assert (found.kind, found.spots) == ("hot-spots", 15)
    assert measure("annulus:1,3", 0.1, lambda x: np.cos(TAU * np.hypot(*x[:2]))).kind == "stripes"


def test_spherical_harmonics_of_degree_six():
    golden = (1 + np.sqrt(5)) / 2
    axes = [np.roll([0, 1, s * golden], n) / np.hypot(1, golden) for s in (1, -1) for n in range(3)]
    legendre = np.polynomial.Legendre.basis(6)
    wavelength = pytest.approx(TAU / np.sqrt(6 * 7), rel=0.01)
    spots = measure("sphere:1", 0.1, lambda x: sum(legendre(axis @ x) for axis in axes))
    assert spots == ft.Pattern("hot-spots", wavelength, 12)
    assert (
        measure("sphere:1", 0.1, lambda x: np.cos(6 * np.arccos(x[2].clip(-1, 1)))).kind
        == "stripes"
    )


def test_volumes():
    box = ("box:2x2x2", 0.125)
    balls = measure(*box, bumps(np.array(list(product(range(3), repeat=3))), 0.3))
    assert balls == ft.Pattern("hot-spots", pytest.approx(1, rel=0.03), 27)
    sheets = measure(*box, lambda x: np.cos(TAU * x[2]))
    assert sheets == ft.Pattern("stripes", pytest.approx(1, rel=0.015), 0)
    assert measure(*box, lambda x: np.exp(np.cos(TAU * x[:2]).sum(axis=0))).kind == "stripes"


@pytest.mark.parametrize(
    ("domain", "size", "volume", "outline"),
    [("rectangle:1x1", 0.02, np.pi / 4, np.pi / 2), ("box:1x1x1", 0.06, np.pi / 6, np.pi / 2)],
)
def test_the_size_of_a_ball_in_a_corner(domain, size, volume, outline):
    nodes = submesh(domain, size)
    ball = find_patches(Geometry(nodes), 1 - np.linalg.norm(nodes.points, axis=1), 0)
    assert (*ball.volumes, *ball.outlines) == pytest.approx((volume, outline), rel=0.005)
    assert ball.round.all()


@pytest.mark.parametrize("size", [0.1, 0.001])
@pytest.mark.parametrize(("sharpness", "peaks"), [(0.1, 6), (1, 6), (4, 6), (-1, 5), (-4, 5)])
def test_peaks_of_any_width_on_a_line_are_stripes_as_in_the_plane(size, sharpness, peaks):
    def profile(x):
        return np.sign(sharpness) * np.exp(abs(sharpness) * np.cos(TAU * x[0]))

    found = measure("interval:5", size, profile)
    assert found == ft.Pattern("stripes", pytest.approx(1, rel=0.002), peaks)
    assert measure(CELL, 0.1, profile).kind == "stripes"


@settings(max_examples=15)
@given(st.integers(-9, 9), st.integers(-150, 150), st.floats(0, TAU), st.integers(0, 99))
def test_units_rotation_and_a_little_noise_change_nothing(length, density, angle, seed):
    nodes = submesh(CELL, 0.1)
    cos, sin = np.cos(angle), np.sin(angle)
    turned = nodes.points @ [[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]] * 10.0**length
    noise = np.random.default_rng(seed).uniform(-0.2, 0.2, len(turned))
    field = (2 + hexagons(nodes.points.T) + noise) * 10.0**density
    found = shape_of(Geometry(LinearSubmesh(turned, nodes.simplices)), field)
    assert found == ft.Pattern("hot-spots", pytest.approx(10.0**length, rel=0.01), CELL_SPOTS)


def test_noise_is_not_called_stripes():
    assert measure(CELL, 0.1, lambda x: np.random.default_rng(0).random(x.shape[1])).kind == "mixed"


def test_a_wave_far_longer_than_the_mesh_size():
    found = measure("rectangle:1x1", 0.02, lambda x: np.tanh(5 * np.cos(np.pi * x[0])))
    assert found == ft.Pattern("stripes", pytest.approx(2, rel=0.002), 0)


def test_flat_fields():
    assert measure(CELL, 0.15, lambda x: 3 + 1e-7 * hexagons(x)) == ft.Pattern("uniform")
    assert measure(CELL, 0.15, lambda x: 0 * x[0]) == ft.Pattern("extinct")


def function(cell, degree, formula, shape=()):
    corners = [[0, 0], [4, 8 / np.sqrt(3)]]
    grid = mesh.create_rectangle(MPI.COMM_WORLD, corners, [32 // degree] * 2, cell)
    f = fem.Function(fem.functionspace(grid, ("Lagrange", degree, shape)))
    f.interpolate(formula)
    return f


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_users_function(cell, degree):
    f = function(cell, degree, hexagons)
    assert ft.measure_pattern(f) == ft.Pattern("hot-spots", pytest.approx(1, rel=0.015), CELL_SPOTS)
    assert ft.measure_pattern(f, periodic="xy").spots == 16


def test_bad_input():
    triangle = mesh.CellType.triangle
    vector = function(triangle, 1, lambda x: [hexagons(x), x[0]], (2,))
    assert ft.measure_pattern(vector.sub(0)).spots == CELL_SPOTS
    for f, cause in [
        (np.ones(3), "takes a DOLFINx function"),
        (vector, "scalar"),
        (function(triangle, 1, lambda x: np.nan * x[0]), "not finite"),
    ]:
        with pytest.raises(ft.InputError, match=cause):
            ft.measure_pattern(f)
