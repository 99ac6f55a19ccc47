"""The file of results: an entry for each case and solver, so that each can be measured again."""

import fcntl
import json
import os
import platform
import re
import subprocess
from pathlib import Path

DEFAULT = Path("runs/benchmarks.json")


def record(path: Path, case: str, solver: str, entry: dict) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        results = json.loads(file.read() or "{}")
        results.setdefault(case, {})[solver] = entry | {"machine": _machine(), "commit": _commit()}
        text = json.dumps(results, indent=1)
        file.truncate(0)
        file.write(text + "\n")


def _machine() -> str:
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GB"


def _commit() -> str:
    command = ["git", "-C", Path(__file__).parent, "describe", "--always", "--dirty"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()
