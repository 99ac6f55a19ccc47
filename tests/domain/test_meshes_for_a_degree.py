"""Meshes for high-order elements: their cells, their curved boundaries and their sizes."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import sparse, special
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh

from femturing import describe_mesh
from femturing.core.errors import InputError
from femturing.domain import load_domain, meshed_size, root_mesh_data
from femturing.domain.cells import basis
from femturing.domain.export import save_mesh
from femturing.domain.refine import refined_domain
from femturing.fem.laplacian import lumped_mass, stiffness_matrix
from femturing.fem.space import Space

DISK = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};'
NARROWS = """Disk(2) = {0.48, 0, 0, 0.5};
BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"""
CUSP = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Circle(3) = {3, 4, 1};
Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};"""


def script(folder, text):
    (folder / "shape.geo").write_text(text)
    return folder / "shape.geo"


def ring_mode(k):
    """With four waves round the annulus. The error of the first mode is too close to rounding."""
    return special.jvp(4, k) * special.yvp(4, 2 * k) - special.jvp(4, 2 * k) * special.yvp(4, k)


def nearest_eigenvalue(domain, degree, target):
    space = Space(domain, degree)
    stiffness = sparse.csr_array(stiffness_matrix(space).getValuesCSR()[::-1]).tocsc()
    mass = sparse.diags_array(lumped_mass(space)).tocsc()
    return eigsh(stiffness, 2, mass, sigma=0.98 * target, return_eigenvectors=False).mean()


def has_no_fold(mesh):
    """By the signs of the areas of many small triangles in each cell."""
    places = np.random.default_rng(0).dirichlet([0.3] * 3, 300)[:, :2]
    a, b, c = (
        basis("triangle", mesh.order, places + step)[0] @ mesh.points[mesh.cells] @ [1, 1j]
        for step in ([0, 0], [1e-5, 0], [0, 1e-5])
    )
    areas = (np.conj(b - a) * (c - a)).imag
    return (areas.min(axis=1) * areas.max(axis=1) > 0).all()


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize(
    ("shape", "sizes", "eigenvalue"),
    [
        ("disk:1", (0.37, 0.185), special.jnp_zeros(1, 1)[0] ** 2),
        ("annulus:1,2", (0.26, 0.13), brentq(ring_mode, 2.3, 2.9, xtol=1e-15) ** 2),
        ("sphere:1", (0.4, 0.2), 2),
        (DISK, (0.4, 0.2), special.jnp_zeros(1, 1)[0] ** 2),
    ],
    ids=["disk", "annulus", "sphere", "script"],
)
def test_curved_cells_keep_the_order(shape, sizes, eigenvalue, degree, tmp_path):
    source = script(tmp_path, shape) if shape == DISK else shape
    domains = [load_domain(source, mesh_size=size, degree=degree) for size in sizes]
    errors = [
        abs(nearest_eigenvalue(domain, degree, eigenvalue) / eigenvalue - 1) for domain in domains
    ]
    order = 2 * math.log(errors[0] / errors[1]) / math.log(domains[1].cells / domains[0].cells)
    # The boundary's error in area has the next even order above the cells'.
    assert order > {2: 4, 3: 4, 4: 6}[degree] - 0.6


def test_inner_nodes_follow_a_curved_edge_smoothly():
    """Else the cell's map has large derivatives, and interpolation loses its fifth order."""
    errors = []
    for size in (0.275, 0.1375):
        mesh = root_mesh_data(load_domain("disk:1", mesh_size=size, degree=4))
        table = basis("triangle", 4, np.array([[0.4, 0.45], [0.1, 0.1], [0.15, 0.7]]))[0]
        x = mesh.points[mesh.cells] @ [1.0, 0.5]
        errors.append(abs(np.exp(x) @ table.T - np.exp(x @ table.T)).max())
    assert math.log2(errors[0] / errors[1]) > 4.5


def test_a_box_is_made_of_hexahedra_with_the_same_sides():
    report = describe_mesh("box:1x2x3", mesh_size=0.5, degree=3)
    assert (report.cell_type, report.cells) == ("hexahedron", 48)
    areas = {name: part.measure for name, part in report.boundaries.items()}
    assert areas == pytest.approx(
        {"left": 6, "right": 6, "bottom": 3, "top": 3, "front": 2, "back": 2}
    )


@pytest.mark.parametrize("shape", ["rectangle:3x2", "disk:2", "annulus:1,2", "sphere:2"])
def test_the_meshed_size_gives_the_same_mesh(shape):
    first = load_domain(shape, degree=6, scale=3)
    again = load_domain(shape, degree=6, scale=3, mesh_size=meshed_size(first))
    assert again.cells == first.cells < load_domain(shape).cells / 8
    assert meshed_size(load_domain(first.mesh)) is None


def test_a_refined_domain_keeps_its_names_and_periodic_axes():
    coarse = load_domain("rectangle:3x2", mesh_size=1, degree=2, periodic="x")
    fine = refined_domain(coarse, 2)
    assert (fine.cells, fine.periodic, fine.description) == (96, "x", "rectangle:3x2")
    assert len(fine.boundary("top")) == 12
    assert refined_domain(coarse, 0) is coarse


@pytest.mark.parametrize("degree", [0, 2.5, "2"])
def test_a_degree_is_a_whole_number(degree):
    with pytest.raises(InputError, match="degree"):
        load_domain("disk:1", degree=degree)


def test_coarse_cells_in_a_narrows_are_refined_and_not_folded(tmp_path):
    with warnings.catch_warnings(action="error"):
        domain = load_domain(script(tmp_path, DISK + NARROWS), mesh_size=1, degree=4)
    assert has_no_fold(root_mesh_data(domain))
    assert domain.measure == pytest.approx(0.75 * math.pi, rel=1e-5)


def test_cells_in_a_cusp_are_eased_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="would fold"):
        domain = load_domain(script(tmp_path, CUSP), mesh_size=0.3, degree=3)
    assert has_no_fold(root_mesh_data(domain))
    assert domain.measure == pytest.approx(1 - math.pi / 4, rel=5e-3)


def test_a_solid_script_gets_curved_tetrahedra(tmp_path):
    ball = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Physical Surface("skin") = {1};'
    report = describe_mesh(script(tmp_path, ball), mesh_size=0.4, degree=2)
    assert report.measure == pytest.approx(4 * math.pi / 3, rel=1e-3)
    assert report.boundaries["skin"].measure == pytest.approx(4 * math.pi, rel=1e-3)


def test_a_saved_mesh_keeps_its_curves_and_a_fold_is_warned_of(tmp_path):
    report = describe_mesh("disk:1", mesh_size=0.5, degree=4)
    assert report.boundaries["outer"].measure == pytest.approx(2 * math.pi, rel=1e-6)
    assert report.plot(tmp_path / "disk.png") is not None
    mesh, loaded = root_mesh_data(report.domain), load_domain(report.save(tmp_path / "disk.msh"))
    assert meshed_size(loaded) is None
    again = root_mesh_data(loaded)
    assert np.allclose(again.points[again.cells], mesh.points[mesh.cells])
    points = mesh.points.copy()
    points[mesh.cells[0, -1]] += 0.4
    with pytest.warns(UserWarning, match="1 curved cell.* folded"):
        load_domain(save_mesh(replace(mesh, points=points), tmp_path / "folded.msh"))


def test_an_outline_keeps_its_shore_down_to_the_spacing_of_the_nodes():
    angles = np.linspace(0, 2 * math.pi, 600, endpoint=False)
    shore = (5 + 0.2 * np.cos(20 * angles))[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    lost = {}
    for degree in (1, 4):
        mesh = root_mesh_data(load_domain(shore, mesh_size=1.5, degree=degree))
        covered = shapely.union_all(shapely.polygons(mesh.points[mesh.cells]))
        lost[degree] = covered.symmetric_difference(shapely.Polygon(shore)).area
    assert lost[4] < lost[1] / 3
