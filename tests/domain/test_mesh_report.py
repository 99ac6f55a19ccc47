import itertools
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

from femturing.core.errors import FemturingWarning, InputError
from femturing.domain import (
    MeshData,
    domain_from_mesh,
    domain_from_mesh_data,
    load_domain,
    mesh_data_of,
)
from femturing.domain import cells as reference
from femturing.domain.refine import refined
from femturing.domain.report import describe_mesh
from femturing.domain.survey import positivity_risk, topology
from femturing.fem.laplacian import stiffness_matrix
from femturing.fem.space import Space

# isort: split
import dolfinx
from mpi4py import MPI

pytestmark = pytest.mark.filterwarnings("ignore:Positivity is at risk")
KINDS = list(itertools.product(reference.CELL_TYPES, (1, 2)))


def unit_mesh(kind, order=1, n=3, jitter=0.0):
    """The unit interval, square or cube, with overlapping names."""
    dim, cell = reference.dimension(kind), dolfinx.mesh.to_type(kind)
    if dim == 1:
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, n)
    else:
        create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(MPI.COMM_SELF, *[n] * dim, cell)
    data = mesh_data_of(domain_from_mesh(mesh))
    if order == 2:
        places = reference.geometry_element(kind, 2).points
        table = reference.geometry_element(kind, 1).tabulate(0, places)[0, :, :, 0]
        x = (table @ data.points[data.cells]).reshape(-1, dim).round(12) + 0.0
        points, cells = np.unique(x, axis=0, return_inverse=True)
        data = MeshData(points, cells.reshape(len(data.cells), -1), kind, 2)
    rim = data.entity_rows(dim - 1)[reference.unshared(data.entity_rows(dim - 1))]
    inside = ((data.points > 1e-9) & (data.points < 1 - 1e-9)).all(axis=1, keepdims=True)
    noise = np.random.default_rng(0).uniform(-jitter, jitter, data.points.shape) * inside / n
    west = np.flatnonzero(data.points[data.corners, 0].mean(axis=1) < 1 / n)
    return replace(
        data,
        points=data.points + noise,
        regions={"all": np.arange(len(data.cells)), "Süd <&> 5%": west},
        boundaries={"all": rim, "left": rim[(data.points[rim, 0] < 1e-9).all(axis=1)]},
    )


def described(data, **options):
    return describe_mesh(domain_from_mesh_data(data), **options)


@pytest.mark.parametrize(("kind", "order"), KINDS)
def test_refinement_conforms_and_keeps_names(kind, order):
    data = unit_mesh(kind, order, jitter=0.08)
    coarse, fine = described(data), described(data, refine=1)
    dim, finer = data.dim, mesh_data_of(fine.domain)
    assert (fine.cells, fine.vertices) == (2**dim * coarse.cells, 7**dim)
    assert (fine.measure, fine.holes) == (pytest.approx(1), 0)
    assert len(reference.unshared(finer.entity_rows(dim - 1))) == fine.boundaries["all"].count
    assert fine.boundaries["all"].measure == pytest.approx(2 * dim)
    assert fine.boundaries["left"].measure == pytest.approx(1)
    assert np.abs(finer.points[finer.boundaries["left"], 0]).max() < 1e-12
    for name, part in coarse.regions.items():
        assert fine.regions[name].measure == pytest.approx(part.measure)


def test_a_refined_lattice_is_a_lattice():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = describe_mesh("box:2x1x1", mesh_size=1, refine=2)
    assert (report.angles.min, report.angles.max) == pytest.approx((45, 90))
    assert (report.edge_lengths.min, report.edge_lengths.max) == pytest.approx((0.25, 3**0.5 / 4))


@pytest.mark.parametrize("levels", [30, 10**12, -1, 1.5])
def test_impossible_refinement_is_refused(levels):
    with pytest.raises(InputError, match=r"memory|number of refinements"):
        refined(unit_mesh("triangle"), levels)


@pytest.mark.parametrize("kind", reference.CELL_TYPES)
def test_risk_counts_the_positive_entries_that_dolfinx_assembles(kind):
    data = unit_mesh(kind, n=4, jitter=0.3)
    matrix = stiffness_matrix(Space(domain_from_mesh_data(data), 1))
    positive = np.count_nonzero(matrix.getValuesCSR()[2] > 1e-9) - len(data.points)
    assert 2 * len(positivity_risk(data)[0]) == positive


def test_an_obtuse_cell_is_a_risk_only_if_its_neighbour_does_not_make_up_for_it():
    def kite(depth):
        points = [[-1, 0], [1, 0], [0, 0.5], [0, -depth]]
        return MeshData(np.array(points), np.array([[0, 1, 2], [0, 3, 1]]), "triangle")

    assert described(kite(2.1)).risk.pairs == 0
    with pytest.warns(FemturingWarning, match=r"1 obtuse cell .* near \(0, 0.166667\)"):
        assert list(described(kite(1.9))._risky_cells) == [0]


def test_a_regular_tetrahedron():
    points = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    report = described(MeshData(points, np.array([[0, 1, 2, 3]]), "tetrahedron"))
    assert report.quality.min == pytest.approx(1)
    assert report.angles.median == pytest.approx(np.degrees(np.arccos(1 / 3)))


def test_holes_of_volumes_and_of_their_surfaces():
    cube = unit_mesh("hexahedron")
    off = np.abs(cube.points[cube.cells].mean(axis=1) - 0.5) > 0.1
    hollow, ring = (
        MeshData(cube.points, cube.cells[off[:, :axes].any(axis=1)], "hexahedron")
        for axes in (3, 2)
    )
    assert (topology(hollow).holes, topology(hollow).cavities) == (0, 1)
    assert (topology(ring).holes, topology(ring).cavities) == (1, 0)
    skin = ring.entity_rows(2)[reference.unshared(ring.entity_rows(2))]
    assert topology(MeshData(cube.points, skin, "quadrilateral")) == (1, 1, 1, 0, None)
    assert topology(MeshData(cube.points, skin[1:], "quadrilateral")) == (1, 1, 1, 1, None)
    assert topology(mesh_data_of(load_domain("annulus:1,2"))) == (1, 1, None, 2, None)


def test_one_sided_and_pinched_surfaces_have_no_genus():
    points = np.random.default_rng(0).normal(size=(7, 3))
    moebius = (np.arange(5)[:, None] + np.arange(3)) % 5
    assert topology(MeshData(points, moebius, "triangle")) == (1, None, None, 1, None)
    shell = np.array(list(itertools.combinations(range(4), 3)))
    assert topology(MeshData(points, np.vstack([shell, shell + 3]), "triangle"))[:3] == (
        1,
        None,
        None,
    )


@pytest.mark.parametrize("suffix", ["msh", "vtu", "xdmf"])
@pytest.mark.parametrize(("kind", "order"), KINDS)
def test_a_saved_mesh_loads_as_the_same_domain(tmp_path, kind, order, suffix):
    before = described(unit_mesh(kind, order, jitter=0.05))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "mesh\\.")  # no repairs
        after = describe_mesh(before.save(tmp_path / f"mesh.{suffix}"))
    assert np.array_equal(mesh_data_of(after.domain).points, mesh_data_of(before.domain).points)
    assert (after.cells, after.order, after.measure) == (before.cells, order, pytest.approx(1))
    for old, new in ((before.regions, after.regions), (before.boundaries, after.boundaries)):
        assert {name: part.measure for name, part in new.items()} == pytest.approx(
            {name: part.measure for name, part in old.items()}
        )


@pytest.mark.parametrize("kind", reference.CELL_TYPES)
def test_the_picture_names_the_parts(tmp_path, kind):
    report = described(unit_mesh(kind, jitter=0.3))
    labels = [text.get_text() for text in report.plot(tmp_path / "a.png").legends[0].get_texts()]
    assert labels[:4] == ["region all", "region Süd <&> 5%", "boundary all", "boundary left"]
    assert len(labels) == 4 + bool(report.risk.cells)


def test_the_command_on_two_ranks_and_that_it_overwrites_nothing(femturing, tmp_path):
    file = tmp_path / "mesh.msh"
    args = ("mesh", "rectangle:3x2", "--mesh-size", "1", "--refine", "1", "--out", str(file))
    found = json.loads(femturing(*args, "--ranks", "2", "--json").stdout)
    keys = ("dim", "cells", "vertices", "measure", "components")
    assert [found[key] for key in keys] == pytest.approx([2, 48, 35, 6, 1])
    file.write_text("mine")
    assert femturing(*args).returncode == 2
    assert file.read_text() == "mine"
