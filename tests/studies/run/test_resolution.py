"""The resolution check, refinement, `accuracy` and probes, against closed forms."""

import json
import math
import shlex
import warnings

import numpy as np
import pytest

import femturing as ft
from femturing.studies.run import refinement, trials

SPEED = math.sqrt(2) * 0.2
FRONT = ft.Model(
    ["u"],
    reaction={"u": "u*(1 - u)*(u - 0.3)"},
    diffusion={"u": 1},
    initial={"u": "1/(1 + exp((x - 30)/sqrt(2)))"},
)
HEAT = ft.Model(["u"], diffusion={"u": 1}, initial={"u": "2 + cos(x)*cos(2*y)"})
SQUARE = f"rectangle:{math.pi}x{math.pi}"
pytestmark = pytest.mark.filterwarnings("ignore:.*undershot zero")


def front_error(run):
    x = run.fields["u"].function_space.tabulate_dof_coordinates()[:, 0]
    exact = (1 - np.tanh((x - 30 - SPEED * run.t) / math.sqrt(8))) / 2
    return np.sqrt(np.mean((run.fields["u"].x.array - exact) ** 2)) / exact.std()


def keywords(flags):
    words = shlex.split(flags)
    return {
        flag[2:].replace("-", "_"): json.loads(value) if value[0].isdigit() else value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }


@pytest.mark.parametrize(("degree", "size"), [(1, 8), (1, 2), (2, 5), (4, 15)])
def test_a_coarse_mesh_is_called_so_and_the_advice_resolves_it(degree, size):
    options = {"until": 200, "allow_negative": True}
    with pytest.warns(ft.FemturingWarning, match="not resolved.* Try --degree"):
        run = ft.simulate(FRONT, "interval:120", mesh_size=size, degree=degree, **options)
    assert front_error(run) > 0.03
    better = ft.simulate(FRONT, "interval:120", **options, **keywords(run.resolution.advice))
    assert better.resolution.resolved
    assert front_error(better) < 0.03


def test_a_pinned_front_is_not_called_steady():
    with pytest.warns(ft.FemturingWarning, match="not resolved"):
        run = ft.simulate(FRONT, "interval:120", mesh_size=10, until="steady")
    assert run.species["u"].min < 0.01
    assert (run.status, run.pattern.settled) == ("finished", None)


def test_a_mesh_that_nobody_fixed_is_refined_until_the_front_crosses(tmp_path):
    model = FRONT.with_initial({"u": "x < 1950"})
    run = ft.simulate(model, "interval:2000", until="steady", out=tmp_path, snapshots=2)
    assert (run.status, run.resolution.resolved) == ("steady", True)
    assert run.species["u"].min == pytest.approx(1)
    assert ft.load_run(tmp_path).to_dict() == run.to_dict()


def test_an_unresolved_stage_is_remembered_after_it_has_gone_and_through_a_checkpoint(tmp_path):
    with pytest.warns(ft.FemturingWarning, match="not resolved"):
        ft.simulate(FRONT, "interval:90", mesh_size=3, until=100, out=tmp_path, snapshots=1)
        run = ft.resume(tmp_path, until=1000)
    assert run.species["u"].std < 1e-6
    assert run.resolution.indicator > 0.05


@pytest.mark.parametrize(
    "start", [{"initial": {"u": "x < 30"}}, {"initial": {"u": 1}, "noise": 0.2}]
)
@pytest.mark.parametrize("until", [1, 20])
def test_a_rough_start_is_not_held_against_a_fine_mesh(start, until):
    assert ft.simulate(
        FRONT, "interval:60", mesh_size=0.1, until=until, **start
    ).resolution.resolved


@pytest.mark.parametrize("degree", [1, 3])
def test_a_barrier_is_not_taken_for_an_unresolved_front(degree):
    model = ft.Model(["u"], diffusion={"u": "abs(x - 5) > 0.25"})
    start = {"u": "where(x < 4, 1 + cos(pi*x/4), 0)"}
    run = ft.simulate(model, "interval:10", mesh_size=0.25, degree=degree, initial=start, until=200)
    assert run.resolution.resolved


def test_a_mesh_on_which_the_unstable_mode_cannot_grow_is_not_resolved(brusselator):
    with pytest.warns(ft.FemturingWarning):
        run = ft.simulate(brusselator, "interval:30", mesh_size=5, until="steady")
    assert run.pattern.kind == "uniform"
    assert (run.status, run.resolution.resolved) == ("finished", False)


@pytest.mark.parametrize(
    "given", [{}, {"degree": 1}, {"mesh_size": 2}, {"tolerance": 1e-6}, {"step": 0.1}], ids=str
)
def test_the_accuracy_is_met_with_what_was_given_and_the_flags_repeat_it(given):
    run = ft.simulate(FRONT, "interval:120", until=40, accuracy=0.003, **given)
    assert run.error.reached
    assert front_error(run) < min(0.003, 2 * run.error.estimate)
    used = run.settings | {"mesh_size": run.domain.mesh_size}
    assert {name: used[name] for name in given} == pytest.approx(given)
    again = ft.simulate(FRONT, "interval:120", until=40, **keywords(run.error.flags))
    assert front_error(again) < 0.003


def test_where_all_is_fixed_the_error_is_measured_and_the_miss_is_told(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fixed = {"degree": 1, "mesh_size": 1.5, "out": tmp_path}
        run = ft.simulate(FRONT, "interval:120", until=100, accuracy=0.001, **fixed)
    assert any("was not reached" in str(each.message) for each in caught)
    assert (run.domain.mesh_size, run.error.reached, run.error.flags) == (1.5, False, None)
    assert run.error.estimate == pytest.approx(front_error(run), rel=0.5)
    assert ft.load_run(tmp_path).error == run.error
    assert (tmp_path / "convergence.png").stat().st_size


def test_the_limit_on_nodes_is_kept_and_told(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_NODES", 150)
    with pytest.warns(ft.FemturingWarning, match="not reached .* 150 nodes"):
        run = ft.simulate(FRONT, "interval:120", until=40, accuracy=1e-5)
    assert run._space.size <= 150
    assert 1e-5 < front_error(run) < 2 * run.error.estimate


def test_a_noisy_start_converges_too(brusselator):
    run = ft.simulate(brusselator, "interval:12", until=12, accuracy=0.01, seed=4)
    noise = {"seed": 4, "noise_length": run.settings["noise_length"]}
    fine = ft.simulate(
        brusselator, "interval:12", until=12, mesh_size=0.01, tolerance=1e-7, **noise
    )
    assert run.error.reached and run.species["u"].std > 0.1
    assert trials.distance(run, fine) < 0.01


def test_chaos_is_told_apart_and_its_statistics_are_given():
    # The complex Ginzburg-Landau equation, in its regime of defect turbulence.
    model = ft.Model(
        ["a", "b"],
        reaction={"a": "a - (a^2 + b^2)*(a + 2*b)", "b": "b - (a^2 + b^2)*(b - 2*a)"},
        diffusion={"a": {"a": 1, "b": -2}, "b": {"a": 2, "b": 1}},
        initial={"a": "1 + cos(x/3)/5", "b": "sin(x/5)/5"},
        signed=True,
    )
    with pytest.warns(ft.FemturingWarning, match="chaos.* in standard deviation"):
        run = ft.simulate(model, "interval:25", until=50, accuracy=0.05)
    assert run.error.diverges and not run.error.reached
    assert run.error.runs[-1].std == pytest.approx(run.error.runs[-2].std, rel=0.2)


PROBES = [(0, 0), (0.3, 2.9), (math.pi / 2, 1.0), (2.0, math.pi)]
PROBING = {"mesh_size": 0.7, "degree": 5, "probes": PROBES, "tolerance": 1e-7, "snapshots": 1}


def heat_at(x, y, t):
    return 2 + np.cos(x) * np.cos(2 * y) * np.exp(-5 * t)


def test_probes_give_the_history_through_a_checkpoint_and_a_copy(tmp_path):
    ft.simulate(HEAT, SQUARE, until=0.1, out=tmp_path / "a", **PROBING)
    run = ft.load_run(ft.resume(tmp_path / "a", until=0.3).save(tmp_path / "b"))
    for index, (at, probe) in enumerate(zip(PROBES, run.probes, strict=True)):
        assert probe == {"at": list(at), "u": pytest.approx(heat_at(*at, 0.3), abs=1e-4)}
        history = run.series[f"u_probe{index}"]
        assert history == pytest.approx(heat_at(*at, run.series["t"]), abs=1e-4)


def test_a_run_of_high_degree_starts_another_at_its_full_degree():
    first = ft.simulate(HEAT, SQUARE, until=0.1, **PROBING)
    for place in ({}, {"domain": SQUARE, "mesh_size": 0.45, "degree": 4}):
        run = ft.simulate(HEAT, initial=first, until=0.01, probes=PROBES, tolerance=1e-7, **place)
        exact = [heat_at(*at, 0.11) for at in PROBES]
        assert [each["u"] for each in run.probes] == pytest.approx(exact, abs=1e-4)


def test_two_ranks_search_and_probe_as_one_does(on_ranks):
    script = """
        import json
        import femturing as ft

        model = ft.Model(["u"], diffusion={"u": 1}, initial={"u": "2 + exp(-3*(x - 1)^2 - y^2)"})
        probes = [(0, 0), (2.9, 0.3), (-1, 2)]
        run = ft.simulate(model, "disk:3", until=0.1, accuracy=0.01, probes=probes, snapshots=1)
        print(json.dumps([run.error.estimate, run.domain.cells, *(p["u"] for p in run.probes)]))
    """
    (estimate, *two), (alone, *one) = on_ranks(2, script), on_ranks(1, script)
    assert two == pytest.approx(one, rel=1e-4)
    assert estimate == pytest.approx(alone, rel=0.2)
    assert two[1] == pytest.approx(2 + math.exp(-3 / 2.2) / math.sqrt(2.2 * 1.4), abs=1e-3)
