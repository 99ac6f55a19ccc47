"""Points are found in their cells, wherever they lie in them."""

import femturing.backend  # noqa: F401

import numpy as np
import pytest

from femturing.domain import load_domain
from femturing.fem.points import Interpolation, interpolate
from femturing.fem.space import Space


def make_space(shape, size, degree):
    return Space(load_domain(shape, mesh_size=size, degree=degree), degree)


@pytest.mark.parametrize(
    ("shape", "degree"),
    [("interval:3", 3), ("box:3x2x1", 1), ("box:3x2x1", 2), ("annulus:0.3,3", 4), ("sphere:3", 4)],
)
def test_the_coordinates_pass_from_one_mesh_to_another(shape, degree):
    """A point that is given to the wrong cell moves to that cell's edge."""
    source, target = (make_space(shape, size, degree) for size in (1, 0.7))
    moved, outside = interpolate(source, source.points, target, nearby=1e-3)
    assert (outside, moved) == (0, pytest.approx(target.points, abs=1e-4))


def test_a_far_point_takes_the_value_at_the_shore():
    space = make_space("rectangle:3x2", 0.5, 2)
    found = Interpolation(space, np.array([[9, 0.7, 0], [1.2, -0.001, 0]]))
    assert found(space.points) == pytest.approx(np.array([[3, 0.7, 0], [1.2, 0, 0]]))
    assert found.gaps == pytest.approx(np.array([6, 0.001]) / np.hypot(0.5, 0.5))


@pytest.mark.parametrize("degree", [3, 4])
def test_a_triangle_s_subcells_use_every_node_and_cover_it_once(degree):
    element = make_space("disk:1", 1, degree).element
    nodes, subcells = np.column_stack([element.nodes, [1] * len(element.nodes)]), element.subcells()
    places = np.random.default_rng(0).dirichlet([1, 1, 1], 2000) * [1, 1, 0] + [0, 0, 1]
    inside = (places @ np.linalg.inv(nodes[subcells]) > 0).all(axis=2)
    assert set(subcells.ravel()) == set(range(len(nodes)))
    assert (inside.sum(axis=0) == 1).all()
