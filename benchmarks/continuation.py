"""Time a patterned branch, with the stability of every point, on about 10,000 vertices.

OMP_NUM_THREADS=1 python benchmarks/continuation.py [--points 50] [--side 100]
"""

import argparse
import time
from collections import Counter

import femturing as ft

MODEL, VARY, RANGE = "weak-allee", "d1", (0.005, 0.05)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=50, help="on the patterned branch")
    parser.add_argument("--side", type=int, default=100, help="vertices along a side")
    parser.add_argument("--length", type=float, default=4, help="of the square's side")
    options = parser.parse_args()
    length = options.length
    domain = ft.load_domain(f"rectangle:{length}x{length}", mesh_size=length / (options.side - 1))
    steps = ft.continue_branches(MODEL, VARY, RANGE, domain, switch=5)

    wall, cpu = time.perf_counter(), time.process_time()
    kinds: Counter[str] = Counter()
    for point in steps:
        if point.branch == 0:
            uniform = time.process_time() - cpu
            continue
        kinds[point.kind] += 1
        print(f"{time.process_time() - cpu:7.1f} s  {point}", flush=True)
        if kinds["regular"] == options.points:
            break
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu

    count = kinds.pop("regular")
    print(f"{MODEL} on {domain.vertices:,} vertices: {cpu:.1f} s of CPU, {wall:.1f} s on the clock")
    print(f"The uniform branch took {uniform:.1f} s of CPU.")
    print(
        f"{count} patterned points took {(cpu - uniform) / count:.2f} s of CPU each, "
        f"with {kinds.total()} special points located among them."
    )


if __name__ == "__main__":
    main()
