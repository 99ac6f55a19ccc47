"""Mesh files of every format: written by meshio and DOLFINx, or typed here."""

import gzip
import struct
import warnings
from contextlib import suppress

import meshio
import numpy as np
import pytest
from mpi4py import MPI

from femturing.core.errors import FemturingWarning, InputError
from femturing.domain.readers import read_mesh_data
from femturing.domain.sizing import Sizing

# A 2 x 1 rectangle. Region 1 is its left half, and boundary 7 its right side.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
TRIANGLES = np.array([[0, 1, 4], [0, 3, 4], [1, 2, 5], [1, 5, 4]], dtype=np.int32)
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
LABELLED = {
    "vtk-text": ("a.vtk", "vtk", {"binary": False}),
    "vtk-binary": ("a.vtk", "vtk", {}),
    "vtk42-text": ("a.vtk", "vtk42", {"binary": False}),
    "vtk42-binary": ("a.vtk", "vtk42", {}),
    "vtu-text": ("a.vtu", "vtu", {"binary": False}),
    "vtu-plain": ("a.vtu", "vtu", {"compression": None}),
    "vtu-zlib": ("a.vtu", "vtu", {}),
    "vtu-lzma": ("a.vtu", "vtu", {"compression": "lzma"}),
    "xdmf-xml": ("a.xdmf", "xdmf", {"data_format": "XML"}),
    "xdmf-hdf": ("a.xdmf", "xdmf", {}),
    "xdmf-raw": ("a.xdmf", "xdmf", {"data_format": "Binary"}),
    "medit-text": ("a.mesh", "medit", {}),
    "medit-binary": ("a.meshb", "medit", {}),
}
BARE = {
    "stl-text": ("a.stl", "stl", {"binary": False}),
    "stl-binary": ("a.stl", "stl", {"binary": True}),
    "ply-text": ("a.ply", "ply", {"binary": False}),
    "ply-binary": ("a.ply", "ply", {}),
    "obj": ("a.obj", "obj", {}),
    "off": ("a.off", "off", {}),
    "dolfin": ("a.xml", "dolfin-xml", {}),
}
FREEFEM = """6 4 1
0 0 0\n1.0D+00 0 0\n0.2d1 0 7\n0 1 0\n1 1 0\n2 1 7
1 2 5 1\n1 4 5 1\n2 3 6 2\n2 6 5 2\n3 6 7
"""
KINDS = [*LABELLED, *BARE, "freefem"]


def read(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FemturingWarning)
        return read_mesh_data(path, Sizing()), " ".join(str(w.message) for w in caught)


def typed(folder, text, name="mesh"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def written(folder, kind):
    if kind == "freefem":
        return typed(folder, FREEFEM, "a.msh")
    name, file_format, options = (LABELLED | BARE)[kind]
    mesh = meshio.Mesh(POINTS, [("triangle", TRIANGLES)])
    if kind in LABELLED:
        cells = [("triangle", TRIANGLES), ("line", np.array([[2, 5]], dtype=np.int32))]
        mesh = meshio.Mesh(POINTS, cells, cell_data={"medit:ref": [[1, 1, 2, 2], [7]]})
    meshio.write(folder / name, mesh, file_format, **options)
    return folder / name


def measure(found, region=None):
    return pytest.approx(found.cell_measures()[found.regions.get(region, slice(None))].sum())


def has_the_labels(found):
    return measure(found, "1") == 1 and (found.points[found.boundaries["7"]][..., 0] == 2).all()


@pytest.mark.parametrize("kind", KINDS)
def test_each_format_is_known_by_its_content(tmp_path, capsys, kind):
    data = written(tmp_path, kind).read_bytes()
    variants = [data, gzip.compress(data)]
    if b"\0" not in data:
        variants += [b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n"), data.decode().encode("utf-16")]
    capsys.readouterr()
    for variant in variants:
        found, said = read(typed(tmp_path, variant, "WRONG.TXT"))
        assert (measure(found), found.points.shape, said) == (2, (6, 2), "")
        assert kind in BARE or has_the_labels(found)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_file_never_loses_cells_in_silence(tmp_path, kind):
    path = written(tmp_path, kind)
    data = path.read_bytes()
    for length in np.random.default_rng(1).integers(0, len(data), 40):
        path.write_bytes(data[:length])
        try:
            found, said = read(path)
        except InputError as error:
            assert path.name in str(error)
        else:  # OBJ has no counts, so a cut between two faces may leave a valid file
            assert measure(found) == 2 or said or (kind == "obj" and data[length - 1] in b" \n")


@pytest.mark.parametrize("kind", KINDS)
def test_damage_raises_nothing_but_input_errors(tmp_path, kind):
    path, rng = written(tmp_path, kind), np.random.default_rng(2)
    data = path.read_bytes()
    for at in rng.integers(0, len(data), 30):
        path.write_bytes(data[:at] + bytes([rng.choice(list(b"9-x \n\xff"))]) + data[at + 1 :])
        with suppress(InputError):
            assert read(path)[0].cell_measures().min() > 0


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "mesh"])
def test_hexahedra_prisms_and_pyramids(tmp_path, suffix):
    points = np.array([*CUBE, [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]])
    cells = [
        ("hexahedron", [range(8)]),
        ("pyramid", [range(4, 9)]),
        ("wedge", [[1, 9, 2, 5, 10, 6]]),
    ]
    for count, volume, kind in ((1, 1, "hexahedron"), (3, 1 + 1 / 3 + 1 / 2, "tetrahedron")):
        meshio.write(tmp_path / f"a.{suffix}", meshio.Mesh(points, cells[:count]))
        found, _ = read(tmp_path / f"a.{suffix}")
        assert (measure(found), found.cell_type) == (volume, kind)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_a_curved_side_adds_a_parabolic_segment(tmp_path, suffix):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, -0.15, 0], [0.5, 0.5, 0], [0, 0.5, 0]]
    meshio.write(tmp_path / f"a.{suffix}", meshio.Mesh(points, [("triangle6", [range(6)])]))
    assert measure(read(tmp_path / f"a.{suffix}")[0]) == 0.5 + 2 / 3 * 0.15


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_xdmf_with_dolfinx_tags(tmp_path, cell):
    from dolfinx import io, mesh

    made = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [4, 2], mesh.CellType[cell])
    made.topology.create_connectivity(1, 2)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(made)
        for dim, where, label in ((2, lambda x: x[0] < 1.1, 1), (1, lambda x: x[0] > 1.9, 7)):
            found = mesh.locate_entities(made, dim, where)
            tags = mesh.meshtags(made, dim, found, np.full_like(found, label))
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, made.geometry)
    found, said = read(tmp_path / "a.xdmf")
    assert (measure(found), said) == (2, "") and has_the_labels(found)
    typed(tmp_path, (tmp_path / "a.h5").read_bytes()[:900], "a.h5")
    with pytest.raises(InputError, match=r"a\.h5 is cut short"):
        read(tmp_path / "a.xdmf")


@pytest.mark.parametrize("name", ["a.1.node", "a.1.ele"])
def test_triangle_pairs(tmp_path, name):
    nodes = "".join(f"{i} {x} {y} {7 if x == 2 else 3}\n" for i, (x, y, _) in enumerate(POINTS))
    typed(tmp_path, "# nodes\n6 2 0 1\n" + nodes, "a.1.node")
    typed(tmp_path, "4 3 1\n0 0 1 4 1\n1 0 3 4 1\n2 1 2 5 2\n3 1 5 4 2\n", "a.1.ele")
    found, _ = read(tmp_path / name)
    assert has_the_labels(found) and len(found.boundaries["3"]) == 5
    typed(tmp_path, "4 3 1\n0 0 1 4 1\n", "a.1.ele")
    with pytest.raises(InputError, match=r"a\.1\.ele is cut short"):
        read(tmp_path / name)


def test_tetgen_and_freefem_in_3d(tmp_path):
    typed(tmp_path, "1 4 0\n1 1 2 3 4\n", "a.ele")
    typed(tmp_path, "1 1\n1 1 2 3 5\n", "a.face")
    tetgen = typed(tmp_path, "4 3 0 0\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 6\n", "a.node")
    freefem = typed(tmp_path, "4 1 1\n0 0 0 1\n1 0 0 1\n0 1 0 1\n0 0 6 1\n1 2 3 4 0\n1 2 3 5\n")
    for found, _ in (read(tetgen), read(freefem)):
        assert measure(found) == 1 and found.boundaries["5"].tolist() == [[0, 1, 2]]


def test_xdmf_keeps_the_names_of_gmsh_groups(tmp_path):
    path = written(tmp_path, "xdmf-xml")
    names = '<Information><![CDATA[<main><map key="wood" dim="2">1</map></main>]]></Information>'
    path.write_text(path.read_text().replace("</Grid>", names + "</Grid>"))
    assert measure(read(path)[0], "wood") == 1


def test_dolfin_label_files(tmp_path):
    path = written(tmp_path, "dolfin")
    for name, dim, values in (("physical", 2, [1, 1, 2, 2]), ("facet", 1, [0] * 6 + [7, 0, 0])):
        rows = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        text = f'<dolfin><mesh_function dim="{dim}">{rows}</mesh_function></dolfin>'
        typed(tmp_path, text, f"a_{name}_region.xml")
    assert has_the_labels(read(path)[0])


ELL = "2 1 0\n1 1 0\n1 2 0\n0 2 0\n0 0 0\n2 0 0\n"  # concave, of area 3
ELL_FLOATS = np.array(ELL.split(), dtype=">f4").reshape(6, 3)
ELL_OBJ = "".join(f"v {line}\n" for line in ELL.splitlines())
FACET = (
    "facet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 3 0 0\nvertex 0 {} 0\nendloop\nendfacet"
)


@pytest.mark.parametrize(
    ("text", "regions"),
    [
        (
            f"mtllib m\n{ELL_OBJ}vn 0 0 1\ng wood\nf -6//1 -5//1 -4//1 \\\n -3//1 -2//1 -1//1\n",
            ["wood"],
        ),
        (ELL_OBJ + "f 1/1 2/1 5/1 6/1\nf 2 3 4 5\n", []),
        (ELL_OBJ + "f 1 2 3 5\nf 3 4 5\nf 5 6 1\nf 1 1 2\n", []),
        ("# ell\nCOFF\n6 1 0\n" + ELL.replace("\n", " 9 9 9 9\n") + "6 0 1 2 3 4 5 .5 .5 .5\n", []),
        (
            f"SOLID a\n{FACET.format(1)}\nENDSOLID\nsolid b\n{FACET.format(-1)}\nendsolid b",
            ["a", "b"],
        ),
        (
            "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\n"
            f"POINTS 6 float\n{ELL}POLYGONS 1 7\n6 0 1 2 3 4 5\n",
            [],
        ),
        (
            b'<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="6" NumberOfPolys="1">'
            b'<Points><DataArray type="Float32" format="appended" offset="0"/></Points><Polys>'
            b'<DataArray type="Int32" Name="connectivity">0 1 2 3 4 5</DataArray>'
            b'<DataArray type="Int32" Name="offsets">6</DataArray></Polys></Piece></PolyData>'
            b'<AppendedData encoding="raw">_'
            + struct.pack("<I18f", 72, *ELL_FLOATS.ravel())
            + b"</AppendedData></VTKFile>",
            [],
        ),
        (
            b"ply\nformat binary_big_endian 1.0\nelement vertex 6\nproperty float x\n"
            b"property float y\nproperty float z\nproperty uchar red\nelement face 2\n"
            b"property list uchar int vertex_index\nproperty short label\nend_header\n"
            + b"".join(point.tobytes() + b"\r" for point in ELL_FLOATS)
            + struct.pack(">B3ihB5ih", 3, 4, 5, 0, 1, 5, 0, 1, 2, 3, 4, 2),
            ["1", "2"],
        ),
    ],
    ids=["obj-polygon", "obj-quads", "obj-concave", "off", "stl", "polydata", "vtp", "ply"],
)
def test_surfaces_as_programs_write_them(tmp_path, text, regions):
    found, _ = read(typed(tmp_path, text))
    assert (measure(found), list(found.regions)) == (3, regions)


def repaired(folder, points, cells, kind="triangle"):
    meshio.write(folder / "a.vtu", meshio.Mesh(points, [(kind, cells)]))
    return read(folder / "a.vtu")


@pytest.mark.parametrize("axes", [[0, 1, 2], [0, 2, 1]])
def test_a_plane_anywhere_is_flat(tmp_path, axes):
    found, said = repaired(tmp_path, POINTS[:, axes] + [5e5, 6e6, 372], TRIANGLES)
    assert (measure(found), found.points.shape) == (2, (6, 2)) and "flat" in said


def test_loose_triangles_are_welded_despite_rounding(tmp_path):
    points = POINTS[TRIANGLES.ravel()]
    points[:, :2] += np.random.default_rng(3).uniform(0, 1e-7, (12, 2))
    found, said = repaired(tmp_path, points, np.arange(12).reshape(4, 3))
    assert len(found.points) == 6 and "welded" in said


def test_a_slit_and_a_touching_corner_stay_open(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [1, 0, 0]]
    for cells in ([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]], [[0, 1, 2], [3, 4, 5]]):
        found, said = repaired(tmp_path, points, cells)
        assert len(found.points) == 6 and "not joined" in said


def test_tangled_cells_are_named(tmp_path):
    assert "folds" in repaired(tmp_path, POINTS, [[0, 1, 3], [0, 1, 4]])[1]
    with pytest.raises(InputError, match="crosses itself"):
        repaired(tmp_path, POINTS, [[0, 1, 3, 4]], "quad")
