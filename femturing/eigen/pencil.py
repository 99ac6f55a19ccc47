"""The eigenproblem J x = λ M x of a system, scaled so that units and cell sizes drop out."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.linalg import matrix_balance

from femturing.errors import ComputationError
from femturing.fem.system import State, System


class Pencil:
    """J and M about one state, acting on `weights` times the nodal values. Collective.

    `rate` is the scale of the eigenvalues that can grow. With self-diffusion alone, it bounds
    their real and imaginary parts. A real part below `rounding` in size counts as zero.
    """

    def __init__(self, system: System, t: float, state: State) -> None:
        self.comm, self.size = system.comm, system.size
        system.linearise(t, state, 0.0)
        coupling = _largest_couplings(system)
        if not np.isfinite(coupling).all():
            raise ComputationError("The equations have no finite derivative at this state.")
        across = coupling - np.diag(np.diag(coupling))
        units = matrix_balance(across, permute=False, separate=True)[1][0]
        roots = np.sqrt(system.mass_diagonal)
        self.weights = (roots / units).ravel()

        self.jacobian, self.mass = system.matrix().copy(), system.mass_matrix()
        self.jacobian.scale(-1)
        left, right = system.vector(), system.vector()
        left.array[:], right.array[:] = (1 / (roots * units)).ravel(), 1 / self.weights
        self.jacobian.diagonalScale(left, right)
        self.mass.diagonalScale(left, right)
        self._x, self._y = left, right

        self.jacobian.getDiagonal(left)
        stiffness = left.norm(PETSc.NormType.NORM_1) / self.size
        slowest_diffusion = stiffness / system.space.size ** (2 / system.space.domain.dim)
        growth = np.linalg.eigvals(coupling).real.max()
        frequency = np.abs(np.linalg.eigvals(across)).max()
        self.rate = float(max(abs(growth), frequency, slowest_diffusion)) or 1.0
        self.rounding = 1e-11 * self.rate + 1e-14 * stiffness

    def times(self, matrix: PETSc.Mat, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        """The matrix times each row."""
        products = np.empty_like(rows)
        for row, product in zip(rows, products, strict=True):
            self._x.array[:] = row
            matrix.mult(self._x, self._y)
            product[:] = self._y.array_r
        return products

    def close(self) -> None:
        for item in (self.jacobian, self.mass, self._x, self._y):
            item.destroy()


def _largest_couplings(system: System) -> NDArray[np.float64]:
    """The pointwise Jacobians' largest entries: signed on the diagonal, in size off it."""
    species = system.shape[1]
    # Some basis functions of degree 2 have no volume.
    nodes = system.volumes > 0.5 * system.mass_diagonal[:, 0]
    largest, response = np.empty((species, species)), np.empty(system.shape)
    for column, unit in enumerate(np.eye(species)):
        system.apply(np.tile(unit, (system.shape[0], 1)), response)
        slopes = -response[nodes] / system.volumes[nodes, None]
        slopes = np.where(unit == 1, slopes, np.abs(slopes))
        slopes[~np.isfinite(slopes)] = np.inf
        largest[:, column] = slopes.max(axis=0, initial=-np.inf)
    return system.reduce(largest, MPI.MAX)
