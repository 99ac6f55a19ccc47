"""Keep the Gmsh worker between meshes, as loading it takes longer than most meshes do."""

import atexit
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

_WORKER = Path(__file__).with_name("gmsh_worker.py")

# By the process that started it, since a forked copy of this one must start its own.
_workers: dict[int, subprocess.Popen[bytes]] = {}
_one_at_a_time = threading.Lock()


def run_worker(file: Path, answer: Path, log: Path, request: dict[str, Any]) -> int:
    """Have Gmsh open `file` in that file's folder. Returns the exit status."""
    line = json.dumps([*map(str, (file, answer, log)), request]).encode() + b"\n"
    with _one_at_a_time:
        worker = _running_worker()
        assert worker.stdin is not None and worker.stdout is not None
        status = b""
        try:
            with suppress(BrokenPipeError):
                worker.stdin.write(line)
            status = worker.stdout.readline()
            if not status:  # The worker itself died, and not one of its forks.
                log.write_bytes(worker.communicate()[1])
        finally:
            if not status:
                stop_worker()
        return int(status or worker.returncode)


@atexit.register
def stop_worker() -> None:
    if (worker := _workers.pop(os.getpid(), None)) is not None:
        with worker:
            if worker.poll() is None:
                os.killpg(worker.pid, signal.SIGKILL)


def _running_worker() -> subprocess.Popen[bytes]:
    worker = _workers.get(os.getpid())
    if worker is None or worker.poll() is not None:
        stop_worker()
        worker = _workers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", str(_WORKER)],
            bufsize=0,
            cwd="/",
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # It forks, so it must have no threads.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,  # A Ctrl-C is for this process to act on.
        )
    return worker
