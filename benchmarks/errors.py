"""The true error of runs of classic models, beside what femturing says of it.

python benchmarks/errors.py [CASE ...]

Each case is run with no mesh size, with an accuracy of 1%, on coarse meshes, and with what those
runs advise. The cases and their solutions are in tests/studies/run/classic_models.py.
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

import femturing.backend

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests/studies/run"))

from classic_models import CLASSICS, Classic, advised

import femturing as ft
from femturing.fem.resolution import RESOLVED
from femturing.studies.run import space_of

ACCURACY = 0.01
LONGER = {
    "gray-scott-long": replace(CLASSICS["gray-scott-replication"], until=3000, steps=6000),
    "schnakenberg-long": replace(CLASSICS["schnakenberg-spots"], until=200, steps=2000),
    "gray-scott-spots": Classic(
        {"u": "0.03*(1 - u) - u*v^2", "v": "u*v^2 - 0.092*v"},
        (0.2, 0.1),
        ("1 - exp(-(x/7)^2 - (y/5)^2)/2", "exp(-(x/7)^2 - (y/5)^2)/3"),
        "rectangle:30x30",
        until=1000,
        coarse=((1, 1), (1, 0.5), (4, 5), (2, 1.5)),
        modes=72,
        steps=1000,
    ),
}


def row(name: str, case: Classic, label: str, **options: float) -> ft.Run:
    began = time.process_time()
    run, _ = case.run(**options)
    seconds, error, said = time.process_time() - began, case.error(run), run.resolution
    verdict = "resolved" if said.resolved else "not resolved"
    if said.resolved != (error <= RESOLVED):
        verdict += ", **a miss**" if said.resolved else ", a false alarm"
    estimate = f"{run.error.estimate:.2%}" if run.error else ""
    print(
        f"| {name} | {label} | {space_of(run).degree} | {space_of(run).size:,} | {error:.2%} | "
        f"{said.indicator:.2%} | {estimate} | {verdict} | {seconds:.1f} |",
        flush=True,
    )
    return run


def main() -> None:
    cases = CLASSICS | LONGER
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*cases, []])
    names = parser.parse_args().cases or cases
    print("| Case | Options | Degree | Nodes | Error | Indicator | Estimate | Verdict | Seconds |")
    print("|---" * 9 + "|")
    for name in names:
        case = cases[name]
        if (doubt := case.own_error()) > ACCURACY / 20:
            raise RuntimeError(f"The solution of {name} is itself {doubt:.2%} wrong.")
        row(name, case, "none")
        row(name, case, f"accuracy {ACCURACY}", accuracy=ACCURACY)
        for degree, size in case.coarse:
            options = {"degree": degree, "mesh_size": size}
            run = row(name, case, f"mesh size {size:g}", **options)
            if not run.resolution.resolved:
                row(name, case, f"advised: {run.resolution.advice}", **options | advised(run))


if __name__ == "__main__":
    main()
