import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import pytest

import femturing as ft
from femturing.core import files

SMALL = {"domain": "interval:6", "mesh_size": 0.2, "until": 8, "snapshots": 4}


@pytest.fixture(autouse=True)
def no_pictures_or_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr("femturing.studies.run.running.save_picture", lambda *_: None)


def interrupted(model, folder, after, **options):
    def press(t, _):
        if t > after:
            signal.raise_signal(signal.SIGINT)

    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ft.simulate(model, out=folder, progress=press, **options)
    finally:
        signal.signal(signal.SIGINT, former)


def assert_in_order(run):
    """The series, the manifest, the index and the snapshot files tell one story."""
    t, dt = run.series["t"], run.series["dt"]
    assert len(t) == run.work["steps"] + 1
    assert np.diff(t) == pytest.approx(dt[1:])
    index = ElementTree.parse(run.folder / "solution.xdmf")
    assert [float(each.get("Value")) for each in index.iter("Time")] == list(run.times)
    assert len(list((run.folder / "snapshots").iterdir())) == len(run.times)
    assert ft.load_run(run.folder).to_dict() == run.to_dict()


def assert_same(run, whole, tolerance):
    assert_in_order(run)
    assert list(run.times) == list(whole.times)
    assert run.status == whole.status
    assert abs(run.work["steps"] - whole.work["steps"]) <= 0.1 * whole.work["steps"]
    for index in range(len(run.times)):
        found, expected = (each._space.gather(each._read_state(index)) for each in (run, whole))
        assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 2e-3),
        ({"method": "rkc"}, 2e-3),
        ({"method": "rk"}, 2e-3),
        ({"method": "auto"}, 2e-3),
        ({"step": 0.05}, 1e-5),
        ({"petsc_options": "-ts_type cn"}, 2e-3),
        ({"periodic": "x", "degree": 2}, 2e-3),
        ({"dirichlet": {"u": "2 + sin(t)"}, "flux": {"v": 0.1}}, 2e-3),
    ],
)
def test_an_interrupted_run_ends_as_a_whole_one(brusselator, tmp_path, options, tolerance):
    interrupted(brusselator, tmp_path, 3, **SMALL | options)
    run, whole = ft.resume(tmp_path), ft.simulate(brusselator, **SMALL | options)
    assert_same(run, whole, tolerance)
    assert run.work["newton"] == pytest.approx(whole.work["newton"], rel=0.25)


def test_a_habitat_and_a_start_from_functions_are_kept(brusselator, tmp_path):
    model = brusselator.with_parameters({"b": lambda x: 2 + x[0] / 6})
    options = SMALL | {"initial": {"u": lambda x: 2 + np.cos(x[0])}}
    interrupted(model, tmp_path / "first", 3, **options)
    moved = (tmp_path / "first").rename(tmp_path / "moved é")
    (moved / "model.toml").write_bytes((moved / "model.toml").read_bytes().replace(b"\n", b"\r\n"))
    assert_same(ft.resume(moved), ft.simulate(model, **options), 2e-3)
    assert_in_order(ft.resume(moved, until=8.1))


def test_a_run_to_steady_goes_on_until_it_settles(brusselator, tmp_path):
    options = SMALL | {"until": "steady", "mesh_size": SMALL["mesh_size"] / 3}
    interrupted(brusselator, tmp_path, 5, **options)
    run, whole = ft.resume(tmp_path), ft.simulate(brusselator, **options)
    assert_in_order(run)
    assert (run.status, run.pattern.settled) == ("steady", True)
    assert run._state == pytest.approx(whole._state, abs=0.02)


def test_an_oscillation_is_judged_on_the_whole_run(brusselator, tmp_path):
    model, options = (
        brusselator.with_parameters({"b": 6, "d": 0.2}),
        SMALL | {"until": 40, "tolerance": 1e-3},
    )
    interrupted(model, tmp_path, 39.5, **options)
    found, expected = (
        r.pattern.to_dict() for r in (ft.resume(tmp_path), ft.simulate(model, **options))
    )
    assert (found["class"], found["settled"]) == (expected["class"], expected["settled"])
    assert "oscillat" in found["class"]


def test_an_extension_keeps_the_time_origin_and_the_grid_of_steps(tmp_path):
    model = ft.Model(["u"], {}, {"u": "t"}, diffusion={"u": 1})
    options = {"mesh_size": 0.5, "initial": {"u": "1"}, "step": 0.1, "snapshots": 2}
    first = ft.simulate(model, "interval:1", until=1, method="rkc", out=tmp_path, **options)
    assert ft.resume(tmp_path).to_dict() == first.to_dict()
    with pytest.raises(ft.InputError, match="has reached t = 1"):
        ft.resume(tmp_path, until=0.5)
    run = ft.resume(tmp_path, until=3)
    assert_in_order(run)
    assert list(run.times) == [0, 0.5, 1, 1.5, 3]
    assert run.series["t"] == pytest.approx(np.arange(31) / 10)
    assert run.series["u_mean"] == pytest.approx(1 + run.series["t"] ** 2 / 2)
    assert run.settings["until"] == 3
    assert run.seconds["solve"] > first.seconds["solve"]


def test_any_damage_to_a_checkpoint_is_named_and_changes_nothing(brusselator, tmp_path):
    ft.simulate(brusselator, out=tmp_path / "other", **SMALL | {"until": 0})
    ft.simulate(brusselator, out=tmp_path / "run", **SMALL)
    path = tmp_path / "run/checkpoint"
    sound, manifest = path.read_bytes(), (tmp_path / "run/run.json").read_bytes()
    newer = sound[:-32].replace(b"checkpoint 1", b"checkpoint 2", 1)
    cases = {
        newer + hashlib.sha256(newer).digest(): "newer format 2",
        (tmp_path / "other/checkpoint").read_bytes(): "another run",
    }
    for at in [0, 21, 100, len(sound) - 1, *np.random.default_rng(0).integers(len(sound), size=20)]:
        flipped = sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]
        cases |= dict.fromkeys([sound[:at], flipped], "checkpoint is damaged")
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(ft.InputError, match=message):
            ft.resume(tmp_path / "run", until=9)
    path.unlink()
    with pytest.raises(ft.InputError, match="no checkpoint"):
        ft.resume(tmp_path / "run", until=9)
    assert (tmp_path / "run/run.json").read_bytes() == manifest


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("model.toml", "b = 3", "b = 4", "model.toml is damaged: it is not the model"),
        ("run.json", '"implicit"', '"rkc"', """setting 'method', "implicit"."""),
        ("run.json", '"tolerance"', '"tol"', "setting 'tolerance'"),
        ("run.json", '"finished"', '"done"', "no status 'done'"),
        ("run.json", '"times": [', '"times": [1,', "times should be finite and rise"),
    ],
)
def test_an_edited_folder_is_not_resumed(brusselator, tmp_path, name, old, new, cause):
    ft.simulate(brusselator, out=tmp_path, **SMALL | {"until": 0})
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(ft.InputError, match=cause):
        ft.resume(tmp_path, until=1)


def test_two_runs_cannot_share_a_folder(brusselator, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LOCK_PATIENCE", 0)
    other, refused = ft.simulate(brusselator, **SMALL), []

    def intrude(t, _):
        for attempt in (
            lambda: ft.simulate(brusselator, out=tmp_path, overwrite=True, **SMALL),
            lambda: ft.resume(tmp_path),
            lambda: other.save(tmp_path, overwrite=True),
        ) * (t == 8):
            with pytest.raises(ft.InputError, match="Another simulation") as refusal:
                attempt()
            refused.append(refusal)

    assert_same(ft.simulate(brusselator, out=tmp_path, progress=intrude, **SMALL), other, 0)
    assert len(refused) == 3


@pytest.mark.parametrize(
    "bad",
    [
        {"checkpoint_seconds": -1},
        {"checkpoint_seconds": np.nan},
        {"domain": "no.msh"},
        {"overwrite": "no"},
    ],
)
def test_a_refused_run_leaves_no_folder(brusselator, tmp_path, bad):
    with pytest.raises(ft.InputError):
        ft.simulate(brusselator, out=tmp_path / "a/b", **SMALL | bad)
    assert not list(tmp_path.iterdir())


def test_a_kill_at_any_file_operation_loses_nothing(brusselator, tmp_path, monkeypatch):
    """A copy of the folder at some instant is what a kill at that instant would leave."""
    options = SMALL | {"until": 1, "step": 0.125}
    folder, copies, random = tmp_path / "run", [], np.random.default_rng(1)

    def watched(operation):
        def call(*args, **keywords):
            if (folder / "checkpoint").exists() and random.random() < 0.2:
                copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return operation(*args, **keywords)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "open"):
            patch.setattr(type(folder), name, watched(getattr(type(folder), name)))
        interrupted(brusselator, folder, 0.3, checkpoint_seconds=0, **options)
        ft.resume(folder)
    whole = ft.simulate(brusselator, **options)
    assert len(copies) > 15
    for copy in copies:
        for partial in copy.rglob("*.partial"):
            partial.write_bytes(partial.read_bytes()[:100])
        killed = ft.load_run(copy)
        assert all(killed.snapshot(index) for index in range(len(killed.times)))
        assert_same(ft.resume(copy, checkpoint_seconds=300), whole, 1e-5)


def test_a_kill_before_the_first_timed_checkpoint_resumes_from_the_start(brusselator, tmp_path):
    def copy(t, _):
        if t > 5 and not (tmp_path / "killed").exists():
            shutil.copytree(tmp_path / "run", tmp_path / "killed")

    whole, seen = ft.simulate(brusselator, out=tmp_path / "run", progress=copy, **SMALL), []
    assert list(ft.load_run(tmp_path / "killed").times) == [0, 2, 4]
    assert_same(ft.resume(tmp_path / "killed", progress=lambda t, _: seen.append(t)), whole, 1e-12)
    assert seen == list(whole.series["t"][1:])


def test_a_checkpoint_waits_until_all_it_needs_is_on_the_disk(brusselator, tmp_path, monkeypatch):
    unsynced, at_checkpoints, replace = set(), [], Path.replace

    def synced(handle):
        unsynced.discard(Path(os.readlink(f"/proc/self/fd/{handle}")).name)

    def replacing(partial, path):
        if path.name == "checkpoint":
            at_checkpoints.append(unsynced - {"checkpoint"})
        unsynced.add(path.name)
        return replace(partial, path)

    monkeypatch.setattr(os, "fsync", synced)
    monkeypatch.setattr(Path, "replace", replacing)
    ft.simulate(brusselator, out=tmp_path, **SMALL | {"until": 0.1, "snapshots": 2})
    first, last = at_checkpoints
    assert "mesh.h5" in first and not last
    assert not [name for name in unsynced if name.endswith(".h5")]


@pytest.mark.parametrize("limit", [300, 3000, 6000, 20_000])
def test_a_full_disk_keeps_the_checkpoint(brusselator, tmp_path, limit):
    resource = pytest.importorskip("resource")
    former = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(t, _):
        if t > 3:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, former[1]))

    interrupted(brusselator, tmp_path, 1, **SMALL)
    try:
        with pytest.raises(ft.ComputationError, match="Cannot write"):
            ft.resume(tmp_path, progress=fill)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, former)
    assert list(ft.load_run(tmp_path).times[:2]) == [0, 2]
    assert not list(tmp_path.rglob("*.partial"))
    assert_same(ft.resume(tmp_path), ft.simulate(brusselator, **SMALL), 2e-3)


def test_a_killed_command_resumes_on_two_ranks(brusselator, tmp_path, femturing):
    (tmp_path / "model.toml").write_text(brusselator.to_toml())
    words = "run model.toml --domain interval:6 --mesh-size 0.2 --until 8 --snapshots 4 --out run"
    words += " --step 0.1 --checkpoint-seconds 0"
    command = [sys.executable, "-m", "femturing", *words.split()]
    with subprocess.Popen(command, cwd=tmp_path, env=dict(os.environ)) as process:
        try:
            while not (tmp_path / "run/snapshots/000001.h5").exists():
                assert process.poll() is None
                time.sleep(0.01)
        finally:
            process.kill()
    assert ft.load_run(tmp_path / "run").status == "unfinished"
    done = femturing("resume", "run", "--ranks", 2, "--checkpoint-seconds", 0.1, "--json")
    assert json.loads(done.stdout)["work"]["steps"] == 80
    whole = ft.simulate(brusselator, step=0.1, **SMALL)
    assert_same(ft.load_run(tmp_path / "run"), whole, 1e-4)
    assert_in_order(ft.resume(tmp_path / "run", until=8.1))


def test_files_saved_again_on_a_european_windows_still_resume(brusselator, tmp_path):
    first = ft.simulate(brusselator, out=tmp_path, **SMALL | {"until": 1})
    for name, marks in (("series.csv", {",": ";", ".": ","}), ("model.toml", {})):
        text = (tmp_path / name).read_text().translate(str.maketrans(marks))
        (tmp_path / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert list(ft.load_run(tmp_path).series["v_std"]) == list(first.series["v_std"])
    assert_in_order(ft.resume(tmp_path, until=2))
