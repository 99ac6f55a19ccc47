"""What the amplitude equations predict for the branches that leave a Turing onset.

A branch of stripes or hexagons is known by how far its first patterns rise above their mean and
fall below it. A domain admits only some wavenumbers, which delays the onset and, to leading order,
changes nothing else. So each curve starts at the branch's own branch point.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from math import sqrt
from typing import TYPE_CHECKING

import numpy as np

from femturing.core.errors import FemturingError
from femturing.plots.view import Array
from femturing.studies.diagram.plot_branches import View, is_uniform
from femturing.theory.amplitudes import Amplitudes, amplitude

if TYPE_CHECKING:
    from femturing.studies.diagram import Diagram, Point

# Of 2 Σ cos(k_j·x), over one wave or three.
SHAPES = {
    "stripes": {"std": sqrt(2), "min": -2.0, "max": 2.0},
    "hot-spots": {"std": sqrt(6), "min": -3.0, "max": 6.0},
    "cold-spots": {"std": sqrt(6), "min": -6.0, "max": 3.0},
}
SAME_SHAPE = 0.07
NEAR_ONSET = 0.05  # relative, in the parameter
FAR = 0.1  # likewise
REACH = 0.6  # of the branch's largest amplitude


def predictions(diagram: Diagram, view: View) -> Iterator[tuple[Array, Array]]:
    """The parameter and the measure along each predicted curve."""
    if view.measure == "mean":  # It moves only at second order.
        return
    first = diagram.model.species[0]
    for branch in diagram.branches:
        if (origin := branch.origin) is None or not is_uniform(origin):
            continue
        points = list(branch.points)
        start = min(range(len(points)), key=lambda index: points[index].number)
        legs = [leg for leg in (points[start + 1 :], points[:start][::-1]) if leg]
        shaped = [(shape, leg) for leg in legs if (shape := shape_of(leg[0], first))]
        if not shaped or (onset := _onset(diagram, origin)) is None:
            continue
        for shape, leg in shaped:
            largest = REACH * max(each.species[first].std for each in leg) / SHAPES[shape]["std"]
            yield _curve(onset, origin, shape, np.linspace(0, largest, 400), view)


def shape_of(point: Point, species: str) -> str | None:
    found = point.species[species]
    if is_uniform(point) or not found.std:
        return None
    extremes = (np.array([found.min, found.max]) - found.mean) / found.std
    for name, shape in SHAPES.items():
        expected = np.array([shape["min"], shape["max"]]) / shape["std"]
        if np.allclose(extremes, expected, rtol=SAME_SHAPE):
            return name
    return None


def _onset(diagram: Diagram, origin: Point) -> Amplitudes | None:
    """The Turing onset next to a branch point, if there is one."""
    name, value = diagram.vary, origin.value
    reach = NEAR_ONSET * (abs(value) or abs(diagram.range[1] - diagram.range[0]))
    state = {species: found.mean for species, found in origin.species.items()}
    try:
        with warnings.catch_warnings(action="ignore"):
            model = diagram.model.with_parameters({name: value})
            return amplitude(model, name, (value - reach, value + reach), near=state)
    except FemturingError:
        return None


def _curve(
    onset: Amplitudes, origin: Point, shape: str, sizes: Array, view: View
) -> tuple[Array, Array]:
    if shape == "stripes":
        growth = onset.g1 * sizes**2
    else:
        signed = sizes if shape == "hot-spots" else -sizes
        growth = (onset.g1 + 2 * onset.g2) * signed**2 - onset.h * signed
    shifts = growth / onset.slope
    near = np.abs(shifts) <= FAR * (abs(origin.value) or view.high - view.low)
    near = np.logical_and.accumulate(near)
    share, factors = onset.eigenvector[view.species], SHAPES[shape]
    if view.measure == "std":
        heights = abs(share) * factors["std"] * sizes
    else:
        extreme = max if view.measure == "max" else min
        swing = extreme(share * factors["min"], share * factors["max"])
        heights = origin.species[view.species].mean + swing * sizes
    return origin.value + shifts[near], heights[near]
