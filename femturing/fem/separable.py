"""Fast diagonalisation of the Laplacian on a tensor grid (Lynch, Rice and Thomas 1964).

If M and K are tensor products of the operators of the axes, the eigenvectors of M⁻¹K, called
modes, are products of theirs. A transform to or from the modes is then one small dense product
along each axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.fem.binding import Struct, address, bind, source_of
from femturing.fem.cells import cell_metrics, nodal_volumes
from femturing.fem.elements import element_for
from femturing.fem.space import Space
from femturing.fem.start import uniform_noise
from femturing.fem.system import State, aligned_zeros

LONGEST_AXIS = 4097  # nodes; its eigenvectors take seconds, and the time grows with the cube
SAME_PLACE = 1e-9  # of the domain's width
SAME_OPERATOR = 1e-6  # relative
CORNER_MASSES = 0.66, 1.34  # of the product's: right triangles give 2/3 or 4/3


@dataclass(frozen=True, eq=False)
class Axis:
    """A row of cells, with the nodes numbered along it."""

    widths: Floats
    degree: int
    periodic: bool

    @property
    def size(self) -> int:
        return len(self.widths) * self.degree + (not self.periodic)

    @cached_property
    def mass(self) -> Floats:
        """The diagonal of M."""
        return np.bincount(self._cells.ravel(), np.outer(self.widths, self._reference[0]).ravel())

    def stiffness(self) -> sparse.coo_array:
        entries = self._reference[1] / self.widths[:, None, None]
        rows, columns = np.broadcast_arrays(self._cells[:, :, None], self._cells[:, None, :])
        places = rows.ravel(), columns.ravel()
        return sparse.coo_array((entries.ravel(), places), shape=(self.size, self.size))

    @cached_property
    def images(self) -> NDArray[np.int64]:
        """The nodes of the first half, and in a second row their mirror images, or -1 for itself.

        An axis that is not symmetric has one row, with all its nodes.
        """
        nodes = np.arange(self.size)
        if not np.allclose(self.widths, self.widths[::-1], rtol=SAME_OPERATOR, atol=0):
            return nodes[None]
        mirrored = (len(self.widths) * self.degree - nodes) % self.size
        return np.array([nodes, np.where(mirrored == nodes, -1, mirrored)])[:, nodes <= mirrored]

    def modes(self) -> list[tuple[Floats, Floats, Floats]]:
        """For the even modes and then the odd: eigenvalues, and the matrices to and from them.

        The matrices act on sums or differences of mirror images, which halves the work.
        """
        stiffness, parts = self.stiffness().toarray(), []
        first, last = self.images[0], self.images[-1]
        paired = (last >= 0) & (last != first)
        for sign in (1, -1)[: len(self.images)]:
            kept = np.flatnonzero(paired | (sign > 0))
            nodes, twins, signs = first[kept], last[kept], sign * paired[kept]
            columns = stiffness[:, nodes] + signs * stiffness[:, twins]
            root = np.sqrt(self.mass[nodes] * (1 + paired[kept]))
            matrix = (columns[nodes] + signs[:, None] * columns[twins]) / np.outer(root, root)
            values, vectors = np.linalg.eigh(matrix)
            if sign > 0:  # The constant is known exactly, and no other mode may have a mean.
                constant = root / np.linalg.norm(root)
                vectors -= np.outer(constant, constant @ vectors)
                values[0], vectors[:, 0] = 0, constant
            to, back = np.zeros((2, len(first), len(first)))
            back[kept, : len(kept)] = vectors / root[:, None]
            to[: len(kept), kept] = (vectors * (self.mass[nodes] / root)[:, None]).T
            parts.append((np.append(values, np.zeros(len(first) - len(kept))), to, back))
        return parts

    @cached_property
    def _cells(self) -> NDArray[np.int64]:
        starts = np.arange(len(self.widths))[:, None] * self.degree
        return np.asarray((starts + np.arange(self.degree + 1)) % self.size)

    @cached_property
    def _reference(self) -> tuple[Floats, Floats]:
        """The masses and the stiffness of a cell of width 1."""
        element = element_for("interval", self.degree)
        points, weights = element.quadrature(element.mass_rule())
        values, slopes = element.tabulate(points)[..., np.argsort(element.nodes[:, 0])]
        return weights @ values, (slopes.T * weights) @ slopes


@dataclass(frozen=True, eq=False)
class Grid:
    """A space whose K is the sum over the axes of that axis's K times the others' M."""

    axes: tuple[Axis, ...]
    places: tuple[NDArray[np.int64], ...]
    """Each owned node's number along each axis."""
    exact: bool
    """Whether M is the product of the axes' M. If not, it differs only at the corners."""

    @property
    def blocks(self) -> int:
        """How many sets of modes, each even or odd along each axis, the ranks can share."""
        return math.prod(len(axis.images) for axis in self.axes)

    @property
    def block_shape(self) -> tuple[int, ...]:
        return tuple(axis.images.shape[1] for axis in self.axes)

    @property
    def flops(self) -> int:
        """Of one transform of one species."""
        return 2 * self.blocks * math.prod(self.block_shape) * sum(self.block_shape)


_grids: WeakKeyDictionary[Space, Grid | None] = WeakKeyDictionary()


def tensor_grid(space: Space) -> Grid | None:
    """The space as a tensor grid along the coordinate axes, or None if it is none. Collective."""
    if space not in _grids:
        _grids[space] = _find_grid(space)
    return _grids[space]


def _find_grid(space: Space) -> Grid | None:
    domain, element, degree = space.domain, space.element, space.degree
    if not element.lumped or (degree > 1 and element.cell in ("triangle", "tetrahedron")):
        return None
    axes, places, gap = [], [], SAME_PLACE * np.ptp(domain.bounds, axis=0).max()
    for name, x, (low, high) in zip("xyz", space.points.T, domain.bounds.T, strict=True):
        if high - low <= gap:
            continue
        mine = _distinct(x, gap)[: LONGEST_AXIS + 1]
        nodes = _distinct(np.concatenate(space.comm.allgather(mine)), gap)
        periodic = name in domain.periodic
        ends = np.append(nodes, high) if periodic else nodes
        if len(nodes) > LONGEST_AXIS or (len(ends) - 1) % degree:
            return None
        axes.append(Axis(np.diff(ends[::degree]), degree, periodic))
        places.append(np.searchsorted(nodes, x, side="right") - 1)
    if len(axes) != domain.dim or math.prod(axis.size for axis in axes) != space.unknowns:
        return None

    along = list(zip(axes, places, strict=True))
    masses = math.prod(axis.mass[at] for axis, at in along)
    ratios = space.sum_over_cells(nodal_volumes(space)) / masses
    agrees = np.abs(ratios - 1) <= SAME_OPERATOR
    corner = np.all([at % (axis.size - 1 or 1) == 0 for axis, at in along], axis=0)
    tolerated = agrees | (corner & (CORNER_MASSES[0] < ratios) & (ratios < CORNER_MASSES[1]))
    numbers = np.ravel_multi_index(places, [axis.size for axis in axes])
    wrong, inexact = space.comm.allreduce(np.array([(~tolerated).sum(), (~agrees).sum()]))
    if wrong or not _has_stiffness(space, axes, numbers):
        return None
    return Grid(tuple(axes), tuple(places), not inexact)


def _distinct(values: Floats, gap: float) -> Floats:
    """The lowest of each cluster, in ascending order."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > gap]


def _has_stiffness(space: Space, axes: list[Axis], numbers: NDArray[np.intp]) -> bool:
    """Whether the cells and the axes give the same x·Ky, for random x and y. Collective."""
    pair = uniform_noise(0, np.arange(space.unknowns), 2)
    on_cells = space.with_ghosts(pair[numbers]).T[:, space.cell_nodes]
    points, weights = space.element.quadrature(space.element.stiffness_rule())
    gradients, from_cells = space.element.tabulate(points)[1:].transpose(0, 2, 1), 0.0
    for cells, inverses, sizes in cell_metrics(space, points):
        dx, dy = on_cells[:, None, cells] @ gradients
        from_cells += ((inverses * dx[:, None] * dy).sum(axis=(0, 1)) * sizes * weights).sum()

    x, y = pair.T.reshape(2, *(axis.size for axis in axes))
    terms = x * reduce(np.multiply.outer, [axis.mass for axis in axes])
    laplacian = np.zeros_like(terms)
    for a, axis in enumerate(axes):
        lines = y.swapaxes(0, a)
        along = axis.stiffness() @ lines.reshape(axis.size, -1) / axis.mass[:, None]
        laplacian += along.reshape(lines.shape).swapaxes(0, a)
    terms *= laplacian
    difference = space.comm.allreduce(from_cells) - terms.sum()
    return bool(abs(difference) <= SAME_OPERATOR * np.linalg.norm(terms))


class Modes:
    """Transforms of several species at once. Building one is collective, as they are.

    Amplitudes have the shape (this rank's blocks, species, modes in a block), with some zeros for
    padding. The modes are orthonormal under the product of the axes' M. The mean bypasses the dense
    products, so their rounding is relative to how much the values vary, and not to their size.
    """

    def __init__(self, space: Space, grid: Grid, species: int) -> None:
        self._comm = comm = space.comm
        self._state_shape = space.owned, species
        self._sizes, points = grid.block_shape, math.prod(grid.block_shape)
        # The first block holds the constant, and belongs to rank 0.
        shares = np.array_split(np.arange(grid.blocks), comm.size)
        self._counts = [len(share) * species * points for share in shares]
        parts = [axis.modes() for axis in grid.axes]
        blocks, mine = list(product(*parts)), shares[comm.rank]
        self.shape = len(mine), species, points
        sums = [reduce(np.add.outer, [part[0] for part in block]) for block in blocks]
        self.eigenvalues = np.reshape(sums, (-1, 1, points))[mine]
        """Of M⁻¹K, in a shape that broadcasts with the amplitudes."""
        self._to, self._back = (
            [np.array([[block[a][k]] for block in blocks])[mine] for a in range(len(parts))]
            for k in (1, 2)
        )
        for matrices in (self._to, self._back):  # The last axis is multiplied from the right.
            matrices[-1] = np.ascontiguousarray(matrices[-1].swapaxes(2, 3))
        self._root_measure = math.sqrt(math.prod(axis.widths.sum() for axis in grid.axes))
        self._source = int(np.argmax(comm.allgather(space.owned)))
        self._offsets = np.zeros(species)
        self._folded = aligned_zeros(grid.blocks, species, points)
        self._mine = self._folded if comm.size == 1 else aligned_zeros(*self.shape)
        self._scratch = [aligned_zeros(*self.shape) for _ in parts[1:]]

        self._c = bind(source_of(__name__), {"fold": "pp", "unfold": "pp"}, comm)
        arrays = _mirror_images(grid), self._offsets, self._folded
        self._layout = Struct(species, grid.blocks, points, *arrays)

    def to_modes(self, values: State, out: Floats) -> None:
        """Store the amplitudes of nodal values."""
        comm = self._comm
        if len(values):
            self._offsets[:] = values[0]
        if comm.size > 1:
            comm.Bcast(self._offsets, self._source)
        self._c.fold(self._layout.address, self._at(values))
        if comm.size > 1:
            comm.Reduce_scatter(self._folded, self._mine, self._counts)
        self._multiply(self._to, self._mine, out)
        if comm.rank == 0:
            out[0, :, 0] += self._offsets * self._root_measure

    def to_values(self, amplitudes: Floats, out: State) -> None:
        """Store the nodal values that have these amplitudes."""
        comm = self._comm
        constants = amplitudes[0, :, 0] if comm.rank == 0 else np.zeros(self.shape[1])
        kept = constants.copy()
        np.divide(kept, self._root_measure, out=self._offsets)
        constants[:] = 0
        self._multiply(self._back, amplitudes, self._mine)
        constants[:] = kept
        if comm.size > 1:
            comm.Bcast(self._offsets)
            comm.Allgatherv(self._mine, (self._folded, self._counts))
        self._c.unfold(self._layout.address, self._at(out))

    def _multiply(self, matrices: list[Floats], given: Floats, out: Floats) -> None:
        """Apply a matrix along each axis of each block."""
        assert out.shape == self.shape and out.flags.c_contiguous
        blocks, before, after = self.shape
        for matrix, size, result in zip(matrices, self._sizes, self._scratch, strict=False):
            after //= size
            shape = blocks, before, size, after
            np.matmul(matrix, given.reshape(shape), result.reshape(shape))
            given, before = result, before * size
        shape = blocks, 1, before, after
        np.matmul(given.reshape(shape), matrices[-1], out.reshape(shape))

    def _at(self, values: State) -> int:
        """The address of a state, checked because C would trust it."""
        assert values.shape == self._state_shape and values.dtype == np.float64
        assert values.flags.c_contiguous
        return address(values)


def _mirror_images(grid: Grid) -> NDArray[np.int32]:
    """For each point of a block, the owned node at each of its images, or -1."""
    # An index of -1 finds the spare last entry along its axis.
    nodes = np.full([axis.size + 1 for axis in grid.axes], -1, dtype=np.int32)
    nodes[grid.places] = np.arange(len(grid.places[0]))
    halves = product(*(axis.images for axis in grid.axes))
    return np.stack([nodes[np.ix_(*each)] for each in halves], axis=-1)
