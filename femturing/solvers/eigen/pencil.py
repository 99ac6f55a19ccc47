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
from femturing.solvers.linear.preconditioners import use_lu

# The rounding error of an eigenvalue, relative to the spectral scale and to J's mean diagonal.
SCALE_ROUNDING, STIFFNESS_ROUNDING = 1e-11, 1e-14
SLOWEST_REFERENCE = 1e-3  # of the fastest species' own rate: no coupling is scaled below it
# Up to here PETSc's own LU wins on one rank: it factors more slowly than MUMPS, but solves faster.
OWN_LU_UNKNOWNS = 25_000
BACKWARD_ERROR = 1e-12  # normwise: the most that a factorisation may have


class CoupledPencil:
    """J and M about one state, scaled so that units and cell sizes drop out. Collective.

    They act on `weights` times the values that are not fixed. `spectral_scale` is the size of the
    eigenvalues that can grow, estimated from the pointwise Jacobians. With self-diffusion alone,
    it bounds their real and imaginary parts. A real part below `rounding` in size counts as zero.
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
        first, last = pencil.jacobian.getOwnershipRange()
        rows, columns = [], []
        for matrix, blocks in zip((pencil.jacobian, pencil.mass), self._blocks(1j), strict=True):
            starts, indices, _ = matrix.getValuesCSR()
            own = np.repeat(np.arange(first, last, dtype=PETSc.IntType), np.diff(starts))
            rows += [parts * own + row for row, _ in blocks]
            columns += [parts * indices + column for _, column in blocks]
        sizes = (parts * (last - first), parts * pencil.size)
        self._matrix = PETSc.Mat().create(pencil.comm)
        self._matrix.setSizes((sizes, sizes))
        self._matrix.setType(PETSc.Mat.Type.AIJ)
        self._matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
        self._x, self._b = self._matrix.createVecs()
        self._pc = self._new_pc(pivoting=pencil.comm.size > 1 or sizes[1] > OWN_LU_UNKNOWNS)

    def factor(self, pencil: CoupledPencil, shift: complex) -> None:
        values = []
        for matrix, blocks in zip((pencil.jacobian, pencil.mass), self._blocks(shift), strict=True):
            entries = matrix.getValuesCSR()[2]
            values += [factor * entries for factor in blocks.values()]
        self._matrix.setValuesCOO(np.concatenate(values))
        if self._is_accurate():
            return
        self._pc.destroy()
        self._pc = self._new_pc(pivoting=True)
        if not self._is_accurate():
            raise ComputationError(f"The linearisation cannot be factored at the shift {shift:g}.")

    def solve(self, b: Floats) -> Floats:
        """The solution for a real b, or its imaginary part if the unknowns are paired."""
        self._b.zeroEntries()
        self._b.array[:: self._parts] = b
        self._pc.apply(self._b, self._x)
        return np.array(self._x.array_r[self._parts - 1 :: self._parts])

    def close(self) -> None:
        for item in (self._pc, self._matrix, self._x, self._b):
            item.destroy()

    def _blocks(self, shift: complex) -> list[dict[tuple[int, int], float]]:
        """The multiples of J and of M that join each part to each part."""
        a, b = shift.real, shift.imag
        if self._parts == 1:
            return [{(0, 0): -1}, {(0, 0): a}]
        return [{(0, 0): -1, (1, 1): -1}, {(0, 0): a, (1, 1): a, (0, 1): -b, (1, 0): b}]

    def _new_pc(self, pivoting: bool) -> PETSc.PC:
        pc = PETSc.PC().create(self._matrix.comm)
        pc.setOptionsPrefix("femturing_rightmost_")
        pc.setOperators(self._matrix)
        pc.setType(PETSc.PC.Type.LU)
        if pivoting:
            use_lu(pc)
            if PETSc.Sys.hasExternalPackage("mumps"):
                pc.setFactorSolverType("mumps")
        return pc

    def _is_accurate(self) -> bool:
        """Factor, and test the backward error, which can be large without pivoting."""
        self._pc.setUp()
        if self._matrix.comm.tompi4py().allreduce(bool(self._pc.getFailedReason())):
            return False
        self._b.array[:] = np.cos(np.arange(self._b.getLocalSize()) ** 2.0)
        self._pc.apply(self._b, self._x)
        self._b.scale(-1)
        self._matrix.multAdd(self._x, self._b, self._b)
        size = self._matrix.norm(PETSc.NormType.INFINITY) * self._x.norm()
        return bool(self._b.norm() <= BACKWARD_ERROR * size < np.inf)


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
