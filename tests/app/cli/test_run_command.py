import json
import math
from pathlib import Path

import pytest

# u = 2 + cos(x) exp(-d t) and v = v(0) exp(-t) solve it on [0, pi].
DECAY = """
species = ["u", "v"]
[parameters]
d = 1
[reaction]
u = 0
v = "-v"
[diffusion]
u = "d"
v = 1
[initial]
u = 2
v = 1
"""
RUN = ["run", "my decay.toml", "--domain", f"interval:{math.pi}", "--mesh-size", 0.05, "--until", 1]


@pytest.fixture(autouse=True)
def model_file(tmp_path):
    (tmp_path / "my decay.toml").write_text(DECAY)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_options_reach_the_solver(femturing, tmp_path, ranks):
    start = ["--initial", "u=2 + cos(x)", "--initial", "v=max(3, 1)"]
    options = ["--set", "d=1/2", "--petsc", "-snes_monitor", "--out", "my results"]
    done = femturing(*RUN, *start, *options, "--ranks", ranks, "--json")
    assert done.returncode == 0, done.stderr
    answer = json.loads(done.stdout)
    assert answer["t"] == 1
    assert answer["species"]["u"]["max"] == pytest.approx(2 + math.exp(-0.5), rel=2e-3)
    assert answer["species"]["v"]["mean"] == pytest.approx(3 / math.e, rel=5e-3)
    assert "SNES Function norm" in done.stderr
    assert Path(answer["picture"]).read_bytes().startswith(b"\x89PNG")
    assert Path(answer["paraview"]).samefile(tmp_path / "my results/solution.xdmf")


def test_a_run_takes_a_fresh_folder_and_is_not_overwritten_unasked(femturing, tmp_path):
    (tmp_path / "runs/my-decay-4").mkdir(parents=True)
    folder = "runs/my-decay-5"
    assert f"Picture: {folder}/pattern.png" in femturing(*RUN).stdout
    refused = femturing(*RUN, "--out", folder)
    assert refused.returncode == 2
    assert folder in refused.stderr
    assert femturing(*RUN, "--out", folder, "--overwrite").returncode == 0


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["--set", "dd=1"], "Did you mean 'd'"),
        (["--set", "d"], "NAME=VALUE"),
        (["--until", "soon"], "'steady'"),
        (["--domain", "absent.msh", "--ranks", 2], "absent.msh"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(femturing, tmp_path, args, cause):
    done = femturing(*RUN, *args)
    assert (done.returncode, done.stdout) == (2, "")
    assert len(done.stderr.splitlines()) == 1
    assert cause in done.stderr
    assert not (tmp_path / "runs").exists()


def test_a_decimal_comma_is_refused_with_the_remedy(femturing):
    done = femturing(*RUN, "--set", "d=0,5")
    assert done.returncode == 2 and "Write decimals with a point" in done.stderr


def test_a_blow_up_is_a_failed_computation(femturing, tmp_path):
    (tmp_path / "my decay.toml").write_text(DECAY.replace('"-v"', '"4*v^2"'))
    done = femturing(*RUN, "--json")
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert "t = 0.2" in json.loads(done.stdout)["error"]["message"]
