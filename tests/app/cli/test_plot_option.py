import click
import pytest

from femturing import InputError
from femturing.app.cli import LazyCommands

VARY = "--vary d1 --range 0.001 0.1"


@pytest.mark.parametrize(
    "words",
    [
        "analyze weak-allee",
        f"threshold weak-allee {VARY}",
        f"amplitude weak-allee {VARY}",
        f"map weak-allee {VARY} --vary d2 --range 0.1 1",
        "spectrum weak-allee",
        "mesh interval:1",
    ],
)
def test_no_command_draws_over_a_file_unasked(words, tmp_path):
    name, *arguments = words.split()
    command = LazyCommands().get_command(click.Context(LazyCommands()), name)
    mine = tmp_path / "pond.png"
    mine.write_text("my own")
    with pytest.raises(InputError, match="--overwrite"):
        command.main([*arguments, "--plot", str(mine)], standalone_mode=False)
    assert mine.read_text() == "my own"


def test_overwrite_draws_again(tmp_path):
    command = LazyCommands().get_command(click.Context(LazyCommands()), "analyze")
    picture = tmp_path / "analysis.svg"
    picture.write_text("old")
    answer = command.main(["weak-allee", f"--plot={picture}", "--overwrite"], standalone_mode=False)
    assert answer.data["picture"] == picture
    assert "<svg" in picture.read_text()
