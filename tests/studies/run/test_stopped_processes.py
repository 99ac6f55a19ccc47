"""Real processes that are told to stop, or in which one rank fails."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

import femturing as ft
from femturing.app.cli.launch import find_mpiexec
from femturing.studies.run import space_of, state_of

# Only a signal or a failure ends a run this long.
ENDLESS = {"domain": "interval:6", "mesh_size": 0.2, "until": 1e6, "step": 0.01, "snapshots": 1}

FAILING_RUN = f"""
import femturing as ft
import femturing.backend
from mpi4py import MPI

def progress(t, end):
    if t > 0.1 and MPI.COMM_WORLD.rank == 1:
        raise KeyError("one rank's own")

ft.simulate("model.toml", out="run", progress=progress, checkpoint_seconds=0, **{ENDLESS})
"""
FAILING_RANKS = """
import sys
import femturing.backend
from femturing.core import aborting
from mpi4py import MPI

failing = sys.argv[1:]
aborting.PATIENCE = 60 if len(failing) == MPI.COMM_WORLD.size else 0
if str(MPI.COMM_WORLD.rank) in failing:
    raise KeyError("one rank's own")
MPI.COMM_WORLD.barrier()
"""


@pytest.fixture
def started(brusselator, tmp_path, monkeypatch):
    monkeypatch.setattr("femturing.studies.run.running.save_picture", lambda *_: None)
    (tmp_path / "model.toml").write_text(brusselator.to_toml())

    @contextmanager
    def start(*command):
        streams = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
        }
        with subprocess.Popen(
            command, cwd=tmp_path, env=dict(os.environ), text=True, **streams
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    return start


def assert_goes_on(folder, t):
    """From the checkpoint at time t, with no step taken twice, as if it had never stopped."""
    seen, end = [], t + 5 * ENDLESS["step"]
    run = ft.resume(folder, until=end, progress=lambda t, _: seen.append(t))
    whole = ft.simulate(run.model, **ENDLESS | {"until": end})
    assert seen == pytest.approx(whole.series["t"][-5:])
    assert run.series["t"] == pytest.approx(whole.series["t"])
    assert list(run.times) == [0, end]
    found, expected = (space_of(each).gather(state_of(each)) for each in (run, whole))
    assert found == pytest.approx(expected, abs=1e-4)


def assert_one_traceback(process):
    _, err = process.communicate(timeout=100)
    assert process.returncode == 1
    assert err.count("Traceback") == 1
    assert err.endswith("""KeyError: "one rank's own"\n""")


@pytest.mark.parametrize(
    ("ranks", "number"), [(1, signal.SIGTERM), (2, signal.SIGTERM), (1, signal.SIGUSR1)]
)
def test_a_signal_leaves_a_checkpoint_of_the_last_step(started, tmp_path, ranks, number):
    words = [f"--{name.replace('_', '-')}={value}" for name, value in ENDLESS.items()]
    # Timed checkpoints write the rows out early. They lag one step behind the signal's.
    words += ["--out=run", f"--ranks={ranks}", "--checkpoint-seconds=0", "--json"]
    series = tmp_path / "run/series.csv"
    with started(sys.executable, "-m", "femturing", "run", "model.toml", *words) as process:
        while not series.exists() or series.read_bytes().count(b"\n") < 3:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(number)
        out, err = process.communicate(timeout=100)
    assert process.returncode == 143
    assert err.endswith("To go on: femturing resume run\nInterrupted.\n")
    assert json.loads(out)["error"]["kind"] == "interrupted"
    stopped = ft.load_run(tmp_path / "run")
    assert stopped.status == "interrupted" and stopped.t > 0
    assert_goes_on(tmp_path / "run", stopped.t)


def test_a_script_that_fails_on_one_rank_ends_and_can_be_resumed(started, tmp_path):
    with started(find_mpiexec(), "-n", "2", sys.executable, "-c", FAILING_RUN) as process:
        assert_one_traceback(process)
    assert_goes_on(tmp_path / "run", 0.1)


@pytest.mark.parametrize("failing", ["0", "0 1"])
def test_a_script_prints_one_traceback_whichever_ranks_fail(started, failing):
    script = [sys.executable, "-c", FAILING_RANKS, *failing.split()]
    with started(find_mpiexec(), "-n", "2", *script) as process:
        assert_one_traceback(process)
