"""Sparse LU on one rank by the multifrontal method (Duff and Reid 1983; Liu 1992).

Nested dissection orders the unknowns. Each node of the elimination tree is then a dense matrix, a
front, in which some unknowns are eliminated. The front's Schur complement goes to its parent.
All indices are worked out once, so that a further factorisation is little but arithmetic.
"""

import ctypes

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.fem.binding import Struct, address, bind, source_of
from femturing.fem.system import aligned_zeros

type Indices = NDArray[np.int64]

TILE = 4  # rows and columns, as in multifrontal.c
_SIGNATURES = {"factor": "pp", "solve": "pp", "elimination_tree": "nppppp", "amalgamate": "nppppp"}


class Multifrontal:
    """For matrices with entries at these rows and columns, where repeated ones add up.

    Pivots are sought only within tiles of four unknowns, so the caller must test the accuracy.
    Building one is collective over `comm`, whose ranks share the compiled code and nothing else.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int, comm: MPI.Comm) -> None:
        self._c = c = bind(source_of(__name__), _SIGNATURES, comm)
        graph = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        graph = graph + graph.T + sparse.eye_array(size, dtype=bool, format="csr")
        order, widths, parents = _assembly_tree(c, graph)
        tree = _Fronts(graph[order][:, order], widths, parents)
        numbers = np.argsort(order)
        self._size, self._entries, self.widest = size, len(rows), tree.widest

        fronts, places = tree.places(numbers[rows], numbers[columns])
        sources = np.argsort(fronts, kind="stable")
        indices = tree.slots[numbers], sources, places[sources], tree.borders, tree.in_parent

        self._factors = Struct(
            size,
            len(widths),
            tree.table(np.cumsum(np.bincount(fronts, minlength=len(widths)))),
            *(each.astype(np.intc) for each in indices),
            *map(aligned_zeros, (tree.stored, tree.waiting, tree.slots[-1] + TILE, size + TILE)),
        )

    def factor(self, values: Floats) -> None:
        values = np.ascontiguousarray(values, np.float64)
        assert values.shape == (self._entries,)
        self._c.factor(self._factors.address, address(values))

    def solve(self, b: Floats) -> Floats:
        x = np.array(b, np.float64)
        assert x.shape == (self._size,)
        self._c.solve(self._factors.address, address(x))
        return x


class _Fronts:
    """Where each front's numbers are kept. Its border is the later unknowns that it touches."""

    def __init__(self, graph: sparse.csr_array, widths: Indices, parents: Indices) -> None:
        count, self._size = len(widths), graph.shape[0]
        self._widths, self._firsts = widths, np.cumsum(widths) - widths
        child, sibling = [-1] * (count + 1), [-1] * count
        borders: list[Indices] = []
        ends = np.cumsum(widths)
        own = np.split(graph.indices, graph.indptr[ends[:-1]])
        for front, (end, parent) in enumerate(zip(ends.tolist(), parents.tolist(), strict=True)):
            parts, other = [own[front]], child[front]
            while other >= 0:
                parts.append(borders[other])
                other = sibling[other]
            touched = np.concatenate(parts)
            borders.append(np.unique(touched[touched >= end]))
            sibling[front], child[parent] = child[parent], front

        self._links = child[:-1], sibling

        later = np.concatenate(borders)
        self._lengths = lengths = np.array([len(each) for each in borders])
        self._starts, owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(count), lengths)
        self._keys = owners * self._size + later
        self._wide, self._long = (-(-each // TILE) * TILE for each in (widths, lengths))
        self.widest = int((widths + lengths).max())
        padding = self._wide - widths
        self.slots = np.arange(self._size) + np.repeat(np.cumsum(padding) - padding, widths)
        self.borders, self.in_parent = self.slots[later], self._within(parents[owners], later)
        blocks = self._wide * (self._wide + 2 * self._long)
        self._offsets, self.stored = np.cumsum(blocks) - blocks, int(blocks.sum())
        self._updates, self.waiting = _stacked(parents.tolist(), (self._long**2).tolist())

    def table(self, entries: Indices) -> Indices:
        """A struct Front in each row."""
        sizes = self.slots[self._firsts], self._wide, self._long, self._lengths
        places = self._starts, entries, self._offsets, self._updates
        return np.column_stack([*sizes, *places, *self._links, self._widths]).astype(np.int64, "C")

    def places(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """The front of each of the matrix's entries, and its place among that front's factors."""
        fronts = np.repeat(np.arange(len(self._widths)), self._widths)[np.minimum(rows, columns)]
        i, j = self._within(fronts, rows), self._within(fronts, columns)
        width, length, lane = self._wide[fronts], self._long[fronts], i % TILE
        strip = (i - lane) * width + np.minimum(i - lane, width) * length
        return fronts, strip + TILE * j + lane

    def _within(self, fronts: Indices, unknowns: Indices) -> Indices:
        """Each unknown's row in its front."""
        rows = unknowns - self._firsts[fronts]
        later = rows >= self._widths[fronts]
        fronts = fronts[later]
        found = np.searchsorted(self._keys, fronts * self._size + unknowns[later])
        rows[later] = found - self._starts[fronts] + self._wide[fronts]
        return rows


def _assembly_tree(c: ctypes.CDLL, graph: sparse.csr_array) -> tuple[Indices, Indices, Indices]:
    """The order of elimination, and each front's width and parent, with the fronts in postorder.

    The parent of a root is the number of fronts.
    """
    size, order = graph.shape[0], _dissection(graph)
    graph = graph[order][:, order]
    pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    parent, below, last, zeros = np.zeros((4, size), np.int64)
    width = np.ones(size, np.int64)
    c.elimination_tree(size, *map(address, (*pattern, parent, below, last)))
    c.amalgamate(size, *map(address, (parent, below, last, width, zeros)))

    tops = np.unique(last)
    above = np.append(last, size)[parent[tops]]
    tree = sparse.csr_array((np.ones(len(tops)), (above, tops)), (size + 1, size + 1))
    postorder = sparse.csgraph.depth_first_order(tree, size, return_predecessors=False)[::-1]
    numbers = np.empty(size + 1, np.int64)
    numbers[postorder] = np.arange(len(postorder))
    parents = numbers[above][np.argsort(numbers[tops])]
    return order[np.argsort(numbers[last], kind="stable")], width[postorder[:-1]], parents


def _dissection(graph: sparse.csr_array) -> Indices:
    graph.sort_indices()
    pattern = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=pattern, comm=PETSc.COMM_SELF)
    matrix.assemble()
    rows, columns = matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = np.array(rows.getIndices(), np.int64)
    for item in (rows, columns, matrix):
        item.destroy()
    return order


def _stacked(parents: list[int], sizes: list[int]) -> tuple[Indices, int]:
    """Where each Schur complement lies, and the room for all.

    Odd and even depths have a stack each, so that a front never overlaps its children.
    """
    sides, handed = [0] * (len(sizes) + 1), [0] * (len(sizes) + 1)
    for front in reversed(range(len(sizes))):
        sides[front] = 1 - sides[parents[front]]
    tops, peaks, places = [0, 0], [0, 0], []
    for front, (side, size) in enumerate(zip(sides, sizes, strict=False)):
        places.append(tops[side])
        tops[side] += size
        peaks[side] = max(peaks[side], tops[side])
        tops[1 - side] -= handed[front]
        handed[parents[front]] += size
    return np.array(places) + peaks[0] * np.array(sides[:-1]), sum(peaks)
