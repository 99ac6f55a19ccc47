"""A claim says whether the runs behind it are resolved."""

import csv
import json
import warnings

import pytest

import femturing as ft
from femturing.app.papers import cai, wei
from femturing.app.papers.study import Study

FRONT = ft.Model(
    ["u"],
    reaction={"u": "u*(1 - u)*(u - 0.25)"},
    diffusion={"u": 1},
    initial={"u": "1/(1 + exp((x - 20)/sqrt(2)))"},
)


def script(study):
    coarse, fine = (
        study.run(f"h{h}", FRONT, "interval:60", mesh_size=h, until=50, snapshots=1)
        for h in (2, 0.25)
    )
    study.statement("coarse", "a front", "a front", True, "A remark.", [coarse])
    study.number("fine", 1, 2, 0.1, runs=[fine])
    study.finding("both", 1, runs=[coarse, fine])
    study.finding("theory", 1)


def test_the_rows_say_it_in_place_of_warnings(tmp_path, monkeypatch):
    monkeypatch.setattr(wei, "reproduce", script)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ft.FemturingWarning)
        result = ft.reproduce("wei", out=tmp_path)
    rows = json.loads(json.dumps(result.to_dict()))["claims"]
    assert [(row["verdict"], row["resolved"]) for row in rows] == [
        ("agrees", False),
        ("differs", True),
        ("unpublished", False),
        ("unpublished", None),
    ]
    advice = ft.load_run(tmp_path / "wei/runs/h2").resolution.advice
    assert [row["advice"] for row in rows] == [advice, None, advice, None]
    assert rows[0]["note"] == f"A remark. The run at mesh size 2 is not resolved. Try {advice}."
    assert "; 2 not resolved" in str(result)
    assert "agrees (not resolved)" in (tmp_path / "claims.md").read_text()
    stored = csv.DictReader((tmp_path / "claims.csv").read_text().splitlines())
    assert [row["resolved"].lower() for row in stored] == ["false", "true", "false", ""]

    said = []
    assert ft.reproduce("wei", out=tmp_path, progress=said.append).claims == result.claims
    assert sum("already stored" in line for line in said) == 2


def test_rows_that_were_stored_without_a_resolution_still_open(tmp_path, monkeypatch):
    for paper in (wei, cai):
        monkeypatch.setattr(paper, "reproduce", lambda study: study.finding("theory", 1))
    ft.reproduce("wei", out=tmp_path)
    stored = json.loads((file := tmp_path / "wei/claims.json").read_text())
    del stored["claims"][0]["resolved"], stored["claims"][0]["advice"]
    file.write_text(json.dumps(stored))
    ft.reproduce("cai", out=tmp_path)
    rows = csv.DictReader((tmp_path / "claims.csv").read_text().splitlines())
    assert [row["paper"] for row in rows] == ["wei", "cai"]


@pytest.mark.parametrize(("size", "resolved"), [(0.25, False), (0.02, True)])
def test_a_steady_pattern_keeps_its_verdict_on_a_coarse_mesh(tmp_path, monkeypatch, size, resolved):
    study = Study(tmp_path, quick=True)
    run = study.run
    monkeypatch.setattr(study, "run", lambda *a, **given: run(*a, **given | {"mesh_size": size}))
    monkeypatch.setattr(study, "series", lambda *_: None)
    cai.index_claims(study)
    (row,) = (row for row in study.claims if row.verdict != "skipped")
    assert (row.verdict, row.resolved) == ("agrees", resolved)
