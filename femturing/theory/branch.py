"""A curve of equilibria in one parameter, followed so that it turns at folds.

The method is pseudo-arclength continuation (Keller 1977), with a tangent predictor and Newton's
method as the corrector. The curve's turning controls the step.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from femturing.theory.family import Axis, Family, solve

LONGEST_STEP, SHORTEST_STEP = 0.25, 1e-9  # of arclength, in the scaled coordinates
MOST_STEPS = 5000  # in each direction
STEP_GROWTH = 1.5  # after a step that is accepted
STRAIGHT = 0.995  # the cosine of the largest turn in one step
AT_REST = 1e-9  # the parameter's share of a step, once a species is vanishing or diverging
NEARLY_AT_REST = 1e-4  # the same share, below which the parameter's limit can be extrapolated
FAR, FARTHEST = 5, 200  # changes in a density's logarithm: it may be, or is, vanishing or diverging
CORRECTIONS = 8  # Newton steps for each point
CONVERGED = 1e-9  # the last of those steps


@dataclass(frozen=True)
class Ending:
    """Where an equilibrium stops without a fold. It is `lost` if it cannot be followed further."""

    kind: Literal["vanishes", "diverges", "lost"]
    value: float
    species: str | None

    def __str__(self) -> str:
        return {
            "vanishes": f"{self.species} reaches zero and the equilibrium is no longer positive",
            "diverges": f"{self.species} grows without bound",
            "lost": "the equilibrium cannot be followed any further",
        }[self.kind]


class Branch:
    """The equilibria joined to the family's reference state, which is one at the value `start`.

    A point holds the family's coordinates, then the parameter on a scale that resolves every
    decade. A position along the branch counts nodes, with fractions between them.
    """

    def __init__(self, family: Family, axis: Axis, start: float) -> None:
        self.family = family
        hull = np.array([min(axis.low, start), max(axis.high, start)])
        smallest = min(abs(value) for value in (axis.low, axis.high, start) if value)
        self._unit = smallest * (1e-5 if hull[0] <= 0 <= hull[1] else 1)
        self._weight = max(1.0, 4 / max(np.ptp(np.arcsinh(hull / self._unit)), 1e-3))
        self._hull, self._range = self._place(hull), self._place([axis.low, axis.high])
        self.endings: list[Ending] = []

        first = np.append(family.coordinates(family.reference), self._place(start))
        slopes = np.nan_to_num(self._system(first[None])[1][0])
        tangent = np.linalg.svd(slopes / (np.abs(slopes).max(axis=1)[:, None] + 1e-300))[2][-1]
        tangent *= np.sign(tangent[-1]) or 1
        forward = self._trace(first, tangent)
        if len(forward) > 1 and forward[-1] is first:
            # Cut a closed curve away from the start, which may be a threshold.
            cut = len(forward) // 3
            forward, backward = forward[: cut + 1], forward[cut:][::-1]
        else:
            backward = self._trace(first, -tangent)
        self.nodes = np.array(backward[:0:-1] + forward)
        self.origin = len(backward) - 1  # the position of the reference state

    def at(self, positions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The states (count, n) and the parameter's values (count, 1) at these positions."""
        where = np.atleast_1d(positions)
        index = np.clip(np.nan_to_num(where).astype(int), 0, len(self.nodes) - 2)
        chords = self.nodes[index + 1] - self.nodes[index]
        guesses = self.nodes[index] + (where - index)[:, None] * chords
        points = np.where((where == np.round(where))[:, None], guesses, np.nan)
        between = np.isnan(points[:, 0])
        points[between] = self._correct(guesses[between], chords[between])
        # At a branch point the corrector is singular.
        points = np.where(np.isnan(points), guesses, points)
        return self.family.states(points[:, :-1]), self._value(points[:, -1:])

    def pieces(self, samples: int) -> list[np.ndarray]:
        """Ascending positions on each part that lies in the range, about `samples` across it."""
        places = self.nodes[:, -1]
        inside = (places >= self._range[0]) & (places <= self._range[1])
        steps = np.flatnonzero(inside[1:] & inside[:-1])
        counts = 2 + (samples * np.abs(np.diff(places)) / np.ptp(self._range))
        return [
            np.concatenate([*(i + np.arange(int(counts[i])) / int(counts[i]) for i in run), ends])
            for run in np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
            if (ends := run[-1:] + 1).size
        ]

    def _trace(self, first: np.ndarray, tangent: np.ndarray) -> list[np.ndarray]:
        nodes, step, heading = [first], LONGEST_STEP / 8, tangent
        while step > SHORTEST_STEP and len(nodes) < MOST_STEPS:
            here = nodes[-1]
            if here[-1] == self._hull[int(tangent[-1] > 0)] and tangent[-1]:
                return nodes
            point = self._advance(here, tangent, step)
            turned = self._tangent(point, tangent)
            chord = point - here
            length = np.linalg.norm(chord)
            if not (turned @ tangent > STRAIGHT and chord @ tangent >= STRAIGHT * length):
                step /= 2
                continue
            passes_start = (here - first) @ heading < 0 <= (point - first) @ heading
            if passes_start and np.linalg.norm(here - first) < 1.01 * length:
                return [*nodes, first]
            nodes.append(point)
            resting = max(abs(turned[-1]), abs(tangent[-1])) < AT_REST
            tangent, step = turned, min(STEP_GROWTH * step, LONGEST_STEP)
            far = np.abs(point - first)[:-1].max() > FAR
            if (resting and far) or np.abs(point[:-1]).max() > FARTHEST:
                break
        self.endings.append(self._ending(nodes[-1], tangent))
        return nodes

    def _advance(self, here: np.ndarray, tangent: np.ndarray, step: float) -> np.ndarray:
        """The next node. It lands on any end of the range that the step would pass."""
        guess = here + step * tangent
        if self._stop(here, guess) is None:
            guess = self._correct(guess[None], tangent[None])[0]
        if (stop := self._stop(here, guess)) is None:
            return guess
        guess = here + (guess - here) * (stop - here[-1]) / (guess[-1] - here[-1])
        values = np.where(stop == 0, 0, self._value(np.array([[stop]])))
        return np.append(self.family.settle(guess[None, :-1], values, steps=CORRECTIONS), stop)

    def _stop(self, here: np.ndarray, there: np.ndarray) -> float | None:
        stops = [s for s in (*self._range, *self._hull) if (s - here[-1]) * (s - there[-1]) <= 0]
        return min(set(stops) - {here[-1]}, key=lambda s: abs(s - here[-1]), default=None)

    def _ending(self, point: np.ndarray, tangent: np.ndarray) -> Ending:
        index = int(np.abs(tangent[:-1]).argmax())
        if abs(tangent[-1]) > NEARLY_AT_REST and abs(point[index]) < 2 * FAR:
            return Ending("lost", float(self._value(point[-1])), None)
        # The parameter nears its limit exponentially in the coordinate, so one tangent is left.
        place = point[-1] + tangent[-1] / abs(tangent[index]) * (abs(tangent[-1]) < NEARLY_AT_REST)
        value = float(self._value(place)) if abs(place) > 1e-8 else 0.0
        falls = self.family.positive[index] and tangent[index] < 0
        return Ending("vanishes" if falls else "diverges", value, self.family.species[index])

    def _correct(self, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Newton's method in the planes through the points; NaN where it fails."""
        for _ in range(CORRECTIONS):
            rates, slopes = self._system(points)
            sides = np.column_stack([-rates, np.zeros(len(rates))])
            change = solve(np.concatenate([slopes, normals[:, None]], axis=1), sides)
            points, unsettled = points + change, np.abs(change).max(axis=1) > CONVERGED
            if not unsettled.any():
                break
        return np.where(unsettled[:, None], np.nan, points)

    def _tangent(self, point: np.ndarray, previous: np.ndarray) -> np.ndarray:
        matrix = np.vstack([self._system(point[None])[1][0], previous])
        tangent = solve(matrix[None], np.eye(len(point))[-1:])[0]
        if np.isnan(tangent).any() and np.isfinite(point).all():
            return previous
        return tangent / np.linalg.norm(tangent)

    def _system(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._value(points[:, -1:])
        rates, slopes, shifts = self.family.system(points[:, :-1], values)
        with np.errstate(all="ignore"):
            shifts = shifts * np.hypot(values, self._unit)[:, None] / self._weight
        return rates, np.concatenate([slopes, shifts], axis=2)

    def _place(self, values: ArrayLike) -> np.ndarray:
        return self._weight * np.arcsinh(np.asarray(values) / self._unit)

    def _value(self, places: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._unit * np.sinh(places / self._weight)
