"""--ranks: run the command under mpiexec, and make that look like one process."""

import ctypes
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from femturing.app.cli import failure
from femturing.app.cli.launch import find_mpiexec
from femturing.app.cli.output import TERMINAL_WIDTH, Output, ignoring_closed_pipe, terminal_width
from femturing.core.errors import ComputationError
from femturing.core.launcher import may_span_machines

_PR_SET_PDEATHSIG = 1
# Open MPI 4 and 5 would refuse more ranks than physical cores.
_OPEN_MPI_SETTINGS = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def run_on_ranks(count: int, args: list[str], output: Output) -> int:
    """Pass signals to the ranks and their answer to the user. Return the exit status."""
    mpiexec = find_mpiexec()
    is_open_mpi = Path(mpiexec).with_name("ompi_info").exists()
    environment = {**_OPEN_MPI_SETTINGS, **os.environ, failure.SUPERVISED: "1"}
    if count > (os.cpu_count() or 1) and not may_span_machines():
        # In MPICH, a rank that waits would spin on the core that another needs.
        environment.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    if width := terminal_width():
        environment[TERMINAL_WIDTH] = str(width)
    process = subprocess.Popen(
        [mpiexec, "-n", str(count), sys.executable, "-P", "-m", "femturing", *args],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        errors="replace",
        # Apart from the terminal, or mpiexec would get each Ctrl-C twice and kill the ranks.
        start_new_session=True,
        preexec_fn=_die_with_parent if sys.platform == "linux" else None,
    )
    received: list[int] = []

    def forward(number: int, _frame: object) -> None:
        insisting = number == signal.SIGINT and bool(received)
        received.append(number)
        # On SIGINT or SIGTERM, Open MPI kills the ranks before they can write a checkpoint.
        process.send_signal(signal.SIGUSR1 if is_open_mpi and not insisting else number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, forward)
    answer = _relay(process, output)
    status = process.wait()
    if received:
        # The ranks may have died before they could speak, so this process speaks for them.
        return failure.report(failure.Stopped(received[0]), output)
    if status not in failure.KINDS and status != 0:
        raise ComputationError(
            f"An MPI rank died (mpiexec ended with status {status}). It may have run out of memory."
        )
    if output.as_json:
        if answer is None:
            raise ComputationError(f"mpiexec ended with status {status} before any answer.")
        output.write_json(answer)
    return status


def _relay(process: subprocess.Popen[str], output: Output) -> dict | None:
    """mpiexec prints among the ranks' lines. Keep the JSON answer, and pass the rest on."""
    answer = None
    for line in process.stdout or ():
        if output.as_json and '{"' in line and line.endswith("}\n"):
            # Open MPI may put an unfinished line of the progress bar in front.
            start = line.index('{"')
            answer, line = json.loads(line[start:]), line[:start]
        if not (line.startswith("[mpiexec@") and "Ctrl-C" in line):
            with ignoring_closed_pipe():
                print(line, end="", flush=True)
    return answer


def _die_with_parent() -> None:
    # A kill -9 of the command must not leave the ranks running.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
