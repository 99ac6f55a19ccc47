"""A run's report on its resolution, its error and its probes."""

import re

import pytest

import femturing as ft

FRONT = ft.Model(
    ["u"],
    reaction={"u": "u*(1 - u)*(u - 0.25)"},
    diffusion={"u": 1},
    initial={"u": "1/(1 + exp((x - 10)/sqrt(2)))"},
)


def sections(source, path):
    page = ft.report(source, path).read_text()
    found = dict(re.findall(r'<section id="(.*?)">(.*?)</section>', page, re.DOTALL))
    return found | {"header": page[page.index("<header>") : page.index("</header>")]}


def test_an_unresolved_run_says_so_at_the_top(tmp_path):
    with pytest.warns(ft.FemturingWarning, match="not resolved"):
        run = ft.simulate(FRONT, "interval:40", mesh_size=2, until=30, snapshots=1)
    page = sections(run, tmp_path / "page.html")
    assert re.search(f'"alert">This run is not resolved.*{run.resolution.advice}', page["header"])
    assert "degree 1 and 21 nodes, the run is not resolved" in page["accuracy"]
    assert "<table" not in page["accuracy"] and "probes" not in page


def test_a_stored_run_of_high_degree_shows_its_error_and_its_probes(tmp_path):
    # The front's middle is at x = 10 + t/sqrt(8).
    probes = [(10 + 20 / 8**0.5, 1), (1, 0.5)]
    options = {"until": 20, "degree": 4, "accuracy": 0.01, "snapshots": 1, "probes": probes}
    run = ft.simulate(FRONT, "rectangle:30x15", out=tmp_path / "run", **options)
    page = sections(run.folder, tmp_path / "page.html")
    assert "alert" not in page["header"] and "With degree 4" in page["accuracy"]
    assert "is within the target of 1%" in page["accuracy"] and run.error.flags in page["accuracy"]
    assert page["accuracy"].count("<tr>") == 1 + len(run.error.runs)
    values = re.findall(r"<td>[\d.]+, [\d.]+</td><td>(.*?)</td>", page["probes"])
    assert list(map(float, values)) == pytest.approx([0.5, 1], abs=0.01)
    assert all("<img" in page[name] for name in ("pattern", "accuracy", "snapshots", "probes"))
