import csv
import gc
import json
import math
import runpy
import shutil
import signal
from pathlib import Path

import pytest

import femturing as ft
from femturing.core import files

# From u = 1, u = 1/(1 - r t). It blows up at t = 1/r, and a negative d is ill-posed.
SOURCE = """
species = ["u"]
parameters = { r = -1, d = 1 }
reaction = { u = "r*u^2" }
diffusion = { u = "d" }
initial = { u = 1 }
run = { domain = "interval:2", mesh_size = 0.5, until = 1 }
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "square.toml").write_text(SOURCE)
    return ft.load_model(tmp_path / "square.toml")


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(ft.Sweep, "plot", lambda *_: None)


def test_failed_cases_are_recorded_and_the_rest_are_right(model, tmp_path, undrawn):
    result = ft.sweep(model, {"r": [2, -1], "d": [-1, 1]}, out=tmp_path / "s", tolerance=1e-3)
    ill_posed, blown, _, good = result.cases
    assert result.counts == {"failed": 3, "uniform": 1}
    assert "ill-posed" in ill_posed.message and good.regime == "none"
    assert blown.t == pytest.approx(0.5, abs=0.02) and blown.message
    assert good.species["u"]["mean"] == pytest.approx(0.5, rel=1e-2)
    assert good.picture.is_file() and good.folder is None
    rows = list(csv.DictReader((tmp_path / "s/cases.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["failed"] * 3 + ["finished"]
    assert float(rows[3]["u_mean"]) == good.species["u"]["mean"]
    assert ft.load_sweep(tmp_path / "s").to_dict() == json.loads(json.dumps(result.to_dict()))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vary": {"R": [1]}}, "Did you mean 'r'"),
        ({"vary": {"d": [-1, -2]}}, "No case can start.*ill-posed"),
        ({"dirichlet": {"shore:u": 0}}, "shore"),
        ({"domains": ["interval:2", "missing.msh"]}, "missing.msh"),
        ({"until": -1}, "end time"),
        ({"untill": 1}, "Did you mean 'until'"),
        ({"vary": {"r": "0:1:1000", "d": "1:2:1000"}}, "1,000,000 cases"),
    ],
)
def test_input_that_no_case_can_use_is_refused_at_once(model, tmp_path, options, cause):
    with pytest.raises(ft.InputError, match=cause):
        ft.sweep(model, out=tmp_path / "s", **options)
    assert not (tmp_path / "s").exists()


def test_another_sweep_is_refused_unless_it_overwrites(model, tmp_path, undrawn):
    same = {"model": model, "vary": {"r": [-1, -2]}, "out": tmp_path / "s"}
    first = ft.sweep(**same)
    for change, cause in [
        ({"vary": {"r": [-1, -3]}}, "varied parameters"),
        ({"model": model.with_parameters(d=2)}, "model"),
        ({"mesh_size": 0.25}, "meshes"),
        ({"until": 2}, "until was 1"),
    ]:
        with pytest.raises(ft.InputError, match=f"another sweep.*{cause}"):
            ft.sweep(**same | change)
    with pytest.raises(ft.InputError, match="not empty"):
        ft.sweep(**same | {"out": tmp_path})
    assert ft.sweep(**same).cases == first.cases
    (case,) = ft.sweep(**same | {"vary": {"r": -3}}, overwrite=True).cases
    assert case.species["u"]["mean"] == pytest.approx(0.25, rel=3e-3)
    assert len(list((tmp_path / "s/cases").iterdir())) == 2


def test_formulas_are_compared_by_their_meaning(model, tmp_path, undrawn):
    first = ft.sweep(model, out=tmp_path / "s", flux={"u": "d*t"})
    (file := tmp_path / "reworded.toml").write_text(SOURCE.replace("r*u^2", "u*u*r"))
    assert ft.sweep(file, out=tmp_path / "s", flux={"u": "t*d"}).cases == first.cases
    with pytest.raises(ft.InputError, match=r"in its settings \(flux was"):
        ft.sweep(file, out=tmp_path / "s", flux={"u": "d"})


def test_a_sweep_of_an_earlier_release_opens_and_goes_on(model, tmp_path, undrawn):
    same = {"vary": {"r": -1}, "out": tmp_path / "s"}
    first = ft.sweep(model, **same)
    manifest = tmp_path / "s/sweep.json"
    entries = json.loads(manifest.read_text())
    entries["model"] = f'# Written in another style.\nname = "earlier"\n{SOURCE}'
    del entries["settings"]["tolerance"], entries["domains"][0]["vertices"]
    manifest.write_text(json.dumps(entries, sort_keys=True))
    assert ft.load_sweep(tmp_path / "s").cases == first.cases
    assert ft.sweep(model.with_parameters(r=5), **same).cases == first.cases
    with pytest.raises(ft.InputError, match=r"tolerance was 0\.0001"):
        ft.sweep(model, **same, tolerance=1e-3)


def test_a_damaged_or_newer_manifest_is_named_and_left_alone(model, tmp_path, undrawn):
    ft.sweep(model, out=tmp_path / "s")
    manifest = tmp_path / "s/sweep.json"
    whole = manifest.read_text()
    for change, cause in [
        ({"seeds": "0"}, r"sweep\.json is damaged.*seeds"),
        ({"model": SOURCE.replace("r*u", "q*u")}, r"damaged.*sweep\.json"),
        ({"format": 2}, "newer format 2"),
    ]:
        manifest.write_text(json.dumps(json.loads(whole) | change))
        with pytest.raises(ft.InputError, match=cause):
            ft.load_sweep(tmp_path / "s")
        with pytest.raises(ft.InputError, match=cause):
            ft.sweep(model, out=tmp_path / "s", overwrite="format" in change)
    assert (tmp_path / "s/cases/00000.json").exists()


def test_the_default_seed_is_the_model_s(tmp_path, undrawn):
    (file := tmp_path / "seeded.toml").write_text(
        SOURCE.replace("until = 1", "until = 1, seed = 7")
    )
    options = {"noise": 0.1, "until": 0.01, "snapshots": 1}
    (case,) = ft.sweep(file, out=tmp_path / "s", **options).cases
    assert case.seed == 7 and case.species == ft.simulate(file, **options).to_dict()["species"]


def test_a_changed_python_function_makes_another_sweep(model, tmp_path, undrawn):
    sloping = model.with_parameters(r=lambda x: -x[0])
    first = ft.sweep(sloping, out=tmp_path / "s")
    (tmp_path / "s/fields.npz").write_text("cut")
    with pytest.raises(ft.InputError, match=r"fields\.npz is damaged.*same sweep again"):
        ft.load_sweep(tmp_path / "s")
    assert ft.sweep(sloping, out=tmp_path / "s").cases == first.cases
    with pytest.raises(ft.InputError, match="fields"):
        ft.sweep(model.with_parameters(r=lambda x: x[0] - 2), out=tmp_path / "s")


def test_an_interrupt_leaves_the_rest_pending(model, tmp_path):
    def interrupt(done, _):
        if done == 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        ft.sweep(model, {"r": [-1, -2]}, out=tmp_path / "s", progress=interrupt)
    assert ft.load_sweep(tmp_path / "s").counts == {"uniform": 1, "pending": 1}


def test_retry_after_a_time_limit(model, tmp_path, undrawn):
    with pytest.raises(ft.ComputationError, match=r"Every case failed.*time limit"):
        ft.sweep(model, out=tmp_path / "s", time_limit=1e-9)
    assert ft.sweep(model, out=tmp_path / "s", retry=True).counts == {"uniform": 1}


def test_seeds_and_domains_match_single_runs(model, tmp_path, undrawn):
    options = {"noise": 0.1, "until": 0.01, "snapshots": 1}
    odd = tmp_path / "<b>"
    domains = ["interval:2", ft.load_domain("interval:3", mesh_size=1)]
    result = ft.sweep(model, domains=domains, seeds=[3, 4], out=odd, **options)
    assert len({case.species["u"]["std"] for case in result.cases}) == 4
    alone = ft.simulate(model, domains[1], seed=4, **options)
    assert result.cases[3].species == alone.to_dict()["species"]
    assert "&lt;b&gt;" in result._repr_html_()


def test_run_folders_can_be_kept(model, tmp_path, undrawn):
    (case,) = ft.sweep(model, {"r": -3}, out=tmp_path / "s", keep_runs=True, snapshots=1).cases
    assert ft.load_run(case.folder).model.parameters["r"] == -3


def test_no_run_outlives_its_case(model, tmp_path, undrawn):
    alive, kind = [], ft.Run
    others = {each for each in gc.get_objects() if type(each) is kind}  # left by earlier tests

    def count(*_):
        alive.append(sum(type(each) is kind and each not in others for each in gc.get_objects()))

    ft.sweep(model, {"r": [-1, -2, -3]}, out=tmp_path / "s", progress=count)
    assert alive == [0] * 4


def test_a_kill_at_any_moment_loses_no_finished_case(model, tmp_path, undrawn, monkeypatch):
    """Files appear by renaming, so a copy before each rename is all that a kill can leave."""
    out, left, rename = tmp_path / "s", [], Path.replace

    def copy_then_rename(partial, path):
        left.append(shutil.copytree(out, tmp_path / f"killed-{len(left)}"))
        (left[-1] / partial.relative_to(out)).write_text("{cut")
        return rename(partial, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_then_rename)
        (whole,) = ft.sweep(model, out=out, noise=0.1).cases
    assert len(left) >= 6
    for folder in left:
        (case,) = ft.sweep(model, out=folder, noise=0.1).cases
        assert case.species == whole.species and case.picture.is_file()
        assert not list(folder.rglob("*.partial"))
    assert case.seconds == whole.seconds  # It was not run again.


def test_two_sweeps_cannot_share_a_folder(model, tmp_path, undrawn, monkeypatch):
    monkeypatch.setattr(files, "LOCK_PATIENCE", 0)

    def intrude(*_):
        with pytest.raises(ft.InputError, match="Another sweep is running"):
            ft.sweep(model, {"r": -2}, out=tmp_path / "s", overwrite=True)

    (case,) = ft.sweep(model, {"r": -1}, out=tmp_path / "s", progress=intrude).cases
    assert case.species["u"]["mean"] == pytest.approx(0.5, rel=3e-3)


def test_damaged_files_are_made_again(model, tmp_path, undrawn):
    out = tmp_path / "s"
    (first,) = ft.sweep(model, out=out).cases
    for name in ("model.toml", "cases.csv", "cases/00000.json"):
        (out / name).write_text("r;1,5")
    with pytest.warns(ft.FemturingWarning, match="not done"):
        assert ft.sweep(model, out=out).cases[0].species == first.species
    assert (out / "cases.csv").read_text().startswith("case,seed")
    (out / "sweep.json").write_text('{"kind": "femt')
    with pytest.raises(ft.InputError, match=r"cut off.*--overwrite"):
        ft.sweep(model, out=out)
    assert ft.sweep(model, out=out, overwrite=True).counts == {"uniform": 1}


def test_begun_on_one_rank_and_continued_on_two(model, tmp_path, femturing, undrawn):
    alone = ft.sweep(model, {"r": "-1:-3:3"}, out=tmp_path / "s", noise=0.1)
    for number in (1, 2):
        (tmp_path / f"s/cases/0000{number}.json").unlink()
    written = alone.cases[0].picture.stat().st_mtime_ns

    words = "sweep square.toml --vary r=-1:-3:3 --noise 0.1 --out s --ranks 2 --json"
    done = femturing(*words.split())
    assert done.returncode == 0, done.stderr
    cases = json.loads(done.stdout)["cases"]
    assert [case["species"] for case in cases] == [case.species for case in alone.cases]
    assert alone.cases[0].picture.stat().st_mtime_ns == written


def test_the_demo_agrees_with_linear_theory(tmp_path):
    demo = runpy.run_path(str(Path(__file__).parents[3] / "demos/phase_diagram_sweep.py"))
    assert demo["main"](small=True, out=tmp_path / "s") == 1
    for case in ft.load_sweep(tmp_path / "s").cases:
        onset = (1 + 4.5 / math.sqrt(case.parameters["d"])) ** 2
        assert case.regime == ("turing" if case.parameters["b"] > onset else "stable")


def test_greek_names_may_be_spelt_out(tmp_path):
    model = ft.Model(["ν"], {"δ": 1}, {"ν": "-δ*ν"}, diffusion={"ν": 1})
    options = {"domains": "interval:1", "initial": {"nu": 1}, "until": 1, "out": tmp_path}
    (case,) = ft.sweep(model, {"delta": [2]}, **options).cases
    assert (case.parameters, case.species["ν"]["mean"]) == ({"δ": 2}, pytest.approx(0.1353, 0.01))
