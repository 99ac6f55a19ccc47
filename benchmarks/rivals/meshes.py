"""Grids, and linear elements on the meshes that femturing makes."""

import functools
import math

import numpy as np
from cases import Case
from scipy import ndimage, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree


def grid_cells(case: Case, mesh_size: float) -> tuple[list[int], float]:
    """The number of cells along each side, and their size."""
    size = case.lengths[0] / round(case.lengths[0] / mesh_size)
    return [round(side / size) for side in case.lengths], size


def on_grid(values: np.ndarray, size: float, points: np.ndarray, centred: bool) -> np.ndarray:
    """A cubic spline through values at the centres or the corners of cells. It adds no error."""
    places = points.T / size - (0.5 if centred else 0)
    return ndimage.map_coordinates(values, places, mode="reflect" if centred else "mirror")


class Simplices:
    def __init__(self, vertices: np.ndarray, cells: np.ndarray) -> None:
        self.vertices, self.cells = vertices, cells

    def at(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Linear in the cell that each point is in, or least outside of."""
        vertices = self.vertices[:, : points.shape[1]]
        near = self.cells[KDTree(vertices[self.cells].mean(axis=1)).query(points, 12)[1]]
        corners = vertices[near]
        edges, offsets = corners[:, :, 1:] - corners[:, :, :1], points[:, None] - corners[:, :, 0]
        shares = np.linalg.solve(edges @ edges.mT, edges @ offsets[..., None])[..., 0]
        shares = np.dstack([1 - shares.sum(axis=2), shares])
        best = np.arange(len(points)), shares.min(axis=2).argmax(axis=1)
        return (shares[best] * values[near[best]]).sum(axis=1)

    @functools.cached_property
    def matrices(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The stiffness matrix and the lumped mass."""
        corners, count = self.vertices[self.cells], self.cells.shape[1]
        edges = corners[:, 1:] - corners[:, :1]
        metric = edges @ edges.mT
        volumes = np.sqrt(np.linalg.det(metric)) / math.factorial(count - 1)
        slopes = np.vstack([-np.ones(count - 1), np.eye(count - 1)])
        local = volumes[:, None, None] * (slopes @ np.linalg.inv(metric) @ slopes.T)
        rows, columns = np.repeat(self.cells, count, axis=1), np.tile(self.cells, count)
        stiffness = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
        return stiffness, np.bincount(self.cells.ravel(), np.repeat(volumes / count, count))

    @functools.cached_property
    def largest_eigenvalue(self) -> float:
        stiffness, mass = self.matrices
        scale = sparse.diags_array(mass**-0.5)
        guess = np.random.default_rng(0).normal(size=len(mass))
        return float(eigsh(scale @ stiffness @ scale, 1, v0=guess, tol=1e-3)[0][0])


@functools.lru_cache(1)
def simplices(domain: str, mesh_size: float) -> Simplices:
    """With neighbours numbered close together, which suits the cache."""
    import femturing as ft  # py-pde's interpreter does not have it

    geometry = ft.load_domain(domain, mesh_size=mesh_size).mesh.geometry
    vertices, cells = geometry.x[:, : geometry.dim], geometry.dofmaps[0]
    order = reverse_cuthill_mckee(Simplices(vertices, cells).matrices[0], symmetric_mode=True)
    return Simplices(vertices[order], np.argsort(order)[cells])
