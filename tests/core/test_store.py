"""The store, with a kind of result that is declared here and nowhere else."""

import json
import math
import subprocess
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pytest

from femturing.core import files
from femturing.core.errors import ComputationError, InputError
from femturing.core.store import DamagedError, Folder, Kind, holds, plain, reading


class Site(TypedDict):
    area: float | None


@dataclass(frozen=True)
class Census:
    year: int
    sites: list[Site]
    counts: dict[str, int]
    settings: dict[str, Any] = field(default_factory=dict)


def check_year(census):
    if census.year < 1900:
        raise InputError(f"nobody counted in {census.year}.")


CENSUS = Kind("census", 1, Census, files=("map.png", "visits/###.csv"), check=check_year)
HARES = Census(1935, [{"area": 2.5}], {"hare": 7})


@pytest.fixture
def folder(tmp_path):
    folder = Folder(CENSUS, tmp_path / "hares")
    with folder.claim() as earlier:
        assert earlier is None
        folder.commit(HARES)
    return folder


def names_in(path):
    return {str(each.relative_to(path)) for each in path.rglob("*")}


def test_a_result_is_read_back_and_says_what_it_is(folder):
    assert folder.read() == HARES and names_in(folder.path) == {"census.json"}
    assert folder.manifest.read_text().startswith(
        '{\n  "kind": "femturing census",\n  "format": 1,'
    )
    assert holds(folder.path, "census") and not holds(folder.path, "run")


def test_it_works_with_a_communicator(tmp_path):
    import femturing.core.backend  # noqa: F401

    from mpi4py import MPI

    folder = Folder(CENSUS, tmp_path, MPI.COMM_WORLD)
    with folder.claim():
        folder.commit(HARES, durable=True)
    assert folder.read() == folder.alone.read() == HARES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_editor_may_save_the_manifest(folder, encoding):
    entries = json.loads(folder.manifest.read_text()) | {"counts": {"lièvre": 7}, "later": 1}
    del entries["settings"]
    text = json.dumps(entries, sort_keys=True, indent=8, ensure_ascii=False)
    folder.manifest.write_text(text, encoding=encoding, newline="\r\n")
    assert folder.read() == replace(HARES, counts={"lièvre": 7})
    assert not folder.check(overwrite=True)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1935", "true", "'year' cannot be true"),
        ("2.5", '"wide"', "'area' cannot be \"wide\""),
        ('"sites": [', '"sites": [3,', "'sites' cannot hold 3"),
        (": 7", ": 7.5", "'counts' has a wrong value"),
        ('"area"', '"size"', "an entry is missing: 'area'"),
        ('"sites"', '"year"', '"year" comes twice'),
        ("2.5", "NaN", "it holds NaN"),
        ("]", "", "it is cut off or is not JSON, at line"),
        ("1935", "1066", r"nobody counted in 1066\.$"),
        ('"format": 1', '"format": 0', "there is no format 0"),
    ],
)
def test_damage_is_named_and_can_be_overwritten(folder, old, new, cause):
    folder.manifest.write_text(folder.manifest.read_text().replace(old, new))
    with pytest.raises(DamagedError, match=rf"census\.json is damaged: {cause}"):
        folder.read()
    assert not folder.check(overwrite=True)


def test_what_is_not_a_result_of_this_release_is_named(folder, tmp_path):
    replace(CENSUS, format=2).write(folder.manifest, HARES)
    for path, cause in [
        (folder.path, "newer format 2"),
        (folder.manifest, "is a file"),
        (tmp_path, "has no census.json"),
        (tmp_path / "lynx", "no census folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            Folder(CENSUS, path).read()
    with pytest.raises(InputError, match="lynx is missing"), reading(tmp_path / "lynx"):
        (tmp_path / "lynx").read_bytes()


def test_numbers_that_are_not_finite(folder):
    settings = plain({"until": math.inf}, keep_infinite=True)
    census = replace(HARES, sites=[{"area": np.float64("nan")}], settings=settings)
    folder.commit(census)
    assert folder.read() == replace(HARES, sites=[{"area": None}], settings={"until": math.inf})
    lenient = Folder(replace(CENSUS, allow_nan=True, indent=None), folder.path)
    lenient.commit(census)
    assert '[{"area": NaN}]' in folder.manifest.read_text()
    assert math.isnan(lenient.read().sites[0]["area"])


def test_values_in_the_types_of_json():
    given = {1: (np.arange(2), np.float32(0.5), -math.inf), "map": Path("a/b"), "rule": len}
    assert plain(given) == {
        "1": [[0, 1], 0.5, None],
        "map": "a/b",
        "rule": "<Python object len: not stored>",
    }


def test_an_earlier_result_is_refused_replaced_or_resumed(folder):
    with pytest.raises(InputError, match="already holds a census"):
        folder.check()
    with folder.claim(resume=True) as earlier:
        assert earlier == HARES
    with folder.claim(overwrite=True, resume=True) as earlier:
        assert earlier is None and folder.read() == HARES


@pytest.mark.parametrize(
    ("policy", "name", "without_overwrite", "with_overwrite"),
    [
        ("refuse", "notes.txt", "has no census.json", "holds no census"),
        ("refuse", "census.json.partial", None, None),
        ("with overwrite", "notes.txt", "not empty", None),
        (
            "with overwrite",
            "visits",
            "has no census.json.*would replace its visits",
            "would replace",
        ),
        ("with overwrite", "census.json", "did not write", "did not write"),
        ("allow", "notes.txt", None, None),
        ("allow", "map.png", "already holds map.png", None),
        ("allow", "atlas.json", "results of `atlas`", "results of `atlas`"),
    ],
)
def test_the_policies_for_foreign_files(tmp_path, policy, name, without_overwrite, with_overwrite):
    (tmp_path / name).write_text("{}")
    folder = Folder(replace(CENSUS, foreign_files=policy, excludes=("atlas",)), tmp_path)
    for overwrite, cause in ((False, without_overwrite), (True, with_overwrite)):
        if cause is None:
            assert not folder.check(overwrite)
        else:
            with pytest.raises(InputError, match=cause):
                folder.check(overwrite)
    assert names_in(tmp_path) == {name}


def test_clearing_leaves_other_files(folder):
    (folder.path / "visits").mkdir()
    foreign = {"notes.txt", "visits/01.csv"}
    for name in (*foreign, "map.png", "visits/001.csv", "visits/1002.csv.partial"):
        (folder.path / name).touch()
    folder.clear(keep_manifest=True)
    assert names_in(folder.path) == {*foreign, "visits", "census.json"}
    (folder.path / "visits/01.csv").unlink()
    folder.clear()
    assert names_in(folder.path) == {"notes.txt"}


def test_clearing_does_not_empty_a_folder_that_is_named_like_a_file(folder):
    notes = folder.path / "visits/001.csv/notes.txt"
    notes.parent.mkdir(parents=True)
    notes.touch()
    with pytest.raises(ComputationError, match="Cannot write"):
        folder.clear()
    assert notes.exists() and folder.read() == HARES


def test_one_writer_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LOCK_PATIENCE", 0)
    folder = Folder(replace(CENSUS, activity="count"), tmp_path / "new/hares")
    with (
        folder.claim(),
        pytest.raises(InputError, match="Another count is running"),
        folder.claim(),
    ):
        pass
    assert not names_in(tmp_path)


def test_importing_the_store_loads_nothing_heavy():
    code = "import sys, femturing.core.store; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"dolfinx", "sympy", "mpi4py", "numpy"} & set(loaded)
