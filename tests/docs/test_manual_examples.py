"""The examples of the README and the tutorial, taken from the pages and run in order."""

import math
import re
from pathlib import Path

import click
import pytest
from manual_pages import ROOT, blocks, commands

from femturing.cli import LazyCommands


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_process(name, *arguments):
    """A command's JSON. A process for each would spend most of its time on imports."""
    command = LazyCommands().get_command(click.Context(LazyCommands()), name)
    return command.main(list(arguments), standalone_mode=False).data


def follow(text, call):
    """Save a page's files and run its code. Return the commands' answers and the variables."""
    answers, variables = [], {}
    for language, content in blocks(text):
        if language == "sh":
            answers += [call(*words) for words in commands(content) if words != ["test"]]
        elif language == "python":
            exec(content, variables)
        else:
            Path(re.match(r"# (\S+)\n", content)[1]).write_text(content, encoding="utf-8")
    return answers, variables


def briefly(*words):
    """A large run, on one rank and a coarse mesh, stopped early. An option's last value counts."""
    return in_process(*words, "--ranks=1", "--mesh-size=1.5", "--until=0.01", "--snapshots=2")


@pytest.mark.filterwarnings("ignore:The mesh is too coarse.*size 1")
def test_the_readme():
    Path("meshes").symlink_to(ROOT / "meshes")
    (lake, sphere), variables = follow((ROOT / "README.md").read_text(encoding="utf-8"), briefly)

    assert lake["t"] == sphere["t"] == pytest.approx(0.01)
    assert lake["species"]["u"]["mean"] == pytest.approx(0.5, rel=0.01)  # delta
    assert sphere["species"]["u"]["mean"] == pytest.approx(4.5, rel=0.01)  # a
    assert Path(lake["picture"]).is_relative_to(Path("runs").absolute())
    assert Path("pattern.png").exists()
    onset = 2 * math.pi / math.sqrt(4.5 / math.sqrt(8))
    assert variables["run"].pattern.wavelength == pytest.approx(onset, rel=0.15)


def test_the_tutorial():
    text = (ROOT / "docs/guide/on-my-lake.md").read_text(encoding="utf-8")
    (analysis, onsets, mesh, modes, run, *_), variables = follow(text, in_process)

    # J = [[10/3, -5], [10, -4]], so the onset solves (10 D/3 - 4)² = 4 D det J, or
    # 25 D² - 390 D + 36 = 0.
    onset = (195 + math.sqrt(195**2 - 25 * 36)) / 25
    assert onsets["thresholds"][0]["value"] == pytest.approx(onset)
    assert analysis["selected"]["state"] == pytest.approx({"algae": 5, "grazers": 10})
    wavelength = analysis["selected"]["fastest"]["wavelength"]
    assert run["pattern"]["wavelength"] == pytest.approx(wavelength, rel=0.1)
    assert variables["algae"].min() == pytest.approx(run["species"]["algae"]["min"])
    assert variables["lowest"] < onset

    for claim in [
        f"wavelength {wavelength:.2f} ",
        f"above {onset:.2f}.",
        f"{mesh['components']} piece, {mesh['holes']} hole and an area of {mesh['measure']:.1f}",
        f" {modes['unstable']} modes grow",
        f"ends in `{run['pattern']['class']}`",
    ]:
        assert claim in text
    for file in re.findall(r"`(\S+\.(?:png|html))`", text):
        assert Path(file).exists()
