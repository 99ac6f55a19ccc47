"""The curves between regimes: solved for on the edges of a grid, then joined across its cells."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize.elementwise import find_root

from femturing.theory.margins import AT_ZERO, NOISE
from femturing.theory.sheet import Sheet

ON_FOLD = 1e-4  # as a margin, which goes as the square root of the distance
VANISHED = 20  # the fall in a density's logarithm from one node to the next


@dataclass(frozen=True)
class Boundary:
    """A "turing", "hopf", "wave" or "fold" curve, or an "existence" curve.

    On the last, a species reaches zero or grows without bound.
    """

    kind: str
    x: tuple[float, ...]
    y: tuple[float, ...]


def find_boundaries(sheet: Sheet) -> Iterator[Boundary]:
    nodes = sheet.margins(sheet.coordinates, sheet.points)
    # No walk can start on a fold, so a node there counts as just beyond it.
    exists = sheet.exists & ~(np.abs(nodes.of("fold").value) < ON_FOLD)
    # The same where a species reaches zero, and only rounding has left some of it.
    for here, beside in (sheet.edges.T, sheet.edges.T[::-1]):
        drop = sheet.coordinates[beside] - sheet.coordinates[here]
        exists[here[(drop[:, sheet.family.positive] > VANISHED).any(axis=1)]] = False
    coordinates = np.where(exists[:, None], sheet.coordinates, np.nan)
    # Each edge is walked from a node with an equilibrium, for as far as that one lasts.
    edges = sheet.edges[exists[sheet.edges].any(axis=1)]
    edges = np.where(exists[edges[:, :1]], edges, edges[:, ::-1])
    walks = np.vstack([edges, edges[exists[edges[:, 1]], ::-1]])
    points, states = sheet.points[walks], coordinates[walks]
    reached = sheet.follow(states[:, 0], points[:, 0], points[:, 1])
    broken = ~(np.abs(reached - states[:, 1]).max(axis=1) < 1e-5)
    short = np.flatnonzero(broken)
    points[short, 1], states[short, 1] = sheet.furthest(states[short, 0], points[short])
    broken &= ~(np.abs(states[:, 1] - coordinates[walks[:, 1]]).max(axis=1) < 1e-5)
    keep = broken | (np.arange(len(walks)) < len(edges))
    walks, points, states, broken = walks[keep], points[keep], states[keep], broken[keep]

    last = sheet.margins(states[broken, 1], points[broken, 1])
    # A walk that only misses the map's rim, as where a parameter is zero, marks no curve.
    goals = sheet.points[walks[broken, 1]]
    ended = np.abs(points[broken, 1] - goals).max(axis=1) > 1e-8
    ended |= ~(np.isin(goals, (0, 1)) & (goals != points[broken, 0])).any(axis=1)
    far = np.abs(states[broken, 1] - states[broken, 0]).max(axis=1) > 5
    fold = ~far & (np.abs(last.of("fold").value) < 0.01)
    for kind, chosen in (("fold", fold & ended), ("existence", far & ended)):
        yield from _joined(sheet, kind, walks[broken][chosen], points[broken, 1][chosen])

    for kind in ("turing", "hopf", "wave")[: len(sheet.family.species)]:
        ends = nodes.of(kind).value[walks]
        ends[broken, 1] = last.of(kind).value
        ends[broken[:, None] & (np.abs(ends) < 100 * NOISE)] = np.nan
        crossed = (ends.max(axis=1) > NOISE) & (ends.min(axis=1) <= NOISE)
        if crossed.any():
            zeros, genuine = _zeros(sheet, kind, points[crossed], states[crossed])
            yield from _joined(sheet, kind, walks[crossed][genuine], zeros[genuine])


def _zeros(
    sheet: Sheet, kind: str, lines: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a margin vanishes on each line, and whether that is the bifurcation."""

    def margin(t: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        weights = np.column_stack([1 - t, t])[:, :, None]
        points = (weights * lines[rows]).sum(axis=1)
        found = sheet.follow(states[rows, 0], lines[rows, 0], points)
        found[t == 1] = states[rows[t == 1], 1]
        if (lost := np.isnan(found[:, 0])).any():  # too far for one step
            part = np.stack([lines[rows[lost], 0], points[lost]], axis=1)
            found[lost] = sheet.furthest(states[rows[lost], 0], part)[1]
        value, _, genuine = sheet.margins(found, points).of(kind)
        return value - NOISE, points, genuine

    rows = np.arange(len(lines))
    search = find_root(
        lambda t, rows: margin(t, rows.astype(int))[0],
        (0.0, 1.0),
        args=(rows,),
        tolerances={"xatol": 1e-10},
    )
    value, points, genuine = margin(np.nan_to_num(search.x), rows)
    return points, genuine & (np.abs(value) < AT_ZERO)


def _joined(sheet: Sheet, kind: str, edges: np.ndarray, points: np.ndarray) -> Iterator[Boundary]:
    """Link the points that share a cell, nearest first, and walk the chains."""
    _, first = np.unique(np.column_stack([np.sort(edges), points.round(8)]), True, axis=0)
    edges, points = np.sort(edges[first]), points[first]
    cells = defaultdict(list)  # by their lowest node
    for index, (low, high) in enumerate(edges.tolist()):
        cells[low].append(index)
        cells[low - (sheet.size if high == low + 1 else 1)].append(index)
    links: dict[int, set[int]] = defaultdict(set)
    for cell, free in cells.items():
        if cell % sheet.size == sheet.size - 1:
            continue
        pairs = [(np.linalg.norm(points[a] - points[b]), a, b) for a, b in combinations(free, 2)]
        for _, a, b in sorted(pairs):
            if a in free and b in free and (edges[a] != edges[b]).any():
                links[a].add(b)
                links[b].add(a)
                free.remove(a)
                free.remove(b)
    for start in sorted(links, key=lambda index: len(links[index])):  # open curves from an end
        chain = [start]
        while links[chain[-1]]:
            chain.append(links[chain[-1]].pop())
            links[chain[-1]].discard(chain[-2])
        if len(chain) > 1:
            x, y = sheet.values(points[chain]).T.tolist()
            yield Boundary(kind, tuple(x), tuple(y))
