"""The generalised eigenproblem J x = λ M x of a system about one state, and its resolvent."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError, InputError
from femturing.fem.system import State, System
from femturing.solvers.linear.factors import Factors, entries_of

# The rounding error of an eigenvalue, relative to the spectral scale and to J's mean diagonal.
SCALE_ROUNDING, STIFFNESS_ROUNDING = 1e-11, 1e-14
SLOWEST_REFERENCE = 1e-3  # of the fastest species' own rate: no coupling is scaled below it


class CoupledPencil:
    """J and M about one state, scaled so that units and cell sizes drop out. Collective.

    They act on `weights` times the values that are not fixed. `spectral_scale` is the size of the
    eigenvalues that can grow, estimated from the pointwise Jacobians. With self-diffusion alone,
    it bounds their real and imaginary parts. A real part below `rounding` in size counts as zero.
    """

    def __init__(self, system: System, t: float, state: State) -> None:
        self.comm, self._free = system.comm, ~system.boundaries.fixed
        self._lumped = system.lumped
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
        self.spectral_scale = float(max(abs(growth), frequency, slowest_diffusion)) or 1.0
        self.rounding = SCALE_ROUNDING * self.spectral_scale + STIFFNESS_ROUNDING * stiffness

    def unpack(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Rows as states, with zeros where values are fixed. Not collective."""
        values = np.zeros((*rows.shape[:-1], *self._free.shape), rows.dtype)
        values[..., self._free] = rows / self.weights
        return values

    def residuals(self, values: NDArray[Any], states: NDArray[Any]) -> Floats:
        """|J x - λ M x| / |x| for each eigenvalue and its complex state."""
        rows = states[..., self._free] * self.weights
        jacobian, mass = (
            self.times(matrix, rows.real) + 1j * self.times(matrix, rows.imag)
            for matrix in (self.jacobian, self.mass)
        )
        parts = np.array([jacobian - values[:, None] * mass, rows])
        residuals, lengths = self.comm.allreduce((np.abs(parts) ** 2).sum(axis=2))
        return np.asarray(np.sqrt(residuals / lengths))

    def times(self, matrix: PETSc.Mat, rows: Floats) -> Floats:
        """The matrix times each row."""
        products = np.empty_like(rows)
        for row, product in zip(rows, products, strict=True):
            self._x.array[:] = row
            matrix.mult(self._x, self._y)
            product[:] = self._y.array_r
        return products

    def mass_times(self, row: Floats) -> Floats:
        """Scaling has made a lumped M the identity, which gives back the row itself."""
        return row if self._lumped else self.times(self.mass, row[None])[0]

    def close(self) -> None:
        for item in (self.jacobian, self.mass, self._x, self._y):
            item.destroy()


class Resolvent:
    """The LU factors of shift M - J, whose symbolic part serves every shift and state. Collective.

    With `paired`, each unknown has a real and an imaginary part, and the shift may be complex.
    The resolvent's imaginary part is then a real operator with the same invariant subspaces
    (Parlett and Saad 1987).
    """

    def __init__(self, pencil: CoupledPencil, *, paired: bool) -> None:
        self._parts = parts = 2 if paired else 1
        rows, columns = [], []
        for matrix, blocks in zip((pencil.jacobian, pencil.mass), self._blocks(1j), strict=True):
            own, indices = entries_of(matrix)
            rows += [parts * own + row for row, _ in blocks]
            columns += [parts * indices + column for _, column in blocks]
        owned = parts * len(pencil.weights)
        self._factors = Factors(np.concatenate(rows), np.concatenate(columns), owned, pencil.comm)

    def factor(self, pencil: CoupledPencil, shift: complex) -> None:
        values = []
        for matrix, blocks in zip((pencil.jacobian, pencil.mass), self._blocks(shift), strict=True):
            entries = matrix.getValuesCSR()[2]
            values += [factor * entries for factor in blocks.values()]
        if not self._factors.factor(np.concatenate(values)):
            raise ComputationError(f"The linearisation cannot be factored at the shift {shift:g}.")

    def solve(self, b: Floats) -> Floats:
        """The solution for a real b, or its imaginary part if the unknowns are paired."""
        if self._parts == 1:
            return self._factors.solve(b)
        return self._factors.solve(np.column_stack([b, np.zeros_like(b)]).ravel())[1::2]

    def close(self) -> None:
        self._factors.close()

    def _blocks(self, shift: complex) -> list[dict[tuple[int, int], float]]:
        """The multiples of J and of M that join each part to each part."""
        a, b = shift.real, shift.imag
        if self._parts == 1:
            return [{(0, 0): -1}, {(0, 0): a}]
        return [{(0, 0): -1, (1, 1): -1}, {(0, 0): a, (1, 1): a, (0, 1): -b, (1, 0): b}]


def owned[T: PETSc.Object](stack: ExitStack, item: T) -> T:
    """`item`, which is destroyed when the stack closes."""
    stack.callback(item.destroy)
    return item


def restricted(matrix: PETSc.Mat, kept: NDArray[np.bool_]) -> PETSc.Mat:
    """A new matrix of the rows that each rank keeps, and the same columns. Collective."""
    rows = np.flatnonzero(kept) + matrix.getOwnershipRange()[0]
    chosen = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), matrix.comm)
    part = matrix.createSubMatrix(chosen, chosen)
    chosen.destroy()
    return part


def _units(couplings: Floats) -> Floats:
    """For each species, raised from 1 until none acts on another faster than the system's rates.

    Balancing would leave a one-way coupling as it is, and blow up one that is nearly so.
    """
    own, units = np.diag(couplings), np.ones(len(couplings))
    across = couplings - np.diag(own)
    radius = np.abs(np.linalg.eigvals(across)).max()
    rate = max(radius, own.min(), SLOWEST_REFERENCE * own.max()) or 1.0
    for _ in couplings:
        units = np.maximum(units, (across * units).max(axis=1) / rate)
    return units


def _slowest_transport(system: System) -> Floats:
    """Roughly how fast each species moves each other one, in the domain's longest wave."""
    space, species = system.space, system.shape[1]
    rough = np.cos(space.ids.astype(float) ** 2)  # the same on any number of ranks
    rates, response = np.empty((species, species)), np.empty(system.shape)
    for column, unit in enumerate(np.eye(species)):
        system.apply(np.outer(rough, unit), response)
        rates[:, column] = np.abs(response / system.mass_diagonal).sum(axis=0)
    return np.nan_to_num(system.reduce(rates), posinf=0) / space.size ** (1 + 2 / space.domain.dim)


def _largest_couplings(system: System) -> Floats:
    """The pointwise Jacobians' largest entries: signed on the diagonal, in size off it."""
    species = system.shape[1]
    # Some basis functions of degree 2 have no volume.
    nodes = system.volumes > 0.5 * system.mass_diagonal[:, 0]
    largest, response = np.empty((species, species)), np.empty(system.shape)
    for column, unit in enumerate(np.eye(species)):
        system.apply(np.tile(unit, (system.shape[0], 1)), response)
        derivatives = -response[nodes] / system.volumes[nodes, None]
        derivatives = np.where(unit == 1, derivatives, np.abs(derivatives))
        derivatives[~np.isfinite(derivatives)] = np.inf
        largest[:, column] = derivatives.max(axis=0, initial=-np.inf)
    return system.reduce(largest, MPI.MAX)
