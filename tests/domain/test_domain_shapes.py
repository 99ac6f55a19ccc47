import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh
from scipy.special import jnp_zeros

from femturing.core.errors import FemturingWarning, InputError
from femturing.domain import MeshData, load_domain, mesh_data_of
from femturing.domain.loading import DomainRequest, load_request


def stiffness_and_mass(mesh):
    x = mesh.points[mesh.cells]
    edges = x[:, 1:] - x[:, :1]
    slopes = np.column_stack([-np.ones(mesh.dim), np.eye(mesh.dim)])
    measures = mesh.cell_measures()
    local = slopes.T @ np.linalg.inv(edges @ edges.mT) @ slopes * measures[:, None, None]
    n = mesh.dim + 1
    rows, columns = mesh.cells.repeat(n, axis=1).ravel(), np.tile(mesh.cells, n).ravel()
    mass = np.bincount(mesh.cells.ravel(), measures.repeat(n) / n)
    return sp.csc_array((local.ravel(), (rows, columns))), sp.diags_array(mass)


@pytest.mark.parametrize(
    ("text", "measure", "rtol", "sides"),
    [
        ("interval:3", 3, 1e-12, {"left", "right"}),
        ("rectangle:3x2", 6, 1e-12, {"left", "right", "bottom", "top"}),
        (" Box: 3 × 2 x 1", 6, 1e-12, {"left", "right", "bottom", "top", "front", "back"}),
        ("disk:2", 4 * math.pi, 3e-3, {"outer"}),
        ("annulus:1,2", 3 * math.pi, 3e-3, {"inner", "outer"}),
        ("sphere:2", 16 * math.pi, 3e-3, set()),
    ],
)
@pytest.mark.parametrize("suggestion", [None, 1000])
def test_shapes_have_their_measure_and_boundary(text, measure, rtol, sides, suggestion):
    from dolfinx.mesh import exterior_facet_indices

    domain = load_request(DomainRequest(text, suggested_size=suggestion))
    assert domain.measure == pytest.approx(measure, rel=rtol)
    assert set(domain.boundary_names) == sides
    named = sorted(facet for side in sides for facet in domain.boundary(side))
    domain.mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
    assert named == list(exterior_facet_indices(domain.mesh.topology))


@pytest.mark.parametrize(("text", "vertices"), [("rectangle:3x2", 35), ("box:3x2x1", 105)])
def test_lattices_give_the_finite_difference_stencil(text, vertices):
    domain = load_request(DomainRequest(text, suggested_size=0.1), mesh_size=0.5)
    assert (domain.vertices, domain.mesh_size) == (vertices, 0.5)
    mesh = mesh_data_of(domain)
    stiffness = stiffness_and_mass(mesh)[0].toarray() / 0.5 ** (mesh.dim - 2)
    distances = np.linalg.norm(mesh.points - [1, 1, 0.5][: mesh.dim], axis=1)
    expected = 2 * mesh.dim * (distances == 0) - 1.0 * (distances == 0.5)
    assert stiffness[distances.argmin()] == pytest.approx(expected)
    assert (mesh.points[mesh.boundaries["top"], 1] == 2).all()


@pytest.mark.parametrize(
    ("text", "exact"), [("disk:1", jnp_zeros(1, 1)[0] ** 2), ("sphere:1", 6.0)]
)
def test_round_spectra_converge_at_second_order(text, exact):
    errors = []
    for size in (0.1, 0.05):
        stiffness, mass = stiffness_and_mass(mesh_data_of(load_domain(text, mesh_size=size)))
        values = eigsh(stiffness, 9, mass, sigma=-1, rng=0)[0]
        errors.append(np.abs(values / exact - 1).min())
    assert errors[1] < 2e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(
    "text", ["disk:1", "sphere:1", "annulus:0.001,1", "annulus:0.5,1", "annulus:0.97,1"]
)
@pytest.mark.parametrize("size", [0.03, 0.11, 0.7])
def test_round_shapes_have_no_slivers(text, size):
    mesh = mesh_data_of(load_domain(text, mesh_size=size))
    x = mesh.points[mesh.cells]
    sides = np.sort(np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2), axis=1)
    smallest_sine = 2 * mesh.cell_measures() / (sides[:, 1] * sides[:, 2])
    assert smallest_sine.min() > math.sin(math.radians(28))


@pytest.mark.parametrize(
    ("text", "size", "message"),
    [
        ("rectangel:2x2", None, "Did you mean 'rectangle'"),
        ("rectangle:2,5", None, "rectangle:WxH"),
        ("disk", None, "disk:R"),
        ("disk:-1", None, "positive"),
        ("box:1xnanx1", None, "positive"),
        ("annulus:2,1", None, "inner radius"),
        ("disk:1", 0, "mesh size"),
        ("disk:1", math.nan, "mesh size"),
        ("disk:1000", 1e-4, "mesh.*memory"),
        ("box:1x1x1", 1e-320, "mesh.*memory"),
        ("annulus:1,1.0000000001", 0.5, "mesh.*memory"),
        ("no.msh", None, "no.msh.*no such file"),
    ],
)
def test_bad_requests_name_their_cause(text, size, message):
    with pytest.raises(InputError, match=message):
        load_domain(text, mesh_size=size)


def test_a_domain_is_kept_as_it_is():
    domain = load_domain("interval:1")
    with pytest.warns(FemturingWarning, match="ignored"):
        assert load_domain(domain, mesh_size=0.5) is domain
    with pytest.raises(InputError, match="Did you mean 'left'"):
        domain.boundary("lft")


def test_mesh_data_refuses_cells_without_points():
    with pytest.raises(InputError, match="missing points"):
        MeshData([[0.0], [1.0]], [[0, 2]], "interval")
