SCRIPT = """
import hashlib, json
import numpy as np
from femturing.domain import MeshData, cell_ids_of, domain_from_mesh_data, load_domain
from femturing.domain import mesh_data_of, point_ids_of
from femturing.core.errors import InputError
import basix, basix.ufl, dolfinx, dolfinx.mesh as dm, ufl
from mpi4py import MPI

comm = MPI.COMM_WORLD

def summary(domain):
    data, geometry = comm.bcast(mesh_data_of(domain)), domain.mesh.geometry
    corners = data.corners.shape[1]
    local = geometry.dofmaps[0][:, :corners]
    assert (data.corners[cell_ids_of(domain)] == point_ids_of(domain)[local]).all()
    assert np.allclose(data.points[point_ids_of(domain)[local]], geometry.x[local, : geometry.dim])
    named = {}
    for name in domain.boundary_names:
        owned = domain.boundary(name) < domain.mesh.topology.index_map(domain.dim - 1).size_local
        named[name] = comm.allreduce(int(owned.sum()))
    for name in domain.region_names:
        named[name] = sorted(comm.allreduce(cell_ids_of(domain)[domain.region(name)].tolist()))
    digest = hashlib.sha1(data.points.round(9).tobytes() + np.sort(data.cells).tobytes())
    return [domain.vertices, domain.cells, round(domain.measure, 9), named, digest.hexdigest()]

def cubic_square():
    uneven = basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("P", "quadrilateral", 3, uneven, shape=(2,))
    x = element.basix_element.points.copy()
    x[:, 1] *= 1 + x[:, 0] ** 3
    cells = np.arange(16)[None]
    if comm.rank:
        x, cells = x[:0], cells[:0]
    # ParMETIS, the default of some builds, cannot take a single cell.
    stay = dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((len(cells), 1), dtype=np.int32))
    return dm.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner=lambda *_: stay)

square = dm.create_unit_square(comm, 4, 4)
square.topology.create_entities(1)
half = dm.locate_entities(square, 2, lambda x: x[0] < 0.51)
star = MeshData([[0, 0], [1, 0], [0, 1], [-1, 0]], [[0, 1], [0, 2], [0, 3]], "interval",
            regions={"arms": np.array([0, 2])})
domains = {
    "one cell": load_domain("interval:1", mesh_size=1),
    "box": load_domain("box:2x1x1", mesh_size=0.5),
    "sphere": load_domain("sphere:1", mesh_size=0.5),
    "star": domain_from_mesh_data(star, comm, "star"),
    "ghosted": load_domain(square),
    "refined": load_domain(dm.refine(square)[0]),
    "part": load_domain(dm.create_submesh(square, 2, half)[0]),
    "hexahedra": load_domain(dm.create_unit_cube(comm, 2, 2, 2, dm.CellType.hexahedron)),
    "cubic": load_domain(cubic_square()),
}
assert domains["ghosted"].mesh is square
found = {name: summary(domain) for name, domain in domains.items()}
assert mesh_data_of(load_domain("rectangle:2x2", mesh_size=1, comm=MPI.COMM_SELF)) is not None
for source in ("no.msh", "dsik:1"):
    try:
        load_domain(source)
    except InputError:
        found[source] = comm.allreduce(1) == comm.size
print(json.dumps(found))
"""


def test_domains_do_not_depend_on_the_ranks(on_ranks):
    one = on_ranks(1, SCRIPT)
    assert one == on_ranks(3, SCRIPT)
    assert one["no.msh"] and one["dsik:1"]
    assert one["star"][:4] == [4, 3, 3, {"arms": [0, 2]}]
    assert one["box"][3] == {
        "left": 8,
        "right": 8,
        "bottom": 16,
        "top": 16,
        "front": 16,
        "back": 16,
    }
    measures = {"refined": 1, "part": 0.5, "hexahedra": 1, "cubic": 1.25}
    assert {name: one[name][2] for name in measures} == measures
