"""The eigenproblem J x = λ M x of a system, scaled so that units and cell sizes drop out."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.core.errors import ComputationError, InputError
from femturing.fem.system import State, System


class CoupledPencil:
    """J and M about one state, acting on `weights` times the values that are not fixed. Collective.

    `rate` is the scale of the eigenvalues that can grow. With self-diffusion alone, it bounds
    their real and imaginary parts. A real part below `rounding` in size counts as zero.
    """

    def __init__(self, system: System, t: float, state: State) -> None:
        self.comm, self._free = system.comm, ~system.boundaries.fixed
        self.size: int = self.comm.allreduce(int(self._free.sum()))
        if not self.size:
            raise InputError("Every node of this mesh has a fixed value. Use a finer mesh.")
        system.linearise(t, state, 0.0)
        coupling = _largest_couplings(system)
        if not np.isfinite(coupling).all():
            raise ComputationError("The equations have no finite derivative at this state.")
        units = _units(np.abs(coupling) + _slowest_transport(system))
        roots = np.sqrt(system.mass_diagonal)
        self.weights = (roots / units)[self._free]

        self.jacobian, self.mass = system.matrix().copy(), system.mass_matrix()
        self.jacobian.scale(-1)
        left, right = system.vector(), system.vector()
        left.array[:], right.array[:] = (1 / (roots * units)).ravel(), (units / roots).ravel()
        self.jacobian.diagonalScale(left, right)
        self.mass.diagonalScale(left, right)
        spent = [left, right]
        if self.size < system.size:
            # A fixed value cannot be perturbed, and the rate that holds it is no eigenvalue.
            spent += [self.jacobian, self.mass]
            self.jacobian, self.mass = (restricted(each, self._free.ravel()) for each in spent[2:])
        for item in spent:
            item.destroy()
        self._x, self._y = self.jacobian.createVecs()

        self.jacobian.getDiagonal(self._x)
        stiffness = self._x.norm(PETSc.NormType.NORM_1) / self.size
        slowest_diffusion = stiffness / system.space.size ** (2 / system.space.domain.dim)
        growth = np.linalg.eigvals(coupling).real.max()
        frequency = np.abs(np.linalg.eigvals(coupling - np.diag(np.diag(coupling)))).max()
        self.rate = float(max(abs(growth), frequency, slowest_diffusion)) or 1.0
        self.rounding = 1e-11 * self.rate + 1e-14 * stiffness

    def pack(self, values: NDArray[Any]) -> NDArray[Any]:
        """States, as rows that the matrices act on. Not collective."""
        return np.asarray(values[..., self._free] * self.weights)

    def unpack(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Rows as states, with zeros where values are fixed. Not collective."""
        values = np.zeros((*rows.shape[:-1], *self._free.shape), rows.dtype)
        values[..., self._free] = rows / self.weights
        return values

    def residuals(self, values: NDArray[Any], states: NDArray[Any]) -> NDArray[np.float64]:
        """|J x - λ M x| / |x| for each eigenvalue and its complex state."""
        rows = self.pack(states)
        jacobian, mass = (
            self.times(matrix, rows.real) + 1j * self.times(matrix, rows.imag)
            for matrix in (self.jacobian, self.mass)
        )
        parts = np.array([jacobian - values[:, None] * mass, rows])
        misfits, lengths = self.comm.allreduce((np.abs(parts) ** 2).sum(axis=2))
        return np.asarray(np.sqrt(misfits / lengths))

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


def restricted(matrix: PETSc.Mat, kept: NDArray[np.bool_]) -> PETSc.Mat:
    """A new matrix of the rows that each rank keeps, and the same columns. Collective."""
    rows = np.flatnonzero(kept) + matrix.getOwnershipRange()[0]
    chosen = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), matrix.comm)
    part = matrix.createSubMatrix(chosen, chosen)
    chosen.destroy()
    return part


def _units(couplings: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each species, raised from 1 until none acts on another faster than the system's rates.

    Balancing would leave a one-way coupling as it is, and blow up one that is nearly so.
    """
    own, units = np.diag(couplings), np.ones(len(couplings))
    across = couplings - np.diag(own)
    rate = max(np.abs(np.linalg.eigvals(across)).max(), own.min(), 1e-3 * own.max()) or 1.0
    for _ in couplings:
        units = np.maximum(units, (across * units).max(axis=1) / rate)
    return units


def _slowest_transport(system: System) -> NDArray[np.float64]:
    """Roughly how fast each species moves each other one, in the domain's longest wave."""
    space, species = system.space, system.shape[1]
    rough = np.cos(space.ids.astype(float) ** 2)  # the same on any number of ranks
    rates, response = np.empty((species, species)), np.empty(system.shape)
    for column, unit in enumerate(np.eye(species)):
        system.apply(np.outer(rough, unit), response)
        rates[:, column] = np.abs(response / system.mass_diagonal).sum(axis=0)
    return np.nan_to_num(system.reduce(rates), posinf=0) / space.size ** (1 + 2 / space.domain.dim)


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
