import json

import numpy as np
import pytest
from scipy.special import j0, jnp_zeros

import femturing as ft
from femturing.solvers.continuation.records import Reason, Termination

BRUSSELATOR = {
    "species": ["u", "v"],
    "parameters": {"a": 2, "b": 2, "d": 8},
    "reaction": {"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
    "diffusion": {"u": 1, "v": "d"},
}
CROSS = BRUSSELATOR | {"potential": {"u": "0.05*u*v", "v": "0.3*u*v + 0.2*v^2"}}


def diagram(model, vary, ends, domain, **options):
    options = {"step": 0.1} | options
    return ft.continue_branches(ft.Model(**model), vary, ends, domain, **options).finish()


def special(found, branch, kind):
    return [point for point in found.branches[branch].points if point.kind == kind]


def ending(branch, direction="forward"):
    return Termination.parse(branch.endings[direction])


def shape(found, point):
    u = found.fields(point)["u"].x.array
    return (u - u.mean()) / np.linalg.norm(u - u.mean())


def nodes(found):
    return found.fields(0)["u"].function_space.tabulate_dof_coordinates()


def likeness(one, other):
    return abs(np.corrcoef(one, other)[0, 1])


@pytest.fixture(scope="module")
def line():
    return diagram(BRUSSELATOR, "b", (2, 6), "interval:8", mesh_size=0.25, switch=6)


def test_branch_points_are_the_thresholds_of_the_discrete_modes(line):
    k2 = (2 / 0.25 * np.sin(np.arange(1, 33) * np.pi / 64)) ** 2
    thresholds = np.sort((1 + k2) * (1 + 4 / (8 * k2)))
    found = [point.value for point in special(line, 0, "branch")]
    assert found == pytest.approx(thresholds[thresholds < 6], rel=1e-9)
    modes = ft.spectrum(line.model, line.domain, vary="b", range=(2, 6))
    assert found[0] == pytest.approx(modes.thresholds[0].value, rel=1e-7)


def test_the_uniform_hopf_point_has_its_closed_form(line):
    (hopf,) = special(line, 0, "hopf")
    assert (hopf.value, hopf.frequency) == pytest.approx((1 + 2**2, 2), rel=1e-9)


def test_switching_goes_on_to_patterned_branches(line):
    assert [branch.origin.branch > 0 for branch in line.branches[1:]] == [False] * 5 + [True]
    last = line.branches[-1]
    assert ending(last) == ending(last, "backward") == Termination(Reason.RANGE_END)
    # Its parent has three half waves, and so no part in the mode with two.
    two = np.cos(np.pi * nodes(line)[:, 0] / 4)
    parent = line.branches[last.origin.branch]
    assert likeness(shape(line, parent.points[-1]), two) < 0.1
    assert likeness(shape(line, last.points[0]), two) > 0.3


@pytest.mark.parametrize("model", [BRUSSELATOR, CROSS], ids=["self", "cross"])
def test_the_curvature_at_onset_matches_g1(model):
    theory = ft.amplitude(ft.Model(**model), "b", (2, 4))
    length = np.pi / theory.k2**0.5
    found = diagram(model, "b", (2, 4), f"interval:{length}", mesh_size=length / 100, max_points=15)
    branch = found.branches[1]
    first = branch.points[1]
    squared = first.species["u"].std ** 2 / 2  # u swings by 2A
    assert theory.slope * (first.value - branch.origin.value) / squared == pytest.approx(
        theory.g1, rel=2e-3
    )


def test_a_stable_point_stays_put_and_an_unstable_one_leaves(line):
    regular = special(line, 2, "regular")
    stable = min((p for p in regular if p.stable), key=lambda p: abs(p.value - 4.8))
    unstable = min((p for p in regular if not p.stable), key=lambda p: abs(p.value - 3.6))
    for point, low, high in ((stable, 0, 1e-4), (unstable, 0.3, np.inf)):
        run = line.simulate(point, noise=1e-3, seed=1, until=200)
        moves = [np.abs(run.fields[u].x.array - line.fields(point)[u].x.array) for u in "uv"]
        assert low <= max(map(np.max, moves)) < high


def test_a_hopf_point_on_a_patterned_branch_with_fixed_ends():
    # A steady u > 0 is the leading mode of Δ + r - u², with eigenvalue 0. So p + iq grows at r - 2.
    model = {
        "species": ["u", "p", "q"],
        "signed": True,
        "parameters": {"r": 0.5},
        "reaction": {
            "u": "r*u - u^3",
            "p": "(2*r - 2 - u^2)*p - 3*q",
            "q": "(2*r - 2 - u^2)*q + 3*p",
        },
        "diffusion": {"u": 1, "p": 1, "q": 1},
        "initial": {"u": 0, "p": 0, "q": 0},
    }
    h, fixed = np.pi / 120, {"u": 0, "p": 0, "q": 0}
    found = diagram(model, "r", (0.5, 2.3), f"interval:{np.pi}", mesh_size=h, dirichlet=fixed)
    assert found.branches[1].origin.value == pytest.approx((2 / h * np.sin(h / 2)) ** 2, rel=1e-5)
    hopfs = special(found, 1, "hopf")
    assert hopfs
    for hopf in hopfs:
        assert (hopf.value, hopf.frequency) == pytest.approx((2, 3), rel=1e-5)
    for point in special(found, 1, "regular"):
        assert point.unstable == (2 if point.value > 2 else 0)


def test_a_square_gives_stripes_and_spots():
    options = {"mesh_size": 0.37, "switch": 2, "max_points": 9, "step": 0.2}
    found = diagram(BRUSSELATOR, "b", (2.8, 3.1), "rectangle:3.7x3.7", **options)
    x, y = np.cos(np.pi * nodes(found)[:, :2].T / 3.7)
    shapes = [shape(found, branch.points[-1]) for branch in found.branches[1:]]
    for pair in ((x, y), (x + y, x - y)):
        assert max(likeness(u, expected) for u in shapes for expected in pair) > 0.97


def test_a_disk_gives_a_spot_and_stripes():
    options = {"mesh_size": 0.6, "switch": 2, "max_points": 8, "step": 0.2}
    found = diagram(BRUSSELATOR, "b", (2.9, 2.97), "disk:4.5", **options)
    x, y = (nodes(found)[:, :2] - found.domain.bounds.mean(axis=0)[:2]).T
    spot, sectors = (shape(found, branch.points[1]) for branch in found.branches[1:])
    assert likeness(spot, j0(jnp_zeros(0, 1)[0] * np.hypot(x, y) / 4.5)) > 0.98
    waves = (x + 1j * y) ** 3 / (np.hypot(x, y) + 1e-9) ** 2
    assert abs(sectors @ waves) / np.linalg.norm(waves.real) > 0.9


@pytest.fixture(scope="module")
def conserving():
    exchange = "v*(0.067 + g*u^2/(1 + u^2)) - u"
    model = {
        "species": ["u", "v"],
        "parameters": {"g": 0.8},
        "reaction": {"u": exchange, "v": f"-({exchange})"},
        "diffusion": {"u": 0.1, "v": 10},
    }
    start = {"initial": {"u": 0.2, "v": 2.2}, "mesh_size": 0.1, "until": 50}
    return ft.simulate(ft.Model(**model), "interval:3", **start)


def test_a_branch_that_falls_onto_a_known_one_is_stopped(conserving, tmp_path, monkeypatch):
    monkeypatch.setattr(ft.Diagram, "plot", lambda *_: None)
    given = (conserving, "g", (0.8, 1.3))
    ft.continue_branches(*given, switch=1, step=0.2, out=tmp_path).finish()
    # Had Newton's method failed just short of the second onset, that would seem to be new.
    stored = json.loads((tmp_path / "diagram.json").read_text())
    stored["branches"][1]["endings"]["forward"] = str(Termination(Reason.NO_CONVERGENCE))
    (tmp_path / "diagram.json").write_text(json.dumps(stored))
    found = ft.continue_branches(*given, switch=2, step=0.2, out=tmp_path).finish()
    assert ending(found.branches[2]) == Termination(Reason.KNOWN_BRANCH, "1")
    assert len(found.branches[2].points) < 8


@pytest.mark.parametrize("step", [0.2, 0.13, 0.07])
def test_a_total_is_kept_and_a_branch_that_returns_is_not_followed_twice(conserving, step):
    with pytest.warns(ft.FemturingWarning, match="1 of the 2"):
        found = ft.continue_branches(conserving, "g", (0.8, 1.3), switch=2, step=step).finish()
    totals = [point.species["u"].mean + point.species["v"].mean for point in found.points]
    assert totals == pytest.approx([2.4] * len(totals), abs=1e-10)
    assert len(special(found, 0, "branch")) == 2
    (branch,) = found.branches[1:]
    assert ending(branch).reason is Reason.UNIFORM
    assert len(special(found, 1, "fold")) == 2 and not special(found, 1, "hopf")


def well_mixed(reaction, parameters, initial):
    """A run that gives a start, and with it the conserved total."""
    diffusion = dict.fromkeys(reaction, 1)
    model = ft.Model(list(reaction), parameters=parameters, reaction=reaction, diffusion=diffusion)
    return ft.simulate(model, "interval:1", initial=initial, noise=0, mesh_size=0.2, until=50)


@pytest.mark.parametrize("total", [2.2, 2.5, 3])
def test_uniform_folds_under_a_conserved_total_are_only_folds(total):
    exchange = "v*(0.02 + g*u^2/(1 + u^2)) - u"
    start = well_mixed({"u": exchange, "v": f"-({exchange})"}, {"g": 4}, {"u": 2, "v": total - 2})
    found = ft.continue_branches(start, "g", (0.5, 4), switch=0, step=0.1).finish()
    u = np.linspace(0.03, 1.5, 200_001)
    g = (u / (total - u) - 0.02) * (1 + u**2) / u**2
    turns = g[1:-1][np.diff(np.sign(np.diff(g))) != 0]
    points = [point for point in found.points if point.kind != "regular"]
    assert [(point.kind, point.unstable) for point in points] == [("fold", 0)] * 2
    assert sorted(point.value for point in points) == pytest.approx(sorted(turns), rel=1e-7)


def test_an_epidemic_branches_off_at_a_constant_population():
    reaction = {"s": "0.3*r - b*s*i", "i": "b*s*i - i", "r": "i - 0.3*r"}
    start = well_mixed(reaction, {"b": 0.5}, {"s": 1.3, "i": 0, "r": 0})
    found = ft.continue_branches(start, "b", (0.5, 2), switch=1, step=0.2).finish()
    (onset,) = special(found, 0, "branch")
    assert onset.value == pytest.approx(1 / 1.3, rel=1e-9)
    endemic = max(found.branches[1].points, key=lambda point: point.value)
    assert endemic.value == pytest.approx(2)
    assert endemic.species["i"].mean == pytest.approx((1.3 - 1 / 2) / (1 + 1 / 0.3))


@pytest.mark.parametrize(("own", "unit"), [(2, 1), (5, 1), (2, 1e-9)])
def test_a_population_is_that_at_the_models_own_value(own, unit):
    # The infected are counted in another unit. The population is 1, so mode k² turns at 1 + k²/10.
    model = {
        "species": ["s", "i"],
        "parameters": {"b": own},
        "reaction": {"s": f"(1 - b*s)*i*{unit}", "i": "(b*s - 1)*i"},
        "diffusion": {"s": 1, "i": 0.1},
        "equilibrium": {"s": 1 / own, "i": (1 - 1 / own) / unit},
    }
    found = diagram(model, "b", (0.5, 4), "interval:2", mesh_size=0.25, step=0.2)
    turns = 1 + (2 / 0.25 * np.sin(np.arange(9) * np.pi / 16)) ** 2 / 10
    values = sorted(point.value for point in found.special)
    assert values == pytest.approx(turns[turns < 4], rel=1e-5)


def test_an_outbreak_starts_at_one_beside_a_plane_of_healthy_states():
    model = {
        "species": ["s", "i", "r"],
        "parameters": {"b": 0.5},
        "reaction": {"s": "-b*s*i", "i": "b*s*i - i", "r": "i"},
        "diffusion": {"s": 1, "i": 1, "r": 1},
        "equilibrium": {"s": 1, "i": 0, "r": 0},
    }
    (point,) = diagram(model, "b", (0.5, 3), "interval:1", mesh_size=0.5, switch=0).special
    (onset,) = ft.threshold(ft.Model(**model), "b", (0.5, 3))
    assert (point.kind, point.value, point.unstable) == ("branch", pytest.approx(1, rel=1e-9), 0)
    assert (onset.kind, onset.value) == ("branch", pytest.approx(1, rel=1e-9))


def test_a_state_stays_put_if_the_parameter_only_weights_a_total():
    # e u + v is conserved. At (1, 1) the other eigenvalue is 1 - e.
    model = {
        "species": ["u", "v"],
        "parameters": {"e": 2},
        "reaction": {"u": "u*(u*v - 1)", "v": "-e*u*(u*v - 1)"},
        "diffusion": {"u": 1, "v": 1},
        "equilibrium": {"u": 1, "v": 1},
    }
    found = diagram(model, "e", (0.3, 3), "interval:1", mesh_size=0.5, switch=0)
    means = [point.species["u"].mean for point in found.points]
    assert means == pytest.approx([1] * len(means))
    assert [point.value for point in found.special] == pytest.approx([1])
    onsets = ft.threshold(ft.Model(**model), "e", (0.3, 3))
    assert [each.value for each in onsets if each.kind == "branch"] == pytest.approx([1])


@pytest.mark.parametrize("own", [0.5, 1.5], ids=["from-healthy", "from-endemic"])
def test_an_epidemic_in_a_habitat_keeps_its_population_on_both_branches(own):
    infection = "(b*(1 + cos(x)/2)*s - 1)*i"
    model = {
        "species": ["s", "i"],
        "parameters": {"b": own},
        "reaction": {"s": f"-{infection}", "i": infection},
        "diffusion": {"s": 1, "i": 0.5},
        "initial": {"s": 0.5, "i": 0.5},
    }
    found = diagram(model, "b", (0.5, 1.5), "interval:3", mesh_size=0.25, step=0.2)
    totals = [point.species["s"].mean + point.species["i"].mean for point in found.points]
    assert totals == pytest.approx([1] * len(totals), abs=1e-9)
    ends = [point.species["i"].mean for point in found.points if point.value == 1.5]
    assert max(ends) > 0.2 and min(ends) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_a_branch_leaves_the_zero_state_in_any_units(unit):
    model = {
        "species": ["u", "v"],
        "signed": True,
        "parameters": {"a": 0},
        "reaction": {"u": f"a*u - u^3/{unit}^2 - v*{unit}^2", "v": f"4*(u/{unit}^2 - v)"},
        "diffusion": {"u": 1, "v": 1},
        "equilibrium": {"u": 0, "v": 0},
    }
    found = diagram(model, "a", (0, 2), "interval:1", mesh_size=0.25, step=0.2)
    last = found.branches[1].points[-1]
    assert (last.value, last.species["u"].mean) == pytest.approx((2, unit))  # u² = a - 1


def test_a_population_that_has_died_out_returns_above_the_critical_rate():
    model = ft.Model(["u"], {"r": 0.5}, {"u": "u*(r - u/1e6)"}, diffusion={"u": 1})
    start = {"initial": {"u": 1e5}, "dirichlet": {"u": 0}, "mesh_size": 1.5, "until": 30}
    run = ft.simulate(model, "interval:3", **start)
    found = ft.continue_branches(run, "r", (0.5, 2), step=0.2).finish()
    last = found.branches[1].points[-1]  # with one free node, u = 1e6 (r - 2/h²)
    assert (last.value, last.species["u"].max) == pytest.approx((2, 1e6 * (2 - 2 / 1.5**2)))


def test_a_peak_and_a_trough_in_the_middle_are_both_followed():
    found = diagram(BRUSSELATOR, "b", (2, 4), "interval:6", mesh_size=0.25, step=0.2)
    ends = found.branches[1].points[0], found.branches[1].points[-1]
    assert [end.value for end in ends] == [4, 4]
    order, wave = np.argsort(nodes(found)[:, 0]), np.cos(np.pi * nodes(found)[:, 0] / 3)
    assert [np.sign(shape(found, end) @ wave) for end in ends] == [-1, 1]
    second = (np.eye(25, k=1) + np.eye(25, k=-1) - 2 * np.eye(25)) / 0.25**2
    second[0, 1] = second[-1, -2] = 2 / 0.25**2
    for point in special(found, 1, "regular"):
        (u, v), b = (f.x.array[order] for f in found.fields(point).values()), point.value
        rows = [
            [second + np.diag(2 * u * v - b - 1), np.diag(u**2)],
            [np.diag(b - 2 * u * v), 8 * second - np.diag(u**2)],
        ]
        assert point.unstable == (np.linalg.eigvals(np.block(rows)).real > 1e-5).sum()


def test_a_fold_close_to_the_onset_is_no_branch_point():
    model = BRUSSELATOR | {"parameters": {"a": 4.5, "b": 7, "d": 8}}
    found = diagram(model, "b", (5, 9), "interval:6", mesh_size=6 / 32, step=0.05, max_points=16)
    assert {point.kind for point in found.branches[1].points} == {"regular", "fold"}


@pytest.mark.parametrize("dirichlet", [None, {"u": "r"}], ids=["uniform", "fixed"])
def test_a_half_branch_ends_where_diffusion_turns_backward(dirichlet):
    model = {
        "species": ["u"],
        "parameters": {"r": 1},
        "reaction": {"u": "r - u"},
        "diffusion": {"u": "2 - u"},
    }
    found = diagram(model, "r", (1, 3), "interval:1", mesh_size=0.2, switch=0, dirichlet=dirichlet)
    (branch,) = found.branches
    assert ending(branch).reason is Reason.ILL_POSED and not found.special
    assert 1.95 < branch.points[-1].value <= 2


def test_bratus_fold_is_reached_from_a_state_that_is_far_smaller():
    model = {
        "species": ["u"],
        "parameters": {"r": 1},
        "reaction": {"u": "r*exp(u)"},
        "diffusion": {"u": 1},
        "initial": {"u": 0},
    }
    options = {"mesh_size": 0.5, "dirichlet": {"u": 0}, "switch": 0, "max_points": 40, "step": 0.2}
    (fold,) = diagram(model, "r", (0.1, 4), "interval:1", **options).special
    assert (fold.kind, fold.value) == ("fold", pytest.approx(8 / np.e))  # 8 u = r exp(u)


def test_a_range_may_begin_where_a_density_is_negative():
    model = BRUSSELATOR | {"reaction": {"u": "0.1 - u + u^2*v", "v": "b - u^2*v"}}
    found = diagram(model, "b", (-1, 1.2), "interval:1", mesh_size=0.25, switch=0, step=0.2)
    hopfs = np.sort(np.roots([1, 0, -1, 0.2]))[1:] - 0.1  # s³ = s - 0.2, where s = 0.1 + b
    assert [point.value for point in found.special] == pytest.approx(hopfs)


def test_the_far_side_of_a_fold_is_not_taken_for_the_near_one():
    # s = 10⁴ (u - 1) = ±√(1 - r), and v is odd about the middle: both sides have its statistics.
    model = {
        "species": ["u", "v"],
        "signed": True,
        "parameters": {"r": 0},
        "reaction": {"u": "(1 - r)/1e4 - 1e4*(u - 1)^2", "v": "1e4*(u - 1)*cos(pi*x) - v"},
        "diffusion": {"u": 1, "v": 1},
        "initial": {"u": 1.0001, "v": 0},
    }
    (branch,) = diagram(model, "r", (0, 1.2), "interval:1", mesh_size=0.2, switch=0).branches
    assert ending(branch).reason is Reason.RANGE_END
    folds = [(point.value, point.multiplicity) for point in branch.points if point.kind == "fold"]
    assert folds == [(pytest.approx(1), 1)]
    last = branch.points[-1]
    assert (last.value, last.unstable, last.multiplicity) == (0, 1, 0)
    assert last.species["u"].mean == pytest.approx(0.9999, abs=1e-9)


def test_two_ranks_agree_with_one(on_ranks):
    options = {"mesh_size": 0.5, "step": 0.3, "max_points": 9}
    script = f"""
        import json
        import femturing as ft

        model = ft.Model(**{BRUSSELATOR})
        found = ft.continue_branches(model, "b", (2.8, 3.2), "interval:4", **{options}).finish()
        print(json.dumps([point.to_dict() for point in found.points]))
    """
    alone = diagram(BRUSSELATOR, "b", (2.8, 3.2), "interval:4", **options)
    assert len(alone.branches[1].points) > 5
    for one, two in zip(alone.points, on_ranks(2, script), strict=True):
        assert (one.branch, one.kind, one.unstable) == (two["branch"], two["kind"], two["unstable"])
        assert one.value == pytest.approx(two["value"], rel=1e-5)
        assert one.species["u"].std == pytest.approx(two["species"]["u"]["std"], abs=1e-5)
