"""High-order diagrams, the mesh that is chosen for one, and its printed digits."""

import re
import warnings
from decimal import Decimal
from itertools import islice

import numpy as np
import pytest
from pytest import approx

import femturing as ft

MODELS = {
    "brusselator": """
        species = ["u", "v"]
        parameters = { a = 2, b = 3 }
        reaction = { u = "a - (b + 1)*u + u^2*v", v = "b*u - u^2*v" }
        diffusion = { u = 1, v = 8 }
    """,
    "bratu": """
        species = ["u"]
        parameters = { r = 1 }
        reaction = { u = "r*exp(u)" }
        diffusion = { u = 1 }
        initial = { u = 0 }
    """,
    "layer": """
        species = ["u"]
        parameters = { s = 1 }
        reaction = { u = "-s*u" }
        diffusion = { u = 1 }
        initial = { u = 1 }
    """,
}
pytestmark = pytest.mark.filterwarnings("ignore::femturing.FemturingWarning")


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for name, text in MODELS.items():
        (folder / f"{name}.toml").write_text(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ft.Diagram, "plot", lambda *_: None)
        yield {name: ft.load_model(folder / f"{name}.toml") for name in MODELS}


def brusselator(models, domain="interval:9", **options):
    options = {"switch": 0, "step": 0.3} | options
    return ft.continue_branches(models["brusselator"], "b", (2.5, 4), domain, **options)


def onsets(k2):
    return sorted(b for b in 1.5 + k2 + 0.5 / k2 if b < 4)


ONSETS = onsets((np.pi * np.arange(1, 9) / 9) ** 2)


def printed(diagram):
    return re.findall(r"^ +\d+ +(?:fold|branch point) +(\S+)", str(diagram), re.MULTILINE)


def holds(text, exact):
    return abs(float(text) - exact) <= 10.0 ** Decimal(text).as_tuple().exponent


@pytest.mark.parametrize("fixed", [{}, {"dirichlet": {"u": "a", "v": "b/a"}}])
@pytest.mark.parametrize(("degree", "size"), [(1, 0.3), (2, 1), (3, 1.5)])
def test_branch_points_converge_at_twice_the_degree_and_print_right(models, degree, size, fixed):
    errors = []
    for h in (size, size / 2):
        diagram = brusselator(models, degree=degree, mesh_size=h, **fixed).finish()
        for text, exact in zip(printed(diagram), ONSETS, strict=True):
            assert holds(text, exact)
        errors.append(abs(diagram.special[-1].value - ONSETS[-1]))
    assert np.log2(errors[0] / errors[1]) == approx(2 * degree, abs=0.4)
    assert len(printed(diagram)[0]) >= 4 and diagram.resolution.resolved


@pytest.mark.parametrize(
    ("domain", "degree", "size", "exact", "digits"),
    [
        ("interval:1", 1, 0.05, 3.513830719, 2),
        ("interval:1", 4, 0.25, 3.513830719, 5),
        ("disk:1", 3, 0.5, 2, 3),
        ("disk:1", 1, 0.2, 2, 1),
    ],
)
def test_the_fold_of_bratu(models, domain, degree, size, exact, digits):
    place = {"degree": degree, "mesh_size": size, "dirichlet": {"u": 0}}
    steps = ft.continue_branches(models["bratu"], "r", (1, 4), domain, step=0.3, switch=0, **place)
    next(point for point in steps if point.kind == "fold")
    (text,) = printed(steps.diagram)
    assert holds(text, exact) and len(text.replace(".", "")) >= digits


def test_a_coarse_mesh_warns_with_advice_that_works(models):
    with pytest.warns(ft.FemturingWarning, match="This diagram is not resolved"):
        coarse = brusselator(models, mesh_size=1).finish()
    advice = coarse.to_dict()["resolution"]["advice"]
    degree, size = re.fullmatch(r"--degree (\d) --mesh-size (\S+)", advice).groups()
    with warnings.catch_warnings(action="error"):
        fine = brusselator(models, degree=int(degree), mesh_size=float(size)).finish()
    assert [point.value for point in fine.special] == approx(ONSETS, rel=1e-3)


def test_an_open_mesh_is_chosen_kept_and_handed_to_a_run(models, tmp_path):
    steps = brusselator(models, switch=1, out=tmp_path)
    list(islice(steps, 3))
    steps.close()
    again = brusselator(models, switch=1, out=tmp_path)
    assert next(again).number == 3
    diagram = again.finish()
    assert diagram.resolution.resolved and diagram.degree == 4
    assert [p.value for p in diagram.special if not p.branch] == approx(ONSETS, rel=1e-5)
    point = next(p for p in diagram.branches[1].points[::-1] if p.stable and p.kind == "regular")
    run = diagram.simulate(point, domain="interval:9", mesh_size=0.7, until=0)
    assert run.settings["degree"] == 4
    assert run.species["u"].std == approx(point.species["u"].std, rel=1e-4)


def test_a_pattern_that_is_too_sharp_begins_again_on_a_finer_mesh(models, tmp_path):
    def steps():
        options = {"dirichlet": {"left:u": 1}, "switch": 0, "step": 0.5, "out": tmp_path}
        return ft.continue_branches(models["layer"], "s", (1, 1e5), "interval:1", **options)

    numbers = [point.number for point in steps()]
    diagram = ft.load_diagram(tmp_path)
    assert numbers.count(0) > 1 and diagram.resolution.resolved
    assert diagram.points[-1].species["u"].mean == approx(1e5**-0.5, rel=1e-3)
    assert not list(steps())


def test_double_branch_points_on_two_ranks(models, on_ranks, tmp_path):
    (tmp_path / "model.toml").write_text(MODELS["brusselator"])
    script = """
        import json, femturing as ft
        place = {"degree": 3, "mesh_size": 1.5, "periodic": "x"}
        diagram = ft.continue_branches(
            "model.toml", "b", (2.5, 3.2), "rectangle:7.5x3", step=0.3, max_points=8, **place
        ).finish()
        modes = ft.spectrum("model.toml", "disk:3", degree=3, mesh_size=1)
        coupled = ft.stability("model.toml", "rectangle:7.5x3", **place)
        first = diagram.special[0]
        found = [first.value, first.multiplicity, len(diagram.branches), modes.modes[1].k2]
        print(json.dumps([*found, coupled.modes[0].growth, str(modes)]))
    """
    value, multiplicity, branches, k2, rate, text = on_ranks(2, script)
    wave = (2 * np.pi / 7.5) ** 2
    assert (multiplicity, branches) == (2, 2) and value == approx(1.5 + wave + 0.5 / wave, rel=1e-6)
    assert k2 == approx((1.8411837813 / 3) ** 2, rel=1e-4)
    assert rate == approx(np.linalg.eigvals([[2 - wave, 4], [-3, -4 - 8 * wave]]).max(), rel=1e-4)
    assert text == str(ft.spectrum(tmp_path / "model.toml", "disk:3", degree=3, mesh_size=1))


def test_a_pattern_that_is_free_to_turn_is_followed_to_the_end(models):
    place = {"degree": 4, "mesh_size": 0.7, "step": 0.2}
    diagram = ft.continue_branches(
        models["brusselator"], "b", (2.5, 3.3), "disk:2", **place
    ).finish()
    last = diagram.branches[1].points[-1]
    assert last.value == 3.3 and last.stable
    run = diagram.simulate(last, until=20)
    assert run.species["u"].std == approx(last.species["u"].std, rel=1e-5)
