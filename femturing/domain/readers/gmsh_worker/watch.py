"""End a Gmsh that fills the memory, never finishes, or has lost its caller."""

import os
import resource
import time
from pathlib import Path


def watch(
    parent: int, most_bytes: float, seconds: float, seconds_per_mb: float
) -> tuple[str, float]:
    """Returns once a limit is passed. A large mesh takes memory as it grows, and so earns time."""
    peak = 0
    while os.getppid() == parent:
        peak = max(peak, resident_bytes())
        if peak > most_bytes:
            return "out of memory", most_bytes
        if time.process_time() > seconds + seconds_per_mb * peak / 1e6:
            return "out of time", time.process_time()
        time.sleep(0.1)
    os._exit(1)


def resident_bytes() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:  # macOS. On Linux, this figure would start from the caller's.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
