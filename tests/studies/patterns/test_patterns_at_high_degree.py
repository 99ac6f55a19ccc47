"""Fields of high degree are sampled between their nodes, for measures and pictures."""

import numpy as np
import pytest

from femturing import load_domain, measure_pattern
from femturing.fem.sampling import Sampling
from femturing.fem.space import Space

WAVES = (
    2 * np.pi * np.array([[np.cos(a), np.sin(a), 0] for a in 0.3 + 2 * np.pi / 3 * np.arange(3)])
)


def stripes(x):
    return np.cos(x @ WAVES[0])


def spots(x):
    return np.exp(np.cos(x @ WAVES.T).sum(axis=1) / 2)


def measured(shape, field, size, degree):
    space = Space(load_domain(shape, mesh_size=size, degree=degree), degree)
    return measure_pattern(space.function(field(space.points)))


@pytest.mark.parametrize(
    ("shape", "field"),
    [("interval:10", stripes), ("rectangle:6x6", spots), ("disk:3", stripes), ("disk:3", spots)],
)
def test_five_nodes_to_a_wavelength_measure_as_a_fine_linear_mesh(shape, field):
    coarse, fine = measured(shape, field, 0.8, 4), measured(shape, field, 0.06, 1)
    assert (coarse.kind, coarse.spots) == (fine.kind, fine.spots)
    assert coarse.wavelength == pytest.approx(fine.wavelength, rel=0.003)


def test_a_function_of_any_degree_is_measured_whole():
    """Each cell holds a whole wave, which the vertices and midpoints alone would take for noise."""
    from dolfinx import fem

    mesh = load_domain("rectangle:5x5", mesh_size=1).mesh
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 7)))
    function.interpolate(lambda x: np.cos(2 * np.pi * (x[0] - 0.25)))
    pattern = measure_pattern(function, periodic="xy")
    assert pattern.kind == "stripes"
    assert pattern.wavelength == pytest.approx(1, rel=0.005)


def test_a_wave_of_three_nodes_is_noise_however_finely_it_is_sampled():
    assert measured("interval:20", stripes, 1.4, 4).kind == "mixed"


def test_a_bubble_is_sampled():
    space = Space(load_domain("disk:1", mesh_size=0.5), 2)
    values = np.zeros(space.owned)
    values[space.cell_nodes[0, -1]] = 1
    assert Sampling(space, 3).gather(values).max() == pytest.approx(1)
    assert measure_pattern(space.function(values)).spots == 1


SCRIPT = """
import json
import numpy as np
from femturing import load_domain
from femturing.fem.sampling import Sampling
from femturing.fem.space import Space

def field(x):
    return np.sin(np.pi * x[:, :1]) * np.exp(x[:, 1:] / 2)

errors = []
for shape in ("rectangle:2x1", "box:1x1x1", "disk:1", "sphere:1"):
    periodic = "x" * shape.startswith("rectangle")
    space = Space(load_domain(shape, mesh_size=0.3, degree=4, periodic=periodic), 4)
    sampling = Sampling(space, 2)
    submesh, values = sampling.submesh(), sampling.gather(field(space.points))
    if submesh is not None:
        errors.append(abs(values - field(submesh.points)).max())
if errors:
    print(json.dumps(errors))
"""


def test_samples_are_the_polynomial_on_two_ranks(on_ranks):
    errors = on_ranks(2, SCRIPT)
    assert len(errors) == 4
    assert max(errors) < 3e-4
