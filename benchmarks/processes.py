"""Run each contender in a process of its own, to measure it whole."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
ONE_THREAD = {f"{each}_NUM_THREADS": "1" for each in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def measure(*command: object) -> dict[str, Any]:
    """The JSON that the command prints last, with its wall time and its peak memory in MB."""
    began = time.perf_counter()
    environment = {"UCX_TLS": "self,sm,tcp"} | dict(os.environ) | ONE_THREAD
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, env=environment
    ) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(map(str, command))} failed")
    whole = {"process": time.perf_counter() - began, "memory": usage.ru_maxrss / 1024}
    return dict(json.loads(output.splitlines()[-1])) | whole


def measure_ours(ranks: int = 1, **request: Any) -> dict[str, Any]:
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return measure(*launcher, sys.executable, HERE / "ours.py", json.dumps(request))
