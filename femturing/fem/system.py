"""The discrete system M u' = F(t, u) that stepping, spectra and continuation share."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.fem.space import Space
from femturing.model import Model
from femturing.theory import nonnegative_species

type State = NDArray[np.float64]
"""Nodal values on one rank: C-contiguous, with a row per owned node and a column per species."""

# Formulas such as u v/(u + v) have a limit at zero density but no value. They are taken here.
TINY_DENSITY = 1e-30


class System(ABC):
    """A model on a space. All methods are collective.

    `linearise` fixes the operator A = shift M - dF/du, which `apply` and `matrix` then give.
    """

    def __init__(self, model: Model, space: Space) -> None:
        self.model = model
        self.space = space
        self.comm = space.comm
        self.shape = (space.owned, len(model.species))
        self.size = space.size * len(model.species)
        self.nonnegative = np.array(nonnegative_species(model), dtype=bool)
        self.shift = 0.0

    @abstractmethod
    def rate(self, t: float, state: State, out: State) -> None:
        """Store F(t, state)."""

    @abstractmethod
    def mass_times(self, values: State) -> State:
        """M values, as a new array."""

    @abstractmethod
    def mass_matrix(self) -> PETSc.Mat:
        """M, as a new matrix whose entries are among those of `matrix`."""

    @abstractmethod
    def linearise(self, t: float, state: State, shift: float) -> None: ...

    @abstractmethod
    def apply(self, values: State, out: State) -> None:
        """Store A values."""

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """A, assembled. The system owns the matrix, and refills it on each call."""

    @abstractmethod
    def set_parameter(self, name: str, value: float) -> None:
        """Change a parameter, which must be non-zero in the model or listed as varying."""

    @abstractmethod
    def close(self) -> None:
        """Free the PETSc objects, which Python's collector cannot do in parallel."""

    @property
    def lumped(self) -> bool:
        return self.space.degree == 1

    @cached_property
    def volumes(self) -> NDArray[np.float64]:
        """The integral of each owned basis function."""
        return np.ascontiguousarray(self.mass_times(np.ones(self.shape))[:, 0])

    @property
    @abstractmethod
    def mass_diagonal(self) -> State:
        """The diagonal of M, which unlike `volumes` is positive at every degree."""

    @cached_property
    def measure(self) -> float:
        return float(self.comm.allreduce(self.volumes.sum()))

    def totals(self, values: State) -> NDArray[np.float64]:
        """The integral of each species."""
        return self.reduce(self.volumes @ values)

    def reduce(self, local: NDArray[np.float64], op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
        result = np.array(local, dtype=np.float64)
        self.comm.Allreduce(MPI.IN_PLACE, result, op)
        return result

    def vector(self) -> PETSc.Vec:
        sizes = (self.shape[0] * self.shape[1], self.size)
        return PETSc.Vec().createMPI(sizes, self.shape[1], self.comm)

    def view(self, vector: PETSc.Vec, *, readonly: bool = False) -> State:
        """A vector's own memory as a state. Drop the view before PETSc uses the vector again."""
        return np.asarray(vector.getArray(readonly=readonly)).reshape(self.shape)
