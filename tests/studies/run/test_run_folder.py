import json
import math
import shutil
import xml.etree.ElementTree as ElementTree
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from mpi4py import MPI

from femturing.core.errors import ComputationError, InputError
from femturing.domain import domain_from_mesh_data, load_domain, mesh_data_of
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model
from femturing.studies.run import load_run
from femturing.studies.run.folder import claiming
from femturing.studies.run.recorder import Outcome, Recorder
from femturing.studies.run.series import Statistics

MODEL = Model(["u", "β"], {"a": 0.1}, {"u": "a*u", "β": "-β"}, name="<toy>", preset="first")
SETTINGS = {"until": 2.0, "initial": {"u": "x"}, "max_step": math.inf, "seed": np.int64(3)}
OUTCOME = Outcome("finished", "", ["A note."], {"steps": 600}, {"solve": 0.5})


def exact(points, t):
    return np.column_stack([points[:, 0] ** 2 + t, points[:, 1] * t])


def stats(t):
    return {"u": Statistics(t / 3, 0.1, 0, 1), "β": Statistics(-t, math.nan, 0, 1)}


def make_space(shape="rectangle:3x2", degree=2):
    return Space(load_domain(shape, mesh_size=1), degree)


def begin(folder, space, overwrite=False):
    recorder = Recorder(folder, Problem(MODEL, space), SETTINGS, overwrite)
    for step in range(601):
        recorder.row(step / 300, 1 / 300, stats(step / 300))
        if step in (0, 300):
            recorder.snapshot(step / 300, exact(space.points, step / 300))
    return recorder


def record(folder, space=None, overwrite=False):
    space = space or make_space()
    recorder = begin(folder, space, overwrite)
    return recorder.finish(2, exact(space.points, 2), stats(2), OUTCOME)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize("shape", ["interval:3", "disk:2", "sphere:2", "box:2x1x1"])
def test_a_run_reads_back_as_it_was_recorded(tmp_path, shape, in_memory):
    made = record(None if in_memory else tmp_path / "a run", make_space(shape))
    run = load_run(made.save(tmp_path / "a run"))
    assert (run.model, run.settings, run.notes) == (MODEL, SETTINGS, ["A note."])
    assert run.to_dict() == made.to_dict()
    assert list(run.times) == [0, 1, 2]
    assert np.array_equal(run.series["u_mean"], np.arange(601) / 300 / 3)
    assert run._state.flags.c_contiguous
    assert run._state == pytest.approx(exact(run._space.points, 2))
    x, y, _ = run.fields["β"].function_space.tabulate_dof_coordinates().T
    assert run.fields["β"].x.array == pytest.approx(2 * y)
    assert run.snapshot(-2)["u"].x.array == pytest.approx(x**2 + 1)


def test_regions_and_boundaries_keep_any_name(tmp_path):
    regions = {"z/ø": np.array([0, 2]), ".": np.array([], dtype=int)}
    grid = mesh_data_of(load_domain("rectangle:3x2", mesh_size=1))
    grid = replace(grid, regions=regions, boundaries={"shore": grid.cells[:2, :2]})
    record(tmp_path, Space(domain_from_mesh_data(grid), 1))
    found = mesh_data_of(load_run(tmp_path).domain)
    assert {name: list(cells) for name, cells in found.regions.items()} == {"z/ø": [0, 2], ".": []}
    assert np.array_equal(found.boundaries["shore"], grid.cells[:2, :2])


def test_the_index_leads_to_each_snapshot_on_its_points(tmp_path):
    record(tmp_path)

    def data(element):
        item = element.find("DataItem")
        assert item.text.isascii()  # Anything else crashes VTK's reader.
        name, dataset = item.text.split(":")
        with h5py.File(tmp_path / name) as file:
            assert item.get("Dimensions") == " ".join(map(str, file[dataset].shape))
            return file[dataset][()]

    grids = ElementTree.parse(tmp_path / "solution.xdmf").findall("Domain/Grid/Grid")
    assert [float(grid.find("Time").get("Value")) for grid in grids] == [0, 1, 2]
    for t, grid in enumerate(grids):
        points = data(grid.find("Geometry"))
        values = np.column_stack([data(field) for field in grid.findall("Attribute")])
        assert values == pytest.approx(exact(points, t))
        assert data(grid.find("Topology")).max() == len(points) - 1


def test_stored_tetrahedra_have_positive_volumes(tmp_path):
    record(tmp_path, make_space("box:2x1x1"))
    with h5py.File(tmp_path / "mesh.h5") as file:
        corners = file["skeleton/points"][()][file["skeleton/simplices"][()]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(2)


def test_summaries_are_strict_json_and_readable():
    run = record(None)
    summary = json.loads(json.dumps(run.to_dict(), allow_nan=False))
    assert summary["species"]["β"] == {"mean": -2, "std": None, "min": 0, "max": 1}
    assert "finished at t = 2" in str(run)
    assert "600 steps" in str(run)
    with pytest.raises(InputError, match="0 to 2"):
        run.snapshot(3)


def test_a_species_is_drawn_in_the_users_axes():
    line, plane = record(None, make_space("interval:3")), record(None)
    graph, picture = Figure().subplots(2)
    assert line.draw(graph, "u", snapshot=1) is None
    x, u = graph.lines[0].get_data()
    assert (x[0], x[-1], u) == (0, 3, pytest.approx(x**2 + 1))
    assert plane.draw(picture, "β").get_clim() == pytest.approx((0, 4))
    colours = plane.draw(picture, "u", limits=(-1, 1), cmap="magma")
    assert (colours.get_clim(), colours.get_cmap().name) == ((-1, 1), "magma")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"species": "U"}, "Did you mean 'u'"),
        ({"cmap": "magna"}, "Did you mean 'magma'"),
        ({"limits": (1, 0)}, "the lower first"),
        ({"limits": 3}, "two finite numbers"),
        ({"snapshot": 3}, "0 to 2"),
        ({"axes": Figure()}, "not a Figure"),
    ],
)
def test_a_drawing_that_cannot_be_made_is_refused(whole_run, bad, cause):
    with pytest.raises(InputError, match=cause):
        load_run(whole_run).draw(**{"axes": Figure().subplots(), "species": "u"} | bad)


def test_a_killed_run_keeps_its_whole_snapshots(tmp_path):
    begin(tmp_path, make_space())
    (tmp_path / "snapshots/000002.h5.partial").write_bytes(b"half")
    with (tmp_path / "series.csv").open("a") as file:
        file.write("1.9,0.0")
    run = load_run(tmp_path)
    assert (run.status, run.t, run.species["u"].mean) == ("unfinished", 1, 1 / 3)
    assert run._state == pytest.approx(exact(run._space.points, 1))


def test_a_failed_write_leaves_the_earlier_snapshots(tmp_path, monkeypatch):
    space = make_space()
    recorder = begin(tmp_path, space)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(h5py.h5d, "create", full_disk)
    with pytest.raises(ComputationError, match=r"000002\.h5: No space"):
        recorder.snapshot(2, exact(space.points, 2))
    assert list(load_run(tmp_path).times) == [0, 1]
    assert not list(tmp_path.rglob("*.partial"))


def test_results_stay_until_a_new_run_replaces_them(tmp_path):
    old = record(tmp_path)
    (tmp_path / "snapshots/notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already holds a run") as refusal:
        claiming(tmp_path, MPI.COMM_WORLD, False).__enter__()
    assert str(tmp_path) in str(refusal.value)
    space = make_space()
    recorder = Recorder(tmp_path, Problem(MODEL, space), {}, overwrite=True)
    assert contents(tmp_path) == before
    recorder.finish(5, exact(space.points, 5), stats(5), OUTCOME)
    assert {path.name for path in (tmp_path / "snapshots").iterdir()} == {"000000.h5", "notes.txt"}
    assert list(load_run(tmp_path).times) == [5]
    with pytest.raises(InputError, match="another run"):
        old.snapshot(0)


def test_other_files_are_never_replaced(tmp_path):
    (tmp_path / "model.toml").write_text("mine")
    with pytest.raises(InputError, match=r"model\.toml"):
        record(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="not a folder"):
        record(tmp_path / "model.toml" / "out")
    assert contents(tmp_path) == {tmp_path / "model.toml": b"mine"}


def test_a_run_refused_before_it_starts_leaves_nothing(tmp_path):
    Recorder(tmp_path / "a" / "b", Problem(MODEL, make_space()), {})
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def whole_run(tmp_path_factory):
    return record(tmp_path_factory.mktemp("whole")).folder


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 4])


@pytest.mark.parametrize("damage", [cut_short, Path.unlink])
@pytest.mark.parametrize(
    "name", ["run.json", "model.toml", "mesh.h5", "series.csv", "snapshots/000002.h5"]
)
def test_a_damaged_file_is_named(whole_run, tmp_path, name, damage):
    folder = shutil.copytree(whole_run, tmp_path / "copy")
    damage(folder / name)
    with pytest.raises(InputError, match=name):
        load_run(folder)


def test_every_key_of_the_manifest_is_documented(whole_run):
    stored = json.loads((whole_run / "run.json").read_text())
    page = (Path(__file__).parents[3] / "docs/reference/run-folders.md").read_text()
    assert [key for key in (*stored, *stored["results"]) if f"`{key}`" not in page] == []


def test_a_newer_format_and_a_missing_folder_are_refused(whole_run, tmp_path):
    manifest = json.loads((whole_run / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"format": 3}))
    with pytest.raises(InputError, match="newer format 3"):
        load_run(tmp_path)
    with pytest.raises(InputError, match="no run folder"):
        load_run(tmp_path / "absent")


ON_TWO_RANKS = """
import json
import numpy as np
from femturing.core.errors import InputError
from femturing.studies.run import load_run
run = load_run("one")
assert np.allclose(run._state[:, 0], run._space.points[:, 0] ** 2 + 2)
run.save("two")
figure = run.plot("two/pattern.png")
try:
    run.save("two")
except InputError:
    print(json.dumps(run._space.comm.gather(figure is not None)))
"""


def test_runs_pass_between_one_rank_and_two(tmp_path, on_ranks):
    one = record(tmp_path / "one", make_space("disk:3"))
    assert on_ranks(2, ON_TWO_RANKS) == [True, False]
    two = load_run(tmp_path / "two")
    assert np.array_equal(two._space.gather(two._state), one._space.gather(one._state))
    assert (tmp_path / "two/pattern.png").read_bytes().startswith(b"\x89PNG")


def test_a_tilde_that_names_no_user_is_part_of_the_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record(tmp_path / "run", Space(load_domain("interval:1", mesh_size=0.5), 1))
    load_run("run").save("~lake copy")
    assert load_run("~lake copy").folder == tmp_path / "~lake copy"
