"""What all commands share, tried on a small command that misbehaves on request."""

import json
import os
import pty
import select
import signal
import subprocess
import sys

import pytest

from femturing.app.cli.launch import find_mpiexec

PROBE = """
import ctypes, os, signal, time
import click, numpy
from femturing.app.cli.options import json_option, meshing_options
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress
from femturing.core.errors import ComputationError, InputError, warn

@click.command("probe")
@click.argument("action")
@meshing_options
@json_option
def command(action, mesh_size, degree):
    from mpi4py import MPI
    comm = MPI.COMM_WORLD
    last = comm.rank == comm.size - 1
    if action == "refuse":
        raise InputError("no [bold]such[/] thing")
    if action == "fail":
        raise ComputationError("it diverged")
    if action in ("crash", "exhaust"):
        from femturing.core import aborting
        aborting.PATIENCE = 0  # No other rank will fail.
    if action == "exhaust" and comm.rank == 0:
        raise MemoryError
    if action == "crash" and last:
        raise KeyError("oops")
    if action == "die" and last:
        os.kill(os.getpid(), signal.SIGKILL)
    if action == "chatter":
        print("from Python")
        ctypes.CDLL(None).puts(b"from C")
        warn("mind\\nthe gap")
    if action == "wait":
        import femturing.backend, petsc4py.PETSc
        comm.barrier()
    if action in ("count", "wait"):
        with showing_progress("t") as progress:
            for t in range(101):
                progress(t, 100)
            while action == "wait":
                comm.barrier() if last else time.sleep(60)
    comm.barrier()
    data = {"ranks": comm.size, "values": numpy.array([1, numpy.nan])}
    return Answer(data, f"[red]{comm.size} ranks")
"""
REGISTER = """
import os, femturing.app.cli.commands
femturing.app.cli.COMMANDS["probe"] = ""
femturing.app.cli.commands.__path__.append(os.path.dirname(__file__))
"""
COMMAND = [sys.executable, "-m", "femturing", "probe"]
one_and_two_ranks = pytest.mark.parametrize("ranks", [1, 2])


@pytest.fixture(autouse=True)
def probe(tmp_path, monkeypatch):
    (tmp_path / "probe.py").write_text(PROBE)
    (tmp_path / "sitecustomize.py").write_text(REGISTER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


def start(*command, stderr=subprocess.PIPE):
    return subprocess.Popen(
        command,
        env=dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    )


@one_and_two_ranks
def test_json_is_alone_on_standard_output(femturing, ranks):
    done = femturing("probe", "chatter", "--ranks", ranks, "--json")
    assert done.returncode == 0
    assert json.loads(done.stdout) == {"ranks": ranks, "values": [1, None]}
    assert done.stderr.count("from C") == ranks
    assert done.stderr.count("from Python") == 1
    assert done.stderr.count("Warning: mind the gap") == 1


@one_and_two_ranks
def test_text_is_printed_once_and_progress_is_sparse(femturing, ranks):
    done = femturing("probe", "count", "--ranks", ranks)
    assert done.stdout == f"[red]{ranks} ranks\n"
    assert done.stderr.count("t = ") == 1


@pytest.mark.parametrize(
    ("ranks", "action", "status", "kind", "message"),
    [
        (1, "fail", 1, "computation", "it diverged"),
        (2, "refuse", 2, "input", "no [bold]such[/] thing"),
        (2, "exhaust", 1, "computation", "Out of memory. Try a coarser mesh or a smaller domain."),
    ],
)
def test_an_error_is_one_line(femturing, ranks, action, status, kind, message):
    done = femturing("probe", action, "--ranks", ranks, "--json")
    assert (done.returncode, done.stderr) == (status, f"Error: {message}\n")
    assert json.loads(done.stdout) == {"error": {"kind": kind, "message": message}}


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["modles"], "Did you mean 'models'"),
        (["probe", "x", "--mesh-sise", "1"], "--mesh-size"),
        (["probe", "x", "--mesh-size", "0,5"], "'0,5' is not a number"),
        (["probe", "x", "--ranks", "2", "--mesh-size", "inf"], "not a finite number"),
        (["probe", "x", "--ranks", "0"], "--ranks"),
        (["probe", "--ranks", "2"], "Missing argument"),
    ],
)
def test_usage_errors(femturing, args, cause):
    done = femturing(*args, "--json")
    assert done.returncode == 2
    assert done.stderr.count(cause) == 1
    assert cause in json.loads(done.stdout)["error"]["message"]


def test_a_bug_on_one_rank_ends_all(femturing):
    done = femturing("probe", "crash", "--ranks", 2, "--json", timeout=60)
    assert done.returncode == 70
    assert done.stderr.count("Traceback") == 1
    assert "oops" in json.loads(done.stdout)["error"]["message"]


def test_a_killed_rank_is_a_failed_computation(femturing):
    done = femturing("probe", "die", "--ranks", 2, "--json", timeout=60)
    assert done.returncode == 1
    assert "rank died" in json.loads(done.stdout)["error"]["message"]


@pytest.mark.parametrize(
    ("args", "status", "key"),
    [([], 0, "ranks"), (["--ranks", "2"], 0, "ranks"), (["--ranks", "3"], 2, "error")],
)
def test_the_users_own_mpiexec_is_not_nested(args, status, key):
    process = start(find_mpiexec(), "-n", "2", *COMMAND, "count", "--json", *args)
    out, _ = process.communicate(timeout=60)
    assert process.returncode == status
    assert key in json.loads(out)


def test_a_launcher_of_another_mpi_is_refused(femturing, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "0")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    done = femturing("probe", "count")
    assert done.returncode == 2
    assert "started 4 processes, but MPI sees 1" in done.stderr


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGTERM), (2, signal.SIGINT)])
def test_an_interruption_ends_cleanly(ranks, number):
    process = start(*COMMAND, "wait", "--ranks", str(ranks), "--json")
    assert process.stderr.readline().startswith("t = 0 of 100")
    process.send_signal(number)
    out, err = process.communicate(timeout=60)
    assert (process.returncode, err) == (128 + number, "Interrupted.\n")
    assert json.loads(out)["error"]["kind"] == "interrupted"


@one_and_two_ranks
def test_a_terminal_gets_a_bar(ranks, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    process = start(*COMMAND, "count", "--ranks", str(ranks), "--json", stderr=terminal)
    out, _ = process.communicate(timeout=60)
    shown = b""
    while select.select([screen], [], [], 0.2)[0]:
        shown += os.read(screen, 65536)
    os.close(screen)
    os.close(terminal)
    assert json.loads(out)["ranks"] == ranks
    assert b"t = 100 of 100" in shown
    assert b"100%" in shown


def test_a_reader_that_leaves_early_is_no_failure():
    process = start(*COMMAND, "quiet")
    process.stdout.close()
    assert (process.stderr.read(), process.wait(timeout=60)) == ("", 0)
