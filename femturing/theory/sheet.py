"""The selected equilibrium over a grid of two parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

from femturing.model import Model
from femturing.theory.branch import Branch
from femturing.theory.family import Axis, Family, seeds
from femturing.theory.margins import Margins

RETRIES = 12  # random starts for each node that no neighbour leads to


class Sheet:
    """The equilibrium at each node, spread from where it is selected.

    A point is the two fractions of the way along the axes. Where the equilibrium ends, any other
    positive one takes over. `coordinates` are NaN where none was found.
    """

    def __init__(
        self, model: Model, axes: tuple[Axis, Axis], near: Mapping[str, float] | None, size: int
    ) -> None:
        self.axes, self.size = axes, size
        values, state = selected_inside(model, axes, near)
        self.family = Family(model, [axis.name for axis in axes], values, state)
        ticks = np.linspace(0, 1, size)
        self.points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
        index = np.arange(size * size).reshape(size, size)
        pairs = [(index[:, :-1], index[:, 1:]), (index[:-1], index[1:])]
        self.edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
        self.coordinates = np.full((size * size, len(state)), np.nan)

        origin = self.family.coordinates(state)
        side = self._side(origin[None], values[None])[0] or 1
        gaps = np.abs(self.values(self.points) - values) / [a.high - a.low for a in axes]
        nearest = gaps.sum(axis=1).argsort()[:9]
        self._spread(nearest, np.tile(origin, (9, 1)), side)
        random = np.random.default_rng(0)
        for wanted in [side] * RETRIES + [-side] * (RETRIES // 3):
            # An equilibrium that is found spreads, so a sample of the empty nodes is enough.
            empty = random.permutation(np.flatnonzero(~self.exists))[:400]
            starts = origin + random.normal(0, 2, (len(empty), len(state))) * (state != 0)
            self._spread(empty, starts, wanted)
        self._reach_near_folds()

    @property
    def exists(self) -> np.ndarray:
        return ~np.isnan(self.coordinates[:, 0])

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([axis.at(t) for axis, t in zip(self.axes, points.T, strict=True)])

    def follow(self, coordinates: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Carry equilibria from their points to nearby ones; NaN where they do not get there."""
        origin, target = self.values(start), self.values(end)
        moved = self.family.settle(coordinates, target)
        same = self._side(moved, target) * self._side(coordinates, origin) >= 0
        # A step that cannot be taken back has jumped to another equilibrium.
        miss = np.abs(self.family.settle(moved, origin) - coordinates).max(axis=1)
        same &= miss < 1e-3 * np.abs(moved - coordinates).max(axis=1) + 1e-6
        return np.where(same[:, None], moved, np.nan)

    def furthest(self, states: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last point on each line that its equilibrium reaches, and the equilibrium there."""
        here, states, whole = lines[:, 0].copy(), states.copy(), lines[:, 1] - lines[:, 0]
        left, step = np.ones(len(lines)), np.full(len(lines), 0.5)
        while (rows := np.flatnonzero(step > 1e-9)).size:
            there = here[rows] + step[rows, None] * whole[rows]
            moved = self.follow(states[rows], here[rows], there)
            good = ~np.isnan(moved[:, 0])
            states[rows[good]], here[rows[good]] = moved[good], there[good]
            left[rows] -= good * step[rows]
            step[rows] = np.minimum(step[rows] * np.where(good, 0.9, 0.25), left[rows])
        return here, states

    def margins(self, coordinates: np.ndarray, points: np.ndarray) -> Margins:
        states = self.family.states(coordinates)
        jacobian, transport = self.family.matrices(states, self.values(points))
        jacobian[np.isnan(states).any(axis=1)] = np.nan
        return Margins(jacobian, transport, self.family.conserved)

    def _spread(self, nodes: np.ndarray, starts: np.ndarray, side: float) -> None:
        """Solve at these nodes, then at their neighbours, for as long as that finds more."""
        arrows = np.vstack([self.edges, self.edges[:, ::-1]])
        found = self.family.settle(starts, self.values(self.points[nodes]))
        while nodes.size:
            good = np.flatnonzero(self._side(found, self.values(self.points[nodes])) == side)
            nodes, first = np.unique(nodes[good], return_index=True)
            self.coordinates[nodes] = found[good[first]]
            fresh = np.zeros(len(self.points), bool)
            fresh[nodes] = True
            sources, nodes = arrows[fresh[arrows[:, 0]] & ~self.exists[arrows[:, 1]]].T
            found = self.follow(self.coordinates[sources], self.points[sources], self.points[nodes])

    def _reach_near_folds(self) -> None:
        """One long step misses a node just short of a fold."""
        arrows = np.vstack([self.edges, self.edges[:, ::-1]])
        arrows = arrows[self.exists[arrows[:, 0]] & ~self.exists[arrows[:, 1]]]
        points, states = self.furthest(self.coordinates[arrows[:, 0]], self.points[arrows])
        arrived = np.abs(points - self.points[arrows[:, 1]]).max(axis=1) < 1e-14
        self.coordinates[arrows[arrived, 1]] = states[arrived]

    def _side(self, coordinates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sign of the determinant, which tells apart the two equilibria of a fold."""
        with np.errstate(all="ignore"):
            sign = np.linalg.slogdet(self.family.system(coordinates, values)[1])[0]
        return np.where(np.isnan(coordinates[:, 0]), np.nan, sign)


def selected_inside(
    model: Model, axes: Sequence[Axis], near: Mapping[str, float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Values inside the ranges, and the selected equilibrium carried there if need be."""
    candidates = seeds(model, axes, near)
    while True:
        values, state = next(candidates)
        for i, axis in enumerate(axes):
            if axis.low <= values[i] <= axis.high:
                continue
            here = model.with_parameters({a.name: v for a, v in zip(axes, values, strict=True)})
            branch = Branch(Family(here, [axis.name], values[[i]], state), axis, values[i])
            if not (pieces := branch.pieces(20)):
                break
            positions = np.concatenate(pieces)
            states, reached = branch.at(positions[np.abs(positions - branch.origin).argsort()[1]])
            state, values[i] = states[0], reached[0, 0]
        else:
            return values, state
