"""Periodic spaces: nodes on opposite sides share one unknown, so assembly needs no constraints."""

import numpy as np
from dolfinx import common, cpp, fem, graph, la
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.errors import InputError
from femturing.domain import Domain

GHOST_TAG = 1221


def on_sides(domain: Domain, points: NDArray[np.float64], side: int) -> NDArray[np.bool_]:
    """For each point and axis, whether it lies on the low (0) or high (1) periodic side."""
    periodic = np.array([axis in domain.periodic for axis in "xyz"])
    return np.asarray(periodic & (np.abs(points - domain.bounds[side]) <= _tolerance(domain)))


def join_sides(
    domain: Domain, plain: fem.FunctionSpace, points: NDArray[np.float64]
) -> tuple[fem.FunctionSpace, NDArray[np.bool_]]:
    """The periodic space, and which of the plain space's owned nodes (at `points`) it keeps."""
    comm = domain.comm
    low, high = on_sides(domain, points, 0), on_sides(domain, points, 1)
    kept = ~high.any(axis=1)
    ends = np.cumsum(comm.allgather(int(kept.sum())))
    first, count = ends[comm.rank] - kept.sum(), int(kept.sum())

    numbers = la.vector(plain.dofmap.index_map, dtype=np.int64)
    mine = numbers.array[: len(points)]
    mine[kept] = first + np.arange(count)
    sources = kept & low.any(axis=1)
    images = np.where(high, domain.bounds[0], points)[~kept]
    mine[~kept] = _match(domain, points[sources], mine[sources], images)
    for axis in domain.periodic:
        sides = comm.allreduce(np.array([side[:, "xyz".index(axis)].sum() for side in (low, high)]))
        if sides[0] != sides[1] or sides[0] < 2 ** (domain.dim - 1):
            raise _mismatch(domain)
    numbers.scatter_forward()

    local = numbers.array - first
    foreign = (local < 0) | (local >= count)
    ghosts, places = np.unique(numbers.array[foreign], return_inverse=True)
    local[foreign] = count + places
    owners = np.searchsorted(ends, ghosts, side="right").astype(np.int32)
    index_map = common.IndexMap(comm, count, ghosts, owners, GHOST_TAG)
    return renumbered(plain, index_map, local[plain.dofmap.list].astype(np.int32)), kept


def renumbered(
    space: fem.FunctionSpace, index_map: common.IndexMap, cells: NDArray[np.int32]
) -> fem.FunctionSpace:
    """The same element on the same mesh, with other nodes in each cell."""
    size = space.dofmap.bs
    nodes = graph.adjacencylist(np.array(cells, order="C"))._cpp_object
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, index_map, size, nodes, size)
    joined = cpp.fem.FunctionSpace_float64(
        space.mesh._cpp_object, space.element._cpp_object, dofmap
    )
    return fem.FunctionSpace(space.mesh, space.ufl_element(), joined)


def _match(
    domain: Domain,
    points: NDArray[np.float64],
    numbers: NDArray[np.int64],
    wanted: NDArray[np.float64],
) -> NDArray[np.int64]:
    """The number of the point, on any rank, at each wanted place."""
    from scipy.spatial import KDTree

    comm = domain.comm
    all_numbers = np.concatenate(comm.allgather(numbers))
    distances, nearest = KDTree(np.concatenate(comm.allgather(points))).query(wanted)
    if comm.allreduce(bool((distances > 2 * _tolerance(domain)).any()), MPI.LOR):
        raise _mismatch(domain)
    return np.asarray(all_numbers[nearest])


def _tolerance(domain: Domain) -> float:
    return 1e-5 * domain.mesh_size


def _mismatch(domain: Domain) -> InputError:
    return InputError(
        f"{domain.description} cannot be periodic in {' and '.join(domain.periodic)}: that needs "
        "flat opposite sides with the same nodes, as an interval, a rectangle or a box has."
    )
