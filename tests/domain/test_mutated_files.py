"""Seeded mutations of valid files give a result or an InputError, and nothing else."""

import functools
import io
import random
import re
from contextlib import suppress

import numpy as np
import pytest

from femturing.core.errors import InputError
from femturing.domain.outlines import features as outline_features
from femturing.domain.outlines.features import mesh_rings
from femturing.domain.outlines.polygons import enclosed
from femturing.domain.readers import geojson, read_mesh_data
from femturing.domain.readers.gmsh import checked_script
from femturing.domain.readers.point_lists import read_rings
from femturing.domain.sizing import Sizing
from femturing.model import load_model, reduced_equations
from femturing.model.raster import Raster

WORDS = b'0 -1 3 0.5 99999999999 1e308 1e999 nan true x " "" [] {} 9^9^9^9'.split()
MODEL = b"""species = ["u", "v"]
preset = "p"
[parameters]
a = 0.1
c = 0
k = "1 + x"
r = { west = 1, default = 2 }
[reaction]
u = "a - u/(c + u) + u^2*v"
v = "max(k, r) - where(u > 1, 2, log(v))"
[diffusion]
u = { u = 1, v = "a*u" }
[presets.p]
a = 2
run = { domain = "disk:1", mesh_size = 1, seed = 1 }
"""
VTK = b"""# vtk DataFile Version 3.0
a square
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 double
0 0 0 1 0 0 1 1 0 0 1 0
CELLS 2 8
3 0 1 2
3 0 2 3
CELL_TYPES 2
5 5
"""
NODES = b"0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
MESHES = {
    "a.vtk": VTK,
    "a.obj": b"v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 1\ng a\nf 1 2 3\nf 1/1 3/1 -1/1\nl 1 2\n",
    "a.off": b"OFF\n4 2 0\n" + NODES + b"3 0 1 2\n3 0 2 3\n",
    "a.ply": b"ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty float y\n"
    b"property float z\nelement face 1\nproperty list uchar int vertex_indices\nend_header\n"
    + NODES
    + b"4 0 1 2 3\n",
    "a.stl": b"solid a\nfacet\nvertex 0 0 0\nvertex 1 0 0\nvertex 0 1 0\nendfacet\nendsolid\n",
    "a.mesh": b"MeshVersionFormatted 1\nDimension 2\nVertices 4\n"
    + NODES
    + b"Triangles 2\n1 2 3 1\n1 3 4 2\nEdges 1\n1 2 5\nEnd\n",
    "a.msh": b"4 2 1\n" + NODES + b"1 2 3 0\n1 3 4 1\n1 2 7\n",
    "a.xml": b'<dolfin><mesh celltype="interval">\n<vertices size="2">\n<vertex index="0" x="0"/>\n'
    b'<vertex index="1" x="2"/>\n</vertices>\n<cells>\n<interval index="0" v0="0" v1="1"/>\n'
    b"</cells>\n</mesh></dolfin>",
    "a.xdmf": b'<Xdmf><Grid><Geometry><DataItem Dimensions="4 3">\n'
    + NODES
    + b'</DataItem></Geometry>\n<Topology Type="Mixed"><DataItem>\n4 0 1 2\n3 3 0 2 3\n'
    b"</DataItem></Topology></Grid></Xdmf>",
    "a.vtp": b'<VTKFile type="PolyData"><Piece NumberOfPoints="4" NumberOfPolys="1">\n'
    b'<Points><DataArray type="Float64">\n'
    + NODES
    + b'</DataArray></Points>\n<Polys><DataArray type="Int32" Name="offsets">4</DataArray>\n'
    b'<DataArray type="Int32" Name="connectivity">0 1 2 3</DataArray></Polys></Piece></VTKFile>',
}
GEOJSON = b"""{"type": "Feature", "crs": "EPSG:4326", "properties": {"name": "a"},
"geometry": {"type": "Polygon", "coordinates": [[[0, 0], [9, 0], [9, 8], [0, 8]],
[[2, 2], [4, 2], [3, 4]]]}}"""
SCRIPT = b"""/* a */ General.Verbosity = 1; // b
If (a > 1) Printf("a > %g", a); EndIf
Physical Surface('c') = {1};"""


def model(path):
    assert reduced_equations(load_model(path)).transport


def raster(path):
    found = Raster.from_table({"raster": path}, path.parent)
    assert not np.isinf(found.values).any() and np.isfinite(found.extent or 0).all()


def domain(path):
    assert read_mesh_data(path, Sizing(suggested=1e9)).cell_measures().min() > 0


def point_list(path):
    assert smallest_cell(tuple(tuple(map(tuple, ring)) for ring in read_rings(path, None))) > 0


@functools.cache
def smallest_cell(rings):
    """Cached, as Gmsh is slow to start and many mutations leave the points as they were."""
    return mesh_rings(list(map(np.array, rings)), Sizing(suggested=1e9), "a").cell_measures().min()


def features(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outline_features, "mesh_patches", lambda patches, *_, **__: patches)
        assert all(patch.shape.is_valid for patch in geojson.read(path, Sizing()))


def script(path):
    assert "//" not in re.sub(r"\"[^\"]*\"|'[^']*'", "", checked_script(path, path.parent))


def rings(path):
    assert all(enclosed(ring, path.name).area > 0 for ring in read_rings(path, None))


def npy():
    np.save(buffer := io.BytesIO(), np.eye(2))
    return buffer.getvalue()


FILES = {
    "a.toml": (model, MODEL),
    "a.asc": (raster, b"ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n4 -9999\n"),
    "a.csv": (raster, b",0,1,2\n0,1.5,2,3\n1,4,NA,6\n"),
    "a.npy": (raster, npy()),
    "a.txt": (point_list, b"Lake\nx;y;order\n0,5;0;1\n9;0;2\n9;8,5;3\n0;8;4\n"),
    "b.csv": (rings, b"x,y\n0,0\n9,0\n\n9,8\n0,8\n\n2,2\n4,2\n3,4\nNA,NA\n6,5\n8,5\n7,7\n"),
    "a.geojson": (features, GEOJSON),
    "a.geo": (script, SCRIPT),
    **{name: (domain, data) for name, data in MESHES.items()},
}


def mutated(data, rng):
    word = rng.choice(list(re.finditer(rb"[\w.]+|\S", data)))
    lines = data.split(b"\n")
    lines.insert(rng.randrange(len(lines)), lines.pop(rng.randrange(len(lines))))
    replaced = [rng.choice(WORDS), rng.choice(WORDS), rng.randbytes(1), b""]
    return rng.choice(
        [b"\n".join(lines), *(data[: word.start()] + new + data[word.end() :] for new in replaced)]
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FILES)
def test_a_mutated_file_is_read_or_refused(tmp_path, name):
    (read, data), path, rng = FILES[name], tmp_path / name, random.Random(8)
    path.write_bytes(data)
    read(path)
    for _ in range(25 if name == "a.txt" else 60 if name in MESHES.keys() - {"a.vtk"} else 150):
        path.write_bytes(mutated(data, rng))
        with suppress(InputError):
            read(path)


def test_a_pixel_needs_four_nodes(tmp_path):
    (tmp_path / "a.vtk").write_bytes(VTK.replace(b"5 5", b"8 8"))
    with pytest.raises(InputError, match="a pixel has 3 node"):
        domain(tmp_path / "a.vtk")


def test_a_far_point_that_flattens_a_cell_is_refused(tmp_path):
    (tmp_path / "a.off").write_bytes(MESHES["a.off"].replace(b"1 0 0\n", b"1 0 1e11\n"))
    with pytest.raises(InputError, match="too thin"), pytest.warns(match="flat|lie on"):
        domain(tmp_path / "a.off")


def test_a_name_too_long_for_a_file_is_a_missing_file(tmp_path):
    (tmp_path / "a.geo").write_text(f'Include "{"a" * 300}";')
    with pytest.raises(InputError, match="there is no file"):
        domain(tmp_path / "a.geo")
