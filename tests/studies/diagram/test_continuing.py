import csv
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from pytest import approx

import femturing as ft
from femturing.app.cli.commands import continue_
from femturing.app.cli.commands.run import simulate_command
from femturing.solvers.continuation.explorer import Explorer

BRUSSELATOR = """
species = ["u", "v"]
[parameters]
a = 2
b = 3
unused = 1
[reaction]
u = "a - (b + 1)*u + u^2*v"
v = "b*u - u^2*v"
[diffusion]
u = 1
v = 8
"""
CELLS, LENGTH = 24, 3.6
MESH = {"domain": f"interval:{LENGTH}", "mesh_size": LENGTH / CELLS, "step": 0.15}
K2 = (2 * CELLS / LENGTH * np.sin(np.pi / 2 / CELLS)) ** 2  # of the lumped first mode


def onset(k2):
    return 1 + k2 + 4 / 8 + 4 / (8 * k2)


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ft.Diagram, "plot", lambda *_: None)
        patch.setattr(ft.Run, "plot", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "brusselator.toml"
    path.write_text(BRUSSELATOR)
    return path


@pytest.fixture(scope="module")
def steps(file):
    return lambda **options: ft.continue_branches(file, "b", (2.6, 3.2), **MESH | options)


@pytest.fixture(scope="module")
def diagram(steps, tmp_path_factory):
    return steps(out=tmp_path_factory.mktemp("diagram")).finish()


def values(fields):
    return np.array([field.x.array for field in fields.values()])


def assert_same(one, other):
    assert [(p.branch, p.kind, p.unstable) for p in one.points] == [
        (p.branch, p.kind, p.unstable) for p in other.points
    ]
    assert [p.value for p in one.points] == approx([p.value for p in other.points], rel=1e-6)
    assert [b.endings for b in one.branches] == [b.endings for b in other.branches]


def test_branch_0_spans_the_range_and_meets_the_onset(diagram):
    uniform, patterned = diagram.branches
    values = [point.value for point in uniform.points]
    assert values == sorted(values) and (values[0], values[-1]) == (2.6, 3.2)
    assert [p.species["v"].mean for p in uniform.points] == approx(np.array(values) / 2)
    assert patterned.origin == diagram.special[0]
    assert patterned.origin.value == approx(onset(K2), rel=1e-8)


def test_the_folder_gives_the_diagram_back(diagram):
    loaded = ft.load_diagram(diagram.folder)
    assert loaded.to_dict() == diagram.to_dict() and loaded.model == diagram.model
    assert str(loaded) == str(diagram)
    last = diagram.points[-1]
    assert loaded.fields(last)["u"].x.array.max() == last.species["u"].max
    with (diagram.folder / "points.csv").open() as table:
        rows = [(int(row["number"]), float(row["u_std"])) for row in csv.DictReader(table)]
    assert rows == [(p.number, p.species["u"].std) for b in diagram.branches for p in b.points]


def test_a_broken_loop_loses_no_point(steps, diagram):
    going, seen = steps(), []
    for stop in (diagram.special[0].number, diagram.branches[1].points[2].number, None):
        for point in going:
            seen.append(point)
            if point.number == stop:
                break
        assert going.diagram.status == ("interrupted" if stop else "finished")
    assert tuple(seen) == going.diagram.points
    assert_same(going.diagram, diagram)


def test_it_goes_on_after_a_failure_and_with_more_branches(steps, diagram, tmp_path, monkeypatch):
    monkeypatch.setattr("femturing.core.files.LOCK_PATIENCE", 0)
    assert len(steps(switch=0, out=tmp_path).finish().branches) == 1
    explore = Explorer.explore

    def failing(*arguments):
        yield from islice(explore(*arguments), 3)
        raise ft.ComputationError("Out of luck.")

    with monkeypatch.context() as patch, pytest.raises(ft.ComputationError, match="so far"):
        patch.setattr(Explorer, "explore", failing)
        steps(out=tmp_path).finish()
    kept = ft.load_diagram(tmp_path)
    assert (kept.status, kept.message, len(kept.branches)) == ("failed", "Out of luck.", 2)
    going = steps(out=tmp_path)
    assert next(going).number == len(kept.points)
    with pytest.raises(ft.InputError, match="Another continuation"):
        steps(out=tmp_path).finish()
    assert_same(going.finish(), diagram)


def test_two_ranks_go_on_from_a_killed_process(file, diagram, on_ranks, tmp_path):
    call = f"ft.continue_branches({str(file)!r}, 'b', (2.6, 3.2), out='out', **{MESH})"
    stop = diagram.branches[1].points[2].number
    script = f"import os, femturing as ft\nfor p in {call}:\n  if p.number == {stop}: "
    killed = subprocess.run(
        [sys.executable, "-c", script + "os.kill(os.getpid(), 9)"],
        cwd=tmp_path,
        env=dict(os.environ),
        timeout=200,
    )
    assert killed.returncode == -signal.SIGKILL
    assert ft.load_diagram(tmp_path / "out").status == "unfinished"
    script = f"""
        import femturing as ft
        ft.Diagram.plot = print
        new = list(steps := {call})
        steps.diagram.save("copy")
        print(len(new))
    """
    assert on_ranks(2, script) == len(diagram.points) - stop - 1
    both = ft.load_diagram(tmp_path / "copy")
    assert both.points == ft.load_diagram(tmp_path / "out").points
    assert_same(both, diagram)
    last = len(diagram.points) - 1
    assert values(both.fields(last)) == approx(values(diagram.fields(last)), rel=1e-6)


def test_a_stable_point_stays_put_and_its_run_gives_the_branch_back(diagram):
    point = diagram.branches[1].points[-3]
    assert point.stable
    run = diagram.simulate(point, until=20, snapshots=1)
    assert run.model.parameters["b"] == point.value
    assert values(run.fields) == approx(values(diagram.fields(point)), rel=1e-5)
    (branch,) = ft.continue_branches(run, "b", (2.6, 3.2), switch=0).finish().branches
    assert branch.points[0].value < point.value < branch.points[-1].value == 3.2
    assert branch.points[-1].species["u"].std == approx(diagram.points[-1].species["u"].std)
    with pytest.raises(ft.InputError, match="must hold the start"):
        ft.continue_branches(run, "b", (1, 2))
    with pytest.raises(ft.InputError, match="leave out the domain"):
        ft.continue_branches(run, "b", (2.6, 3.2), "disk:1")


def test_scale_finds_the_edges_of_the_band(file):
    found = ft.continue_branches(file, "scale", (0.6, 1.4), switch=0, **MESH).finish()
    edges = np.sort(np.roots([1, -1.5, 0.5]))[::-1]  # where onset(k2) = 3
    assert [p.value for p in found.special] == approx(np.sqrt(K2 / edges), rel=1e-8)


def test_a_scaled_state_is_that_of_the_larger_domain():
    model = ft.Model(["u"], reaction={"u": "1 - u"}, diffusion={"u": 1})
    options = {"mesh_size": 0.01, "robin": {"u": (3, 0.5)}, "switch": 0, "step": 0.3}
    found = ft.continue_branches(model, "scale", (1, 2), "interval:1", **options).finish()
    centre = 1 - 1.5 / (np.sinh(1) + 3 * np.cosh(1))
    assert found.points[-1].species["u"].max == approx(centre, rel=1e-4)


def test_it_starts_where_the_equilibrium_exists():
    model = ft.Model(["u"], {"r": 1}, {"u": "u*(r - u)"}, diffusion={"u": 1})
    found = ft.continue_branches(model, "r", (-1, 2), switch=0, **MESH).finish()
    living = [point for point in found.branches[0].points if point.value > 0.01]
    assert living[-1].value == 2
    assert [p.species["u"].mean for p in living] == approx([p.value for p in living])


def test_a_habitat_is_stored_with_the_diagram(tmp_path):
    model = ft.Model(["u"], {"r": 1, "k": 1}, {"u": "r*k - u"}, diffusion={"u": 1})
    model = model.with_parameters(k=lambda x: 2 + np.cos(np.pi * x[0]))
    options = {"mesh_size": 0.02, "switch": 0, "step": 0.3, "out": tmp_path}
    ft.continue_branches(model, "r", (1, 2), "interval:1", **options).finish()
    loaded = ft.load_diagram(tmp_path)
    peak = approx(2 * (2 + 1 / (1 + np.pi**2)), rel=1e-4)
    assert loaded.points[-1].species["u"].max == peak
    assert loaded.simulate(loaded.points[-1], until=5).species["u"].max == peak
    again = ft.continue_branches(model, "r", (1, 2), "interval:1", **options)
    assert again.diagram.points == loaded.points
    other = model.with_parameters(k=lambda x: 2 - np.cos(np.pi * x[0]))
    with pytest.raises(ft.InputError, match="differs in its model"):
        ft.continue_branches(other, "r", (1, 2), "interval:1", **options)
    (tmp_path / "fields.npz").unlink()
    with pytest.raises(ft.InputError, match=r"fields\.npz"):
        ft.load_diagram(tmp_path)


def test_the_commands(file, diagram, tmp_path):
    def answer(command, *words):
        return command.main([str(word) for word in words], standalone_mode=False).data

    out = shutil.copytree(diagram.folder, tmp_path / "out")
    mesh = ["--domain", MESH["domain"], "--mesh-size", MESH["mesh_size"]]
    found = answer(continue_.command, file, "--vary", "b", "--range", 2.6, 3.2, *mesh, "--out", out)
    assert found["points"] == [point.to_dict() for point in diagram.special]
    last = diagram.points[-1]
    start = [file, "--initial-from", out, "--point", last.number, "--until", 1, "--snapshots", 1]
    stayed = answer(simulate_command, *start, "--out", tmp_path / "stayed")
    assert stayed["species"]["u"]["std"] == approx(last.species["u"].std)
    moved = answer(simulate_command, *start, "--set", "b=2", "--out", tmp_path / "moved")
    assert moved["model"]["parameters"]["b"] == 2


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"vary": "bb"}, "Did you mean 'b'"),
        ({"vary": "unused"}, "no effect"),
        ({"range": (3, 3)}, "two different"),
        ({"vary": "scale", "range": (0, 1)}, "must be positive"),
        ({"switch": -1}, "whole number"),
        ({"step": 0}, "The step"),
        ({"near": {"w": 1}}, "Unknown species"),
        ({"flux": {"u": "sin(t)"}}, "vary in time"),
        ({"range": (2.6, 3.3)}, "differs in its range"),
        ({"mesh_size": 0.1}, "differs in its mesh"),
        ({"degree": 2}, "differs in its degree"),
        ({"vary": "a"}, "differs in its parameter"),
        ({"periodic": "x"}, "differs in its boundaries"),
        ({"flux": {"u": 1}}, "differs in its boundaries"),
        ({"near": {"u": 2}}, "differs in its start"),
    ],
)
def test_bad_input_leaves_the_folder_alone(file, diagram, changes, complaint):
    before = (diagram.folder / "diagram.json").read_text()
    given = {"vary": "b", "range": (2.6, 3.2), "out": diagram.folder, **MESH} | changes
    with pytest.raises(ft.InputError, match=complaint):
        ft.continue_branches(file, **given)
    assert (diagram.folder / "diagram.json").read_text() == before


def test_overwriting_spares_other_files(steps, diagram, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ft.InputError, match="not empty"):
        steps(out=tmp_path)
    shutil.copytree(diagram.folder, tmp_path, dirs_exist_ok=True)
    new = steps(out=tmp_path, overwrite=True, switch=0, mesh_size=0.3).finish()
    assert len(list((tmp_path / "snapshots").iterdir())) == len(new.points)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_wrong_points_are_named(diagram, file):
    with pytest.raises(ft.InputError, match="no point -1"):
        diagram.fields(-1)
    with pytest.raises(ft.InputError, match="--point"):
        ft.simulate(file, initial=diagram.folder)


def test_a_point_whose_search_gave_up_is_not_called_stable(diagram):
    assert diagram.points[0].stable and not replace(diagram.points[0], complete=False).stable
