import csv
import io
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import femturing as ft
from femturing.app.papers import sun, wei
from femturing.app.papers.claims import Claim, as_markdown, choose_papers
from femturing.app.papers.folder import as_csv
from femturing.app.papers.squares import Case, Square, pattern_series
from femturing.app.papers.study import Study

DECAY = ft.Model(["u"], {"k": 1}, {"u": "-k*u"}, diffusion={"u": 1}, initial={"u": "1"})


def test_a_stored_run_is_reused_only_if_whole_and_identical(tmp_path):
    said = []
    study = Study(tmp_path, progress=said.append)

    def mean(model=DECAY, until=1):
        run = study.run("a", model, "interval:1", mesh_size=0.5, until=until, snapshots=1)
        return run.species["u"].mean

    assert mean() == mean() == pytest.approx(math.exp(-1), rel=0.01)
    assert mean(DECAY.with_parameters(k=2)) == pytest.approx(math.exp(-2), rel=0.01)
    assert mean(DECAY.with_parameters(k=2), until=0.5) == pytest.approx(math.exp(-1), rel=0.01)
    (tmp_path / "runs/a/mesh.h5").write_bytes(b"cut off")
    mean(DECAY.with_parameters(k=2), until=0.5)
    assert ["already stored" in line for line in said] == [False, True, False, False, False]


def test_a_pattern_that_differs_is_run_again_on_a_finer_mesh(tmp_path):
    study = Study(tmp_path)
    cases = [Case({"k": 1}, 1, "", "spots", ("hot-spots",))]
    squares = Square(2, 1), Square(1, 1), Square(2, 0.5)
    pattern_series(study, "all", "", DECAY, cases, squares, snapshots=1)
    (row,) = study.claims
    assert row.verdict == "differs" and "mesh size 0.5: uniform" in row.note
    assert [path.name for path in study.figures if path.exists()] == ["all.png", "all-finer.png"]


def script(study):
    with study.part("first"):
        study.number("close", 1, 1.05, 0.1)
        study.number("far", 1, study.size(3, 2), 0.1)
    with study.part("broken"):
        raise ft.ComputationError("It blew up.")
    study.number("not a number", 1, math.nan, 0.1)
    study.skip("costly")


def test_a_failure_loses_no_other_row_and_papers_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(wei, "reproduce", script)
    monkeypatch.setattr(sun, "reproduce", lambda study: 1 / 0)
    result = ft.reproduce("leslie-gower", out=tmp_path, quick=True)
    assert [(row.verdict, row.smaller) for row in result.claims] == [
        ("agrees", False),
        ("differs", True),
        ("failed", False),
        ("differs", False),
        ("skipped", False),
    ]
    assert "run smaller" in str(result) and json.dumps(result.to_dict(), allow_nan=False)
    assert "ZeroDivisionError" in ft.reproduce("Sun", out=tmp_path, quick=True).failed[0].note
    rows = csv.DictReader(io.StringIO((tmp_path / "claims.csv").read_text()))
    assert [row["paper"] for row in rows] == ["wei"] * 5 + ["sun"]
    with pytest.raises(ft.InputError, match="holds a quick reproduction"):
        ft.reproduce("wei", out=tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("reproduction.json", '"format": 1', '"format": 2', "newer format 2"),
        ("reproduction.json", "true", "", r"reproduction\.json is damaged"),
        ("wei/claims.json", '"format": 1', '"format": 2', "newer format 2"),
        ("wei/claims.json", '"agrees"', '"yes"', "'verdict' cannot be .yes.*reproduce wei again"),
        ("wei/claims.json", "]", "", r"claims\.json is damaged: it is cut off"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(tmp_path, monkeypatch, name, old, new, cause):
    monkeypatch.setattr(wei, "reproduce", script)
    ft.reproduce("wei", out=tmp_path, quick=True)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(ft.InputError, match=cause):
        ft.reproduce("wei", out=tmp_path, quick=True)


def test_a_wrapped_interruption_is_not_a_failed_claim(tmp_path):
    with pytest.raises(KeyboardInterrupt), Study(tmp_path).part("long"):
        raise RuntimeError("error code 101") from KeyboardInterrupt()


def test_other_peoples_files_stay(tmp_path):
    (tmp_path / "claims.csv").write_text("mine")
    for out, cause in ((tmp_path, "not empty"), (tmp_path / "claims.csv", "it is a file")):
        with pytest.raises(ft.InputError, match=cause):
            ft.reproduce("wei", out=out)
    assert (tmp_path / "claims.csv").read_text() == "mine"


def test_papers_are_named_by_author_or_model(femturing, tmp_path):
    assert [p.name for p in choose_papers(["weak-allee", "cai", "li"])] == ["cai", "li"]
    assert len(choose_papers("all")) == 5
    done = femturing("reproduce", "wie")
    assert done.returncode == 2 and "Did you mean 'wei'" in done.stderr
    assert not (tmp_path / "runs").exists()


@given(st.text('=+-@|<*\\," \na1'))
def test_text_stays_text_in_the_tables(text):
    claims = [
        Claim(paper="wei", claim=text, published=-1.5, ours=text, verdict="agrees", note=text)
    ]
    (row,) = csv.DictReader(io.StringIO(as_csv(claims)))
    assert row["claim"].removeprefix("'") == " ".join(text.split()) and row["published"] == "-1.5"
    assert not row["claim"].lstrip().startswith(tuple("=+-@"))
    lines = as_markdown(claims).replace("\\\\", "").replace("\\|", "").splitlines()
    assert [line.count("|") for line in lines] == [6, 6, 6]
