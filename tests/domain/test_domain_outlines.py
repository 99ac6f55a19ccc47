import json

import numpy as np
import pytest
import shapely
from PIL import Image

from femturing.core.errors import FemturingWarning, InputError
from femturing.domain import domain_from_mesh_data, is_projected, load_domain, mesh_data_of
from femturing.domain.loading import DomainRequest, load_request
from femturing.domain.report import describe_mesh


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


def collection(**named):
    features = [
        {"type": "Feature", "properties": {"NAME": name}, "geometry": geometry}
        for name, geometry in named.items()
    ]
    return {"type": "FeatureCollection", "features": features}


def zone_area(degrees, south, north):
    """Between two parallels of the WGS 84 ellipsoid, in km²."""
    e, sine = 0.0818191908426, np.sin(np.radians([south, north]))
    q = sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e
    return np.radians(degrees) * 6356.752314**2 * (q[1] - q[0]) / 2


def shore_length(domain, name):
    ends = mesh_data_of(domain).points[mesh_data_of(domain).boundaries[name]]
    return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum()


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="lake.geojson", encoding="utf-8", **options):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / name).write_text(text, encoding=encoding)
        return load_request(DomainRequest(tmp_path / name, suggested_size=1e9, **options))

    return write_and_load


def test_overlapping_features_are_regions_and_holes_are_islands(load):
    west = polygon(box(0, 0, 6, 4), box(1, 1, 2, 2))
    domain = load(collection(west=west, east=polygon(box(4, 0, 10, 4))), lonlat=False)
    areas = mesh_data_of(domain).cell_measures()
    assert domain.measure == pytest.approx(39)
    assert areas[mesh_data_of(domain).regions["west"]].sum() == pytest.approx(23)
    assert areas[mesh_data_of(domain).regions["east"]].sum() == pytest.approx(24)
    assert shore_length(domain, "shore") == pytest.approx(28)
    assert shore_length(domain, "islands") == pytest.approx(4, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*short way")
@pytest.mark.parametrize(
    ("document", "zone", "holes"),
    [
        (polygon(box(10, 50, 14, 52)), (4, 50, 52), False),
        (polygon(box(178, -18, -179, -16)), (3, -18, -16), False),
        (
            collection(a=polygon(box(178, 60, 180, 63)), b=polygon(box(-180, 60, -177, 63))),
            (5, 60, 63),
            False,
        ),
        (polygon([[lon, 80] for lon in range(-170, 180, 20)]), (360, 80, 90), False),
        (polygon(box(-180, -90, 180, -75)), (360, -90, -75), False),
        (polygon(box(-180, 60, 180, 75)), (360, 60, 75), True),
    ],
)
def test_projection_keeps_area_and_leaves_no_seam(load, document, zone, holes):
    domain = load(document)
    assert domain.measure == pytest.approx(zone_area(*zone), rel=1e-4)
    assert domain.boundary_names == ("shore", "islands")[: 1 + holes]
    edges = domain.mesh.topology
    edges.create_entities(1)
    assert domain.vertices - edges.index_map(1).size_global + domain.cells == 1 - holes


def test_a_ring_may_touch_itself(load):
    ring = [[0, 0], [2, 0], [1, 2], [3, 2], [2, 0], [4, 0], [4, 4], [0, 4]]
    with pytest.warns(FemturingWarning, match=r"touches itself at \(2, 0\)"):
        assert load(polygon(ring), lonlat=False).measure == pytest.approx(14)


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (polygon([[0, 0], [2, 2], [2, 0], [0, 2]]), "a.geojson", r"crosses itself at \(1, 1\)"),
        (polygon(box(0, 0, 2, 2), box(1, 1, 3, 3)), "a.geojson", "hole crosses"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [1', "a.geojson", "cut short"),
        ({"type": "Point", "coordinates": [0, 0]}, "a.geojson", "no polygon"),
        ("0,0\n1,1\n3,3\n3,0\n1,1\n0,2\n", "a.csv", "crosses itself"),
        ("x,y\n0,0\n1,0\n1,1\n0,", "a.csv", "Line 5"),
        ("x,y\n0,\n1,0\n1,1\n0,1", "a.csv", "lacks a coordinate"),
        ("0,\n1,0\n1,1\n0,1", "a.csv", "lacks a coordinate"),
        ("POLYGON ((0 0,\n4 0,\n4 3,\n0 3,\n0 0))", "a.txt", "WKT"),
        ("x,y\n0,0\n1,0\n1,1e999\n", "a.csv", "Line 4"),
        ("ring,x,y\n" + "a,0,0\na,1,0\na,1,1\n" * 2 + "b,5,5", "a.csv", r"'ring'.*\(5, 5\)"),
        ("5,0,7\n1,0,3\n1,1,9\n", "a.csv", "3 columns"),
        ("0\t0\n1,500\t0\n0\t1,500\n", "a.txt", "thousands"),
    ],
)
def test_bad_outlines_name_the_file_and_the_cause(load, content, name, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        load(content, name)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('"","x","y"\n"1",0,0\n"2",4.5,0\n"3",4.5,0\n"4",4.5,2\n"5",0,2\n', "utf-8-sig"),
        ('"x" "y"\n"1" 0 0\n"2" 4.5 0\n"3" 4.5 2\n"4" 0 2\n', "utf-8"),
        ("Survey of 2020\n\nY;X\n0;0\n0;4,5\n2;4,5\n2;0\n;\n", "cp1252"),
        ("0\t0\n\n4,5\t0\n\n4,5\t2\n\n0\t2\n", "utf-16"),
        ("x, y, z\n0, 0, 0\n4.5, 0, 0\n4.5, 2, 0\n0, 2, 0\n", "utf-8"),
        (",0,1\n0,0,0\n1,4.5,0\n2,4.5,2\n3,0,2\n", "utf-8"),
        ("x,y\n0,0\n4.5,0\n4.5,3\n0,3\nNA,NA\n.5,.5\n3.5,.5\n3.5,2\n.5,2\n", "utf-8"),
        ("group,x,y\na,0,0\na,2,0\na,0,4\nb,3,0\nb,4.5,0\nb,4.5,4\nb,3.5,4\n", "utf-8"),
    ],
)
@pytest.mark.filterwarnings("error::femturing.core.errors.FemturingWarning")
def test_point_lists(load, text, encoding):
    domain = load(text, "shore.csv", encoding)
    assert domain.measure == pytest.approx(9)
    assert domain.bounds[1, 0] == pytest.approx(4.5, abs=0.05)


def test_a_point_list_is_in_degrees_only_on_request(load, tmp_path):
    text = "Latitude,Longitude\n50,10\n50,14\n52,14\n52,10\n"
    with pytest.warns(FemturingWarning, match="--lonlat"):
        assert load(text, "a.csv").measure == pytest.approx(8)
    report = describe_mesh(tmp_path / "a.csv", lonlat=True, scale=0.1, mesh_size=2)
    assert report.measure == pytest.approx(zone_area(4, 50, 52) / 100, rel=1e-4)
    assert report.mesh_size == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("kind", ["palette", "alpha", "16-bit", "turned jpeg"])
def test_images_keep_area_thin_parts_and_orientation(tmp_path, kind):
    y, x = np.mgrid[80:0:-1, 1:121] - 0.5
    dark = (np.hypot(x - 30, y - 55) < 20) | ((y == 55.5) & (x > 30) & (x < 110))
    grey = Image.fromarray(np.where(dark, 0, 255).astype(np.uint8))
    path = tmp_path / "mask"
    if kind == "palette":
        grey.convert("P").save(path, "GIF")
    elif kind == "alpha":
        Image.fromarray(np.dstack([0 * dark, 255 * dark]).astype(np.uint8)).save(path, "PNG")
    elif kind == "16-bit":
        Image.fromarray(np.where(dark, 3000, 60000).astype(np.uint16)).save(path, "PNG")
    else:
        exif = Image.Exif()
        exif[274] = 6
        grey.rotate(90, expand=True).save(path, "JPEG", quality=60, exif=exif)
    domain = load_domain(path, mesh_size=2)
    assert domain.measure == pytest.approx(dark.sum(), rel=1e-3)
    assert domain.bounds[:, :2] == pytest.approx(np.array([[10, 35], [110, 75]]), abs=1)
    assert domain.boundary_names == ("shore",)


def test_specks_are_reported(tmp_path):
    pixels = np.full((60, 60), 255, dtype=np.uint8)
    pixels[10:50, 10:50] = pixels[2, 2] = 0
    Image.fromarray(pixels).save(tmp_path / "a.png")
    with pytest.warns(FemturingWarning, match="1 dark speck"):
        assert load_domain(tmp_path / "a.png", mesh_size=4).measure == pytest.approx(1600, 1e-3)
    with pytest.warns(FemturingWarning, match="filled 1 hole"):
        load_domain(shapely.box(0, 0, 9, 9) - shapely.box(4, 4, 4.01, 4.01), mesh_size=1)


def test_a_fractal_coast_keeps_its_area_in_few_cells():
    z = np.exp(2j * np.pi * np.arange(3) / 3)
    for _ in range(6):
        d = np.roll(z, -1) - z
        z = np.c_[z, z + d / 3, z + d / 2 - 1j * d / 12**0.5, z + 2 * d / 3].ravel()
    domain = load_domain(np.c_[z.real, z.imag], mesh_size=0.1)
    assert domain.measure == pytest.approx(27**0.5 / 4 * (8 - 3 * (4 / 9) ** 6) / 5)
    assert domain.cells < 2 * 2.31 * domain.measure / 0.1**2


def test_too_many_cells_are_refused():
    with pytest.raises(InputError, match="memory"):
        load_domain(shapely.box(0, 0, 1, 1), mesh_size=1e-7)


def test_scale_applies_before_the_mesh_size():
    domain = load_domain("rectangle:2x1", scale=10, mesh_size=2)
    assert (domain.measure, domain.mesh_size) == pytest.approx((200, 2))
    assert load_domain(domain, scale=0.5).measure == pytest.approx(50)
    for source in ("disk:1", "lake"):
        with pytest.raises(InputError, match="--lonlat applies"):
            load_domain(source, lonlat=True)


def test_a_domain_remembers_that_it_was_projected(load):
    ring = box(10, 50, 11, 51)
    assert not is_projected(load(polygon(ring), lonlat=False))
    assert is_projected(load(polygon(ring)))
    listed = load("\n".join(f"{x},{y}" for x, y in ring), "lake.csv", lonlat=True)
    derived = [
        listed.with_periodic("x"),
        load_domain(listed, scale=2),
        describe_mesh(listed, refine=1).domain,
        domain_from_mesh_data(mesh_data_of(listed)),
    ]
    assert all(map(is_projected, derived))


def test_only_errors_of_the_mesh_size_mention_the_scale(tmp_path):
    (tmp_path / "a.csv").write_text("0,0\n9,0\n9,9\n")
    with pytest.raises(InputError, match=r"larger mesh size.*before scaling by 2"):
        load_domain(tmp_path / "a.csv", mesh_size=1e-6, scale=2)
    with pytest.raises(InputError, match=r"no such file\.$"):
        load_domain(tmp_path / "mesh size.csv", scale=2)
