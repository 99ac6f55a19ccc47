"""A stored diagram: what other programs read, damage, kills and full disks."""

import errno
import hashlib
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from pytest import approx

import femturing as ft

# The steady state is u = r.
LOGISTIC = {
    "species": ["u"],
    "parameters": {"r": 1},
    "reaction": {"u": "u*(r - u)"},
    "diffusion": {"u": 1},
}


def steps(out, model=LOGISTIC, **options):
    options = {"domain": "interval:1", "mesh_size": 0.25, "switch": 0, "step": 1} | options
    return ft.continue_branches(ft.Model(**model), "r", (1, 2), out=out, **options)


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ft.Diagram, "plot", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return steps(tmp_path_factory.mktemp("whole")).finish()


@pytest.fixture
def folder(whole, tmp_path):
    return shutil.copytree(whole.folder, tmp_path / "copy")


def assert_keeps_and_goes_on(folder, seen, whole):
    if seen:
        kept = ft.load_diagram(folder)
        assert kept.points[: len(seen)] == tuple(seen)
        for point in kept.points:
            assert kept.fields(point)["u"].x.array == approx(point.value)
    ended = steps(folder).finish()
    assert [point.value for point in ended.points] == approx([p.value for p in whole.points])


def test_it_can_be_read_without_femturing(whole):
    stored = json.loads((whole.folder / "diagram.json").read_text())
    page = (Path(__file__).parents[3] / "docs/reference/continuation.md").read_text()
    keys = {*stored, *stored["points"][0], *stored["branches"][0]}
    assert [key for key in keys if f"`{key}`" not in page] == []
    model_file = (whole.folder / "model.toml").read_bytes()
    assert stored["model_sha256"] == hashlib.sha256(model_file).hexdigest()
    with h5py.File(whole.folder / "mesh.h5") as file:
        assert file["skeleton/points"][:, 0] == approx(np.linspace(0, 1, 5))
    for point in stored["points"]:
        with h5py.File(whole.folder / f"snapshots/{point['number']:06d}.h5") as file:
            assert file["u"][()] == approx([point["value"]] * 5)
            assert file["u.tangent"][()] == approx(point["slope"])
            assert file.attrs["run"] == stored["id"]


def test_going_on_depends_on_the_model_and_not_on_its_text(whole, folder, monkeypatch):
    to_toml = ft.Model.to_toml
    monkeypatch.setattr(ft.Model, "to_toml", lambda model: f"# New style\n{to_toml(model)}")
    reworded = LOGISTIC | {"reaction": {"u": "(r-u) * u"}, "description": "Logistic growth."}
    assert steps(folder, reworded).finish().points == whole.points
    loaded = ft.load_diagram(folder)
    assert steps(folder, domain=loaded.domain, mesh_size=None).diagram.points == whole.points
    for change in ({"diffusion": {"u": 2}}, {"parameters": {"r": 1.5}}, {"initial": {"u": 1}}):
        with pytest.raises(ft.InputError, match=r"differs in its model\."):
            steps(folder, LOGISTIC | change)


@pytest.mark.parametrize("name", ["diagram.json", "model.toml", "mesh.h5", "snapshots/000000.h5"])
@pytest.mark.parametrize("share", [None, 0, 0.8], ids=["missing", "empty", "cut"])
def test_a_missing_or_damaged_file_is_named(folder, name, share):
    data = (folder / name).read_bytes()
    (folder / name).unlink()
    if share is not None:
        (folder / name).write_bytes(data[: int(share * len(data))])
    with pytest.raises(ft.InputError, match=name):
        ft.load_diagram(folder).fields(0)
    unvouched = name == "diagram.json" and share is None
    with pytest.raises(ft.InputError, match="would replace its snapshots" if unvouched else name):
        steps(folder).finish()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"format": 2', '"format": 3', "newer format 3"),
        ('"degree": 1', '"degree": "1"', "damaged: 'degree'"),
        ('"range": [1.0, 2.0]', '"range": [1.0]', "damaged: 'range'"),
        ('"value": 2.0', '"value": null', "damaged: 'value'"),
        ('"kind": "regular"', '"kind": "cusp"', "damaged: 'kind'.*cusp"),
        ('"number": 1,', '"number": 7,', "damaged: point 1"),
        ('"origin": null', '"origin": 99', "damaged: branch 0"),
        ('"origin": null', '"origin": 0', "damaged: branch 0"),
        ('"periodic": ""', '"periodic": 1', "damaged: 'periodic'"),
        ('"std"', '"sd"', "damaged.*missing: 'std'"),
    ],
)
def test_a_wrong_entry_is_named_and_overwriting_replaces_it(whole, folder, old, new, complaint):
    manifest = folder / "diagram.json"
    manifest.write_text(manifest.read_text().replace(old, new))
    for read in (ft.load_diagram, steps):
        with pytest.raises(ft.InputError, match=complaint):
            read(folder)
    assert ft.load_diagram(whole.save(folder, overwrite=True)).points == whole.points


def test_another_program_s_file_is_never_replaced(tmp_path):
    (tmp_path / "diagram.json").write_text('{"nodes": []}')
    with pytest.raises(ft.InputError, match="femturing did not write"):
        steps(tmp_path, overwrite=True)


def test_a_kill_between_any_two_writes_loses_no_point(whole, tmp_path, monkeypatch):
    rename, seen, moments = Path.replace, [], []

    def copy_and_rename(partial, path):
        moments.append((shutil.copytree(out, tmp_path / str(len(moments))), list(seen)))
        return rename(partial, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_and_rename)
        for point in steps(out := tmp_path / "out"):
            seen.append(point)
            if len(seen) == 2:
                break
    assert len(moments) > 10
    for left, given in moments:
        assert_keeps_and_goes_on(left, given, whole)


@pytest.mark.parametrize("room", [0, 3, 7, 8, 9])
def test_a_full_disk_loses_no_point(whole, tmp_path, monkeypatch, room):
    rename, seen, written = Path.replace, [], []

    def rename_if_room(partial, path):
        if len(written) == room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written.append(rename(partial, path))

    with monkeypatch.context() as patch, pytest.raises(ft.ComputationError, match="No space left"):
        patch.setattr(Path, "replace", rename_if_room)
        seen.extend(steps(tmp_path))
    assert len(seen) == (room >= 7)
    assert_keeps_and_goes_on(tmp_path, seen, whole)


def test_a_saved_diagram_goes_on_and_no_writer_gets_in_meanwhile(whole, tmp_path, monkeypatch):
    monkeypatch.setattr("femturing.core.files.LOCK_PATIENCE", 0)
    in_memory = steps(None)
    first = next(in_memory)
    begun = in_memory.diagram
    in_memory.finish()
    assert begun.save(tmp_path) == tmp_path
    with pytest.raises(ft.InputError, match="already holds a diagram"):
        whole.save(tmp_path)
    going = steps(tmp_path)
    assert next(going).number == 1
    with pytest.raises(ft.InputError, match="Another continuation"):
        whole.save(tmp_path, overwrite=True)
    with pytest.raises(ft.InputError, match="Another continuation"):
        steps(tmp_path, overwrite=True).finish()
    going.close()
    assert_keeps_and_goes_on(tmp_path, [first], whole)
