"""The share of a run's processor time that its resolution check takes.

python benchmarks/check_cost.py
"""

import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import femturing as ft
from femturing.studies.run.monitors.resolution import ResolutionCheck

CASES = {
    "degree 1": ("leslie-gower:mixed", "rectangle:100x100", {"mesh_size": 1, "until": 3000}),
    "degree 4": (
        "leslie-gower:mixed",
        "rectangle:100x100",
        {"mesh_size": 6, "degree": 4, "until": 3000},
    ),
    "short run": ("weak-allee:spiral", "rectangle:200x200", {"mesh_size": 2, "until": 30}),
}


def share(model: str, domain: str, **options: Any) -> float:
    spent = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            result = method(*arguments)
            spent.append(time.process_time() - began)
            return result

        return call

    ft.simulate(model, domain, **options | {"until": 1e-3})  # compiles the kernels
    names = ("__init__", "after_step", "finish")
    methods: dict[str, Any] = {name: timed(getattr(ResolutionCheck, name)) for name in names}
    with mock.patch.multiple(ResolutionCheck, **methods):
        began = time.process_time()
        ft.simulate(model, domain, snapshots=1, **options)
        return sum(spent) / (time.process_time() - began)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ft.FemturingWarning)
    for name, (model, domain, options) in CASES.items():
        for method in ("implicit", "rkc"):
            print(f"{name}, {method}: {share(model, domain, method=method, **options):.1%}")
