import math
import subprocess
import sys
from pathlib import Path

import meshio
import pytest

from femturing.core.errors import ComputationError, FemturingWarning, InputError
from femturing.domain import gmsh_process, load_domain, mesh_data_of
from femturing.domain.loading import DomainRequest, load_request
from femturing.domain.readers import gmsh as gmsh_reader

pytestmark = pytest.mark.filterwarnings("error::femturing.core.errors.FemturingWarning")

MESHES = Path(__file__).parents[2] / "meshes"
OCC = 'SetFactory("OpenCASCADE");\n'
SQUARE = OCC + "Rectangle(1) = {0, 0, 0, 1, 1};\n"
STRIP = OCC + "Rectangle(1) = {0, 0, 0, 1, 0.05};\n"
FIELD = 'Field[1] = MathEval; Field[1].F = "{}"; Background Field = 1;'
BOW_TIE = """Point(1)={0,0,0}; Point(2)={1,1,0}; Point(3)={1,0,0}; Point(4)={0,1.2,0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};"""
# Format 2.2, with one entity in two groups.
TWO_GROUPS = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
2 7 "forêt"
$EndPhysicalNames
$Nodes
4
10 0 0 0
20 2 0 0
30 0 1 0
5 1 1 0
$EndNodes
$Elements
3
1 2 2 7 1 10 20 30
2 2 2 8 1 20 5 30
3 1 2 0 1 10 20
$EndElements
"""


@pytest.fixture
def write(tmp_path):
    def to_file(text, name="my pond.geo", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return to_file


def areas(domain):
    measures = mesh_data_of(domain).cell_measures()
    return {name: measures[cells].sum() for name, cells in mesh_data_of(domain).regions.items()}


def test_the_lake_has_one_island_and_its_own_size(capfd):
    lake = load_domain(MESHES / "lake.geo")
    assert lake.mesh_size == pytest.approx(0.25, rel=0.05)
    shores = len(lake.boundary("shore")) + len(lake.boundary("island"))
    assert lake.vertices - (3 * lake.cells + shores) / 2 + lake.cells == 0  # Euler: one hole
    assert capfd.readouterr().out == ""


def test_the_dumbbell_has_named_regions():
    dumbbell = load_domain(MESHES / "dumbbell.geo", mesh_size=0.5)
    assert dumbbell.mesh_size == pytest.approx(0.5, rel=0.05)
    corridor = 6 * (13 - math.sqrt(64 - 2.25))
    basin = 64 * math.pi
    assert areas(dumbbell) == pytest.approx(
        {"west": basin, "corridor": corridor, "east": basin}, rel=3e-3
    )


@pytest.mark.parametrize(("suggestion", "size"), [(0.2, 0.2), (50, 0.25)])
def test_a_suggestion_only_refines_a_script_with_sizes(suggestion, size):
    domain = load_request(DomainRequest(MESHES / "l-shape.geo", suggested_size=suggestion))
    assert domain.measure == pytest.approx(300)
    assert domain.mesh_size == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize(
    ("script", "shape", "measure"),
    [
        ("Point(1)={0,0,0}; Point(2)={3,0,0}; Line(1)={1,2};", (1, 1), 3),
        (OCC + "Disk(1)={0,0,0,1}; Mesh.ElementOrder=2;", (2, 2), math.pi),
        (OCC + "Sphere(1)={0,0,0,1}; Delete{Volume{1};}", (2, 3), 4 * math.pi),
        (
            SQUARE + "Extrude{0,0,2}{Surface{1}; Layers{2}; Recombine;}"
            "Transfinite Curve{1:4}=3; Transfinite Surface{1}; Recombine Surface{1};"
            "Mesh.ElementOrder=2;",
            (3, 3),
            2,
        ),
    ],
)
def test_scripts_of_each_dimension(write, script, shape, measure):
    domain = load_request(DomainRequest(write(script), suggested_size=100))
    assert (domain.dim, domain.mesh.geometry.dim) == shape
    assert domain.measure == pytest.approx(measure, rel=0.01)
    assert mesh_data_of(domain).order == 1 + ("ElementOrder" in script)


def test_partial_and_overlapping_groups_lose_nothing(write):
    write(SQUARE + "Rectangle(2) = {1, 0, 0, 2, 1}; Coherence;", "parts.geo", "utf-16")
    script = """// Not a SystemCall
        Include "parts.geo"; Transfinite Curve{:} = 2;
        Physical Surface("Exit") = {1}; Physical Surface(5) = {1};"""
    domain = load_domain(write(script), mesh_size=0.1)
    assert domain.measure == pytest.approx(3)
    assert domain.mesh_size == pytest.approx(0.1, rel=0.1)
    assert areas(domain) == pytest.approx({"Exit": 1, "5": 1})


@pytest.mark.parametrize(
    "statement",
    [
        'SystemCall "touch MARK";',
        'NonBlockingSystemCall/**/"touch MARK";',
        'Printf("//)", (1)) >> "MARK";',
        'Mesh 2; Save "MARK";',
        'CreateDir "MARK";',
        'S2N["System"] "touch MARK";',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch MARK";',
        "If (0) a = \"EndIf System 'touch MARK'; \"; EndIf",
        'Macro M System "touch MARK"; Return Call M;',
        'a = 1.e5System "touch MARK";',
        'Warning["a"] > "MARK";',
        'Merge StrCat("other", ".geo");',
        'Include "inner.geo";',
    ],
)
@pytest.mark.parametrize("opener", ["Include", "Merge"])
def test_scripts_cannot_run_commands_or_write(write, tmp_path, statement, opener):
    write("\n" + statement.replace("MARK", str(tmp_path / "mark")), "inner.geo")
    with pytest.raises(InputError, match=r"Line 2 of inner\.geo"):
        load_domain(write(SQUARE + f'{opener} "inner.geo";'))
    assert not (tmp_path / "mark").exists()


def test_a_script_named_as_a_shape_is_not_run(write, tmp_path):
    write(f'SystemCall "touch {tmp_path / "mark"}";\n', "part.stl")
    with pytest.raises(InputError):
        load_domain(write('Merge "part.stl";'))
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize(
    "loop",
    [
        "For i In {1:1e15}\nEndFor",
        "For i In {1:2}\ni = 0;\nEndFor",
        "Macro M\nCall M;\nReturn\nCall M;",
    ],
)
def test_an_endless_script_is_refused(write, monkeypatch, loop):
    monkeypatch.setattr(gmsh_reader, "_MOST_TURNS", 1000)
    with pytest.raises(InputError, match="ran over 1,000 times"):
        load_domain(write(SQUARE + loop))


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"memory_bytes": lambda: 1e6}, "memory"), ({"_SECONDS": 0, "_SECONDS_PER_MB": 0}, "never")],
)
def test_gmsh_is_stopped_past_its_memory_or_time(write, monkeypatch, limits, cause):
    for name, value in limits.items():
        monkeypatch.setattr(gmsh_process, name, value)
    with pytest.raises(InputError, match=f"Gmsh was stopped.*{cause}"):
        load_domain(write(SQUARE + "Extrude{0,0,1}{Surface{1}; Layers{1e5};}"))


def test_the_limits_let_loops_and_a_very_fine_spot_pass(write):
    script = """Macro Widen
          width += i;
        Return
        width = 0;
        For i In {1:4}
          If (i != 2)
            Call Widen;
          EndIf
        EndFor
        Rectangle(1) = {0, 0, 0, width, 1};"""
    domain = load_domain(write(OCC + script + FIELD.format("1e-7 + Sqrt(x^2 + y^2)/2")))
    assert domain.measure == pytest.approx(8)
    assert mesh_data_of(domain).cell_measures().min() < 1e-12


def test_option_files_and_program_settings_have_no_effect(write, tmp_path):
    mark = tmp_path / "mark"
    for name, text in {
        "a.msh": TWO_GROUPS,
        "a.geo": SQUARE + f'General.LogFileName="{mark}";',
    }.items():
        write(f'SystemCall "touch {mark}";\n', name + ".opt")
        assert load_domain(write(text, name)).dim == 2
    with pytest.raises(InputError, match="known formats"):
        load_domain(write(f'SystemCall "touch {mark}";\n', "b.msh"))
    assert not mark.exists()


@pytest.mark.parametrize(
    ("name", "text", "size", "message"),
    [
        ("a.geo", SQUARE + "Line(9) = {1 2};", None, r"a\.geo.*line 3"),
        ("a.geo", "size = 1;", None, "no curve"),
        ("a.geo", STRIP, 1e-7, "mesh.*memory"),
        ("a.geo", STRIP + "MeshSize{:} = 1e-7; Mesh 2;", None, "mesh.*memory"),
        ("a.geo", SQUARE + FIELD.format("1e-6"), None, r"2\.3e\+12 cells"),
        ("a.geo", SQUARE + "Transfinite Curve{:} = 20001;", None, r"9\.2e\+08 cells"),
        ("a.geo", BOW_TIE, None, "crosses itself"),
        ("a.msh", "", None, "empty"),
        ("a.msh", TWO_GROUPS[:-30], None, "cut short"),
        ("a.msh", TWO_GROUPS.replace("20 5 30", "20 6 30"), None, r"a\.msh"),
    ],
)
def test_bad_files_name_their_cause(write, name, text, size, message):
    with pytest.raises(InputError, match=message):
        load_domain(write(text, name), mesh_size=size)


@pytest.mark.parametrize(
    ("extra", "message"),
    [("Rectangle(2) = {1, 0, 0, 1, 1};", "not joined"), ("Circle(9) = {5, 5, 0, 1};", "stray")],
)
def test_loose_parts_are_reported(write, extra, message):
    with pytest.warns(FemturingWarning, match=message):
        load_domain(write(SQUARE + extra), mesh_size=0.5)


def test_format_2_groups_belong_to_elements(write):
    text = TWO_GROUPS.replace("0\n", "0\r").replace("s\n", "s\r\n")
    with pytest.warns(FemturingWarning, match="mesh size is ignored"):
        domain = load_domain(write(text, "a.txt", "utf-8-sig"), mesh_size=0.1)
    assert areas(domain) == {"forêt": 1, "8": 0.5}


def test_binary_format_2_groups_belong_to_elements(write, tmp_path):
    meshio.write(tmp_path / "b.msh", meshio.read(write(TWO_GROUPS, "a.msh"), "gmsh"), "gmsh22")
    assert areas(load_domain(tmp_path / "b.msh")) == {"forêt": 1, "8": 0.5}


def test_all_four_mesh_formats_agree(write, tmp_path):
    script = OCC + 'Disk(1)={0,0,0,1}; Physical Surface("a")={1}; Physical Curve("rim")={1};'
    program = """if True:
        import gmsh, sys
        gmsh.initialize(); gmsh.open(sys.argv[1])
        gmsh.model.mesh.generate(2); gmsh.model.mesh.setOrder(3)
        for version in (2.2, 4.1):
            for binary in (0, 1):
                gmsh.option.setNumber("Mesh.MshFileVersion", version)
                gmsh.option.setNumber("Mesh.Binary", binary)
                gmsh.write(f"{version}-{binary}.msh")"""
    subprocess.run([sys.executable, "-c", program, write(script + "\n")], cwd=tmp_path, check=True)
    domains = [load_domain(file) for file in tmp_path.glob("*.msh")]
    assert [areas(domain)["a"] for domain in domains] == pytest.approx([math.pi] * 4, rel=1e-4)
    (edges,) = {len(domain.boundary("rim")) for domain in domains}
    assert edges == 2 * domains[0].vertices - domains[0].cells - 2


def test_missing_libraries_get_the_apt_command(write, tmp_path, monkeypatch):
    write('raise OSError("libGLU.so.1: cannot open shared object file")', "gmsh.py")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    gmsh_process.stop_worker()
    with pytest.raises(ComputationError, match="apt-get install -y libglu1-mesa"):
        load_domain(write(SQUARE))
