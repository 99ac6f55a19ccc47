import math

import femturing.backend  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.domain import load_domain, mesh_data_of
from femturing.fem import space as space_module
from femturing.fem.space import Space


def unit_cube(cell):
    if cell == "interval":
        return load_domain(mesh.create_unit_interval(MPI.COMM_WORLD, 5))
    kind = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        return load_domain(mesh.create_unit_square(MPI.COMM_WORLD, 3, 2, kind))
    return load_domain(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 3, 2, kind))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_the_submesh_tiles_the_domain_with_every_node(cell, degree):
    space = Space(unit_cube(cell), degree)
    submesh = space.submesh()
    corners = submesh.points[submesh.simplices][:, :, : submesh.dim]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(submesh.dim)
    assert volumes.min() > 1e-6
    assert volumes.sum() == pytest.approx(1)
    assert volumes @ corners.mean(axis=1) == pytest.approx(0.5)
    assert np.array_equal(np.unique(submesh.simplices), np.arange(space.size))
    assert space.points == pytest.approx(space.scalar.tabulate_dof_coordinates())


@pytest.mark.parametrize("degree", [1, 2])
def test_vertices_come_first_in_the_order_of_the_grid(degree):
    space = Space(unit_cube("triangle"), degree)
    vertices = mesh_data_of(space.domain).points
    assert np.array_equal(space.gather(space.points)[: len(vertices), :2], vertices[:, :2])


def test_values_survive_a_trip_through_small_slabs(monkeypatch):
    monkeypatch.setattr(space_module, "SLAB_NODES", 8)
    space = Space(unit_cube("triangle"), 2)
    values = np.random.default_rng(0).random((space.owned, 3))
    slabs = []
    space.write_slabs(values, lambda rows, slab: slabs.append(slab))
    whole = np.concatenate(slabs)
    assert max(map(len, slabs)) == 8
    assert np.array_equal(whole[space.ids], values)
    assert np.array_equal(space.read_slabs(lambda rows: whole[rows]), values)


@pytest.mark.parametrize("degree", [0, 9, 1.5, "1", True])
def test_other_degrees_are_refused(degree):
    with pytest.raises(InputError, match="degree"):
        Space(unit_cube("interval"), degree)


SAME_ON_ONE_RANK = """
import numpy as np
import femturing.backend
from mpi4py import MPI
from femturing.domain import load_domain
from femturing.fem import space
space.SLAB_NODES = 16
for shape, size in [("interval:1", 1), ("disk:2", 1), ("box:3x2x2", 1), ("sphere:2", 1)]:
    for degree in (1, 2):
        shared, alone = (
            space.Space(load_domain(shape, mesh_size=size, comm=comm), degree)
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        found, expected = shared.submesh(), alone.submesh()
        points = shared.read_slabs(lambda rows: expected.points[rows])
        assert np.allclose(points, shared.points), (shape, degree)
        assert found is None or np.array_equal(found.simplices, expected.simplices)
print(int(shared.owned < shared.size))
"""


def test_numbering_does_not_depend_on_the_partition(on_ranks):
    assert on_ranks(2, SAME_ON_ONE_RANK) == 1


CURVED_AND_TENSOR_CELLS = """
import numpy as np
import femturing.backend
from dolfinx import mesh
from mpi4py import MPI
from femturing.domain import MeshData, domain_from_mesh_data, mesh_data_of, load_domain
from femturing.fem.space import Space
world = MPI.COMM_WORLD
boxes = load_domain(mesh.create_unit_cube(world, 3, 2, 2, mesh.CellType.hexahedron))
squares = load_domain(mesh.create_unit_square(world, 4, 3, mesh.CellType.quadrilateral))
flat = Space(load_domain("rectangle:4x3", mesh_size=1, comm=MPI.COMM_SELF), 2, "quadratic")
points = flat.points[:, :2] + 0.1 * np.sin(flat.points[:, 1::-1])
curved = domain_from_mesh_data(MeshData(points, flat.scalar.dofmap.list, "triangle", 2), world)
errors = []
for domain in (boxes, squares, curved):
    for degree in (1, 2, 4):
        shared = Space(domain, degree)
        found = shared.gather(shared.points)
        if world.rank == 0:
            alone = Space(domain_from_mesh_data(mesh_data_of(domain), MPI.COMM_SELF), degree)
            errors.append(np.abs(found[alone.ids] - alone.scalar.tabulate_dof_coordinates()).max())
print(max(errors, default=0))
"""


def test_numbering_of_curved_and_tensor_cells_survives_repartitioning(on_ranks):
    assert on_ranks(2, CURVED_AND_TENSOR_CELLS) < 1e-12
