"""The manual's examples, taken from the pages and run in order."""

import contextlib
import io
import math
import re
from pathlib import Path

import click
import pytest
from manual_pages import ROOT, blocks, commands, links
from matplotlib.figure import Figure

from femturing.app.cli import LazyCommands

GUIDE = ROOT / "docs/guide"
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    """Nothing here looks at a picture, and drawing takes longer than the runs do."""
    save = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda *args, **options: save(*args, **options | {"dpi": 20})
    )


def in_process(name, *arguments):
    """A command's answer. A process for each would spend most of its time on imports."""
    command = LazyCommands().get_command(click.Context(LazyCommands()), name)
    return command.main(list(arguments), standalone_mode=False)


def alike(shown, printed):
    """Whether two lines have the same words, and the same numbers to 1%."""
    words = [NUMBER.sub("#", line).split() for line in (shown, printed)]
    numbers = [[float(each) for each in NUMBER.findall(line)] for line in (shown, printed)]
    return words[0] == words[1] and numbers[0] == pytest.approx(numbers[1], rel=0.01)


def missing_lines(shown, printed):
    """A page may leave lines out of the output, but may not invent any."""
    return [
        line
        for line in shown.splitlines()
        if line and not any(alike(line, other) for other in printed.splitlines())
    ]


def follow(text, call=in_process):
    """Save a page's files, run its code and check the output that it shows.

    Return the commands' JSON and the Python variables.
    """
    data, variables, printed = [], {}, ""
    for language, content in blocks(text):
        if language == "sh":
            answers = [call(*words) for words in commands(content) if words != ["test"]]
            data += [answer.data for answer in answers]
            printed = "\n".join(str(answer.text) for answer in answers)
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(content, variables)
            printed = output.getvalue()
        elif language == "text":
            assert missing_lines(content, printed) == [], printed
        elif file := re.match(r"# (\S+)\n", content):
            Path(file[1]).write_text(content, encoding="utf-8")
    return data, variables


def read(page):
    return page.read_text(encoding="utf-8")


def briefly(*words):
    """A large run, on one rank and a coarse mesh, stopped early. An option's last value counts."""
    mesh = [] if "--mesh-size" in words else ["--mesh-size=1.5"]
    return in_process(*words, *mesh, "--ranks=1", "--until=0.01", "--snapshots=2")


@pytest.mark.filterwarnings("ignore:The mesh is too coarse.*size 1")
def test_the_readmes_commands_start_and_its_python_grows_a_pattern():
    """For the commands this is a smoke test: they stop long before a pattern could form."""
    (lake, sphere), variables = follow(read(ROOT / "README.md"), briefly)

    assert lake["status"] == sphere["status"] == "finished"
    assert Path(lake["picture"]).is_relative_to(Path("runs").absolute())
    assert Path("pattern.png").exists()
    onset = 2 * math.pi / math.sqrt(4.5 / math.sqrt(8))
    assert variables["run"].pattern.wavelength == pytest.approx(onset, rel=0.15)


def test_the_guide():
    first, *rest = links(read(GUIDE / "turing-patterns.md").split("## How to use this guide")[1])
    assert first == "../install.md"
    pages = {name: read(GUIDE / name) for name in rest}
    assert {*pages, "turing-patterns.md"} == {page.name for page in GUIDE.glob("*.md")}
    data, variables = {}, {}
    for name, text in pages.items():
        data[name], variables[name] = follow(text)
        for file in re.findall(r"`(\S+\.(?:png|html|csv|xdmf))`", text):
            assert Path(file).exists()

    analysis, _, onsets, _ = data["can-it-pattern.md"]
    _, _, run, *_ = data["on-my-lake.md"]
    coarse, checked, other = data["can-i-trust-it.md"]
    # J = [[10/3, -5], [10, -4]], so the onset solves (10 D/3 - 4)² = 4 D det J, or
    # 25 D² - 390 D + 36 = 0.
    onset = (195 + math.sqrt(195**2 - 25 * 36)) / 25
    assert onsets["thresholds"][0]["value"] == pytest.approx(onset)
    assert analysis["selected"]["state"] == pytest.approx({"algae": 5, "grazers": 10})
    wavelength = analysis["selected"]["fastest"]["wavelength"]
    assert run["pattern"]["wavelength"] == pytest.approx(wavelength, rel=0.1)
    assert f"wavelength {wavelength:.2f} " in pages["can-it-pattern.md"]
    assert f"above {onset:.2f}." in pages["can-it-pattern.md"]

    # What the prose of "Can I trust it?" says of its checks.
    algae = run["species"]["algae"]
    assert (run["status"], coarse["status"]) == ("steady", "finished")
    assert checked["error"]["reached"]
    assert other["pattern"] != run["pattern"]

    assert variables["results.md"]["algae"].min() == pytest.approx(algae["min"], rel=0.05)
    assert variables["results.md"]["lowest"] == pytest.approx(18.83, abs=0.05)


@pytest.mark.filterwarnings("ignore:u undershot zero by up to .*e-1[5-9] ")
@pytest.mark.filterwarnings("ignore:This run is not resolved")
def test_the_errors_in_space_are_as_shown():
    follow(read(ROOT / "docs/internals/accuracy.md"))


def test_invented_output_is_found():
    printed = "algae  4.88098\nPattern: cold-spots, 7 spots"
    invented = ["algae 4.7", "Pattern: hot-spots, 7 spots", "Pattern: cold-spots, 6 spots"]
    assert missing_lines("\n".join(["algae 4.881", "", *invented]), printed) == invented
