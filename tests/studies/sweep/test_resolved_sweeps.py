"""Whether a sweep's cases are resolved, and the mesh that is chosen for one."""

import csv
import re
import warnings

import pytest
from pytest import approx

import femturing as ft

# The steady state is exp(-x √s), with the mean 1/√s.
LAYER = """
species = ["u"]
parameters = { s = 1 }
reaction = { u = "-s*u" }
diffusion = { u = 1 }
initial = { u = 1 }
"""
OPTIONS = {"domains": "interval:10", "dirichlet": {"left:u": 1}, "until": "steady"}


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.setattr(ft.Sweep, "plot", lambda *_: None)
    (tmp_path / "layer.toml").write_text(LAYER)
    return ft.load_model(tmp_path / "layer.toml")


def test_unresolved_cases_are_marked_and_warned_of_once(model, tmp_path):
    vary = {"s": [1, 50, 100]}
    with pytest.warns(ft.FemturingWarning) as caught:
        found = ft.sweep(model, vary, mesh_size=0.1, out=tmp_path / "a", **OPTIONS)
    (message,) = (str(each.message) for each in caught)
    assert message.startswith("2 of the 3 cases are not resolved") and message in str(found)
    assert [case.status for case in found.cases] == ["steady", "finished", "finished"]
    assert found.to_dict()["cases"][1]["resolution"]["resolved"] is False
    with (tmp_path / "a" / "cases.csv").open() as file:
        assert [row["resolved"] for row in csv.DictReader(file)] == ["True", "False", "False"]
    degree, size = re.search(r"--degree (\d) --mesh-size (\S+)\.", message).groups()
    with warnings.catch_warnings(action="error"):
        ft.sweep(
            model, vary, degree=int(degree), mesh_size=float(size), out=tmp_path / "b", **OPTIONS
        )


def test_an_open_mesh_resolves_the_finest_case_and_is_kept(model, tmp_path, monkeypatch):
    first = ft.sweep(model, {"s": [1, 400]}, out=tmp_path / "a", **OPTIONS)
    assert first.resolution.resolved
    assert first.cases[1].species["u"]["mean"] == approx(1 / 20 / 10, rel=0.02)
    (tmp_path / "a" / "cases" / "00001.json").unlink()
    monkeypatch.delattr("femturing.studies.sweep.plan.pilot")
    again = ft.sweep(model, {"s": [1, 400]}, out=tmp_path / "a", **OPTIONS)
    assert again.cases[0] == first.cases[0] and again.cases[1].species == first.cases[1].species


def test_a_start_from_a_run_keeps_its_degree(model, tmp_path):
    run = ft.simulate(model, "interval:3", degree=4, mesh_size=1, initial={"u": "x^3"}, until=0)
    own = ft.sweep(model, initial=run, until=0, out=tmp_path / "a")
    assert own.settings["degree"] == 4
    place = {"domains": "interval:3", "degree": 3, "mesh_size": 0.7}
    other = ft.sweep(model, initial=run, until=0, out=tmp_path / "b", **place)
    assert other.cases[0].species["u"]["mean"] == approx(27 / 4, rel=1e-10)


def test_smooth_noise_is_taken_and_what_belongs_to_one_run_is_refused(model, tmp_path):
    for name, value in (("probes", [1.0]), ("accuracy", 0.01)):
        with pytest.raises(ft.InputError, match=f"does not take `{name}`"):
            ft.sweep(model, out=tmp_path / "a", **OPTIONS, **{name: value})
    options = {"until": 0, "noise": 0.1, "noise_length": 1, "mesh_size": 0.1}
    (case,) = ft.sweep(model, domains="interval:10", out=tmp_path / "a", **options).cases
    run = ft.simulate(model, "interval:10", **options)
    assert case.species["u"]["std"] == approx(run.species["u"].std, rel=1e-12)
