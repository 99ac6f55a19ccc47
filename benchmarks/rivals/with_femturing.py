"""Whichever femturing is on the path: this checkout, or an earlier release."""

import time
import warnings
from typing import Any

import numpy as np
from cases import Case
from rivals.marching import Outcome
from rivals.meshes import Simplices

import femturing as ft


class OutOfTime(Exception):
    """Its arguments are the projected seconds, and the steps so far."""


def solve(case: Case, points: np.ndarray, limit: float, **options: Any) -> Outcome:
    """The time runs from the first step to the last, and through all the runs of a search."""
    ticks: list[float] = []

    def watch(t: float, _: float | None) -> None:
        ticks.append(time.perf_counter())
        spent = ticks[-1] - ticks[0]
        if spent > limit and 0 < t < case.until:
            # What remains of a search is unknown.
            raise OutOfTime(spent * (1 if "accuracy" in options else case.until / t), len(ticks))

    warnings.simplefilter("ignore", ft.FemturingWarning)
    start = dict(zip("uv", case.start, strict=True))
    problem = {"until": case.until, "initial": start, "snapshots": 1, "progress": watch}
    try:
        run = ft.simulate(case.equations.model, case.domain, **problem, **options)
    except OutOfTime as stop:
        return Outcome(stop.args[0], None, stop.args[1], None)
    # The first release did not time itself.
    seconds = run.seconds["solve"] if hasattr(run, "seconds") else ticks[-1] - ticks[0]
    flags = run.error.flags if "accuracy" in options else None
    return Outcome(seconds, run._space.size, run.work["steps"], at(run, points), flags)


def at(run: ft.Run, points: np.ndarray) -> np.ndarray:
    try:
        from femturing.fem.points import Interpolation
        from femturing.studies.run import space_of, state_of
    except ImportError:  # an earlier release, whose elements are linear on the mesh of their nodes
        space = run.fields["u"].function_space
        mesh = Simplices(space.tabulate_dof_coordinates(), space.dofmap.list)
        return mesh.at(run.fields["u"].x.array, points)
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return Interpolation(space_of(run), padded)(state_of(run))[:, 0]
