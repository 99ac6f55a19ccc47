"""Whether memory, open files, MPI communicators and the cost of a step stay flat in long work.

python benchmarks/memory.py [--scale 0.1] [implicit|rkc|solves|meshes|forms|ranks|spectra|degree]

Each study runs in a process of its own, on Linux, and never calls the garbage collector.
`degree` compares the peak memory at degree 4 with that at degree 1, for as many nodes.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from processes import measure, measure_ours

import femturing as ft

WARM_UP = 0.2  # of a study: caches and the allocator fill first
LONGEST_STEP = 1 / 128
MOST_COMMUNICATORS = 4096  # to try for; MPICH has about 2,000
# Mesh sizes at degrees 1 and 4 that give about as many nodes, and over 200,000.
EQUAL_NODES = {"rectangle:112x112": (0.25, 1), "disk:56": (0.235, 1.1), "box:15x15x15": (0.25, 1)}
BRUSSELATOR = ft.Model(
    ["u", "v"],
    parameters={"a": 2, "b": 3, "d": 4},
    reaction={"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
    diffusion={"u": 0.2, "v": "d"},
)


class Gauge:
    """Call `tick` after each step or solve. It takes readings after the warm-up and at the end."""

    def __init__(self, count: int) -> None:
        self.count, self._ticks = count, 0
        self._window = int(WARM_UP * count) // 2
        self._clock = 0.0
        self.readings: list[dict[str, float]] = []

    def tick(self) -> None:
        self._ticks += 1
        if self._ticks in (self._window, self.count - self._window):
            self._clock = time.process_time()
        if self._ticks in (2 * self._window, self.count):
            cost = (time.process_time() - self._clock) / self._window
            free = free_communicators()  # First, because the first count takes memory itself.
            self.readings.append(
                {
                    "memory": private_megabytes(),
                    "files": len(os.listdir("/proc/self/fd")),
                    "communicators": free,
                    "cost": cost,
                }
            )


def private_megabytes() -> float:
    """Without the libraries' pages: the system may drop those, which would hide a leak."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return sum(int(status[kind].split()[0]) for kind in ("RssAnon", "VmSwap")) / 1024


def free_communicators() -> int:
    from mpi4py import MPI

    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < MOST_COMMUNICATORS:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def long_run(method: str, gauge: Gauge, folder: str) -> None:
    """An oscillation, so that the last steps are as hard as the first."""
    ft.simulate(
        BRUSSELATOR.with_parameters(b=6, d=0.2),
        "interval:6",
        mesh_size=0.2,
        until=gauge.count * LONGEST_STEP,
        method=method,
        petsc_options={"ts_adapt_dt_max": LONGEST_STEP},
        out=folder,
        checkpoint_seconds=2,
        progress=lambda *_: gauge.tick(),
    )


def many_solves(gauge: Gauge, folder: str, remesh: bool = False, **options: object) -> None:
    square = ft.load_domain("rectangle:4x4", mesh_size=0.2)
    for index in range(gauge.count):
        shift = index / gauge.count
        domain = ft.load_domain(f"disk:{2 + shift / 10}", mesh_size=0.2) if remesh else square
        stored = {"out": folder, "overwrite": True, "snapshots": 2} if index % 10 == 5 else {}
        model = BRUSSELATOR.with_parameters(b=3 + shift / 10)
        ft.simulate(model, domain, until=0.02, **stored, **options)
        gauge.tick()


def many_spectra(gauge: Gauge, folder: str) -> None:
    square = ft.load_domain("rectangle:4x4", mesh_size=0.2)
    for index in range(gauge.count):
        model = BRUSSELATOR.with_parameters(b=3 + index / gauge.count / 10)
        ft.spectrum(model, square, count=4)
        ft.stability(model, square, count=2)
        gauge.tick()


# How many steps or solves, on how many ranks.
STUDIES: dict[str, tuple[int, int, Callable[[Gauge, str], None]]] = {
    "implicit": (100_000, 1, partial(long_run, "implicit")),
    "rkc": (100_000, 1, partial(long_run, "rkc")),
    "solves": (500, 1, many_solves),
    "meshes": (100, 1, partial(many_solves, remesh=True)),
    "forms": (100, 1, partial(many_solves, assembly="form")),
    "ranks": (100, 2, many_solves),
    "spectra": (50, 1, many_spectra),
}


def run_study(name: str, count: int, folder: str) -> None:
    gauge = Gauge(count)
    STUDIES[name][2](gauge, folder)
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"readings": gauge.readings}))


def report(name: str, scale: float) -> None:
    count, ranks, _ = STUDIES[name]
    count = max(10, round(scale * count))
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        ran = measure(*launcher, sys.executable, __file__, "--inside", name, count, folder)
    early, late = ran["readings"]
    print(
        f"| {name} | {count:,} | {early['memory']:.1f} | {late['memory']:.1f} | "
        f"{late['files'] - early['files']:+} | "
        f"{early['communicators'] - late['communicators']:+} | "
        f"{late['cost'] / early['cost']:.2f} |",
        flush=True,
    )


def compare_degrees() -> None:
    print("| Domain | Nodes at degree 1 | At degree 4 | MB at degree 1 | At degree 4 | Ratio |")
    print("|---" * 6 + "|")
    for domain, sizes in EQUAL_NODES.items():
        low, high = (
            measure_ours(model="weak-allee", domain=domain, degree=p, mesh_size=size, until=0.02)
            for p, size in zip((1, 4), sizes, strict=True)
        )
        print(
            f"| {domain} | {low['nodes']:,} | {high['nodes']:,} | {low['memory']:.0f} | "
            f"{high['memory']:.0f} | {high['memory'] / low['memory']:.2f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, "degree"])
    parser.add_argument("--scale", type=float, default=1, help="of the numbers of steps and solves")
    parser.add_argument("--inside", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        name, count, folder = options.inside
        run_study(name, int(count), folder)
        return
    if names := [name for name in options.studies if name != "degree"]:
        print("| Study | Count | MB early | MB late | Files | Communicators | Cost |")
        print("|---" * 7 + "|")
        for name in names:
            report(name, options.scale)
        print()
    if "degree" in options.studies:
        compare_degrees()


if __name__ == "__main__":
    main()
