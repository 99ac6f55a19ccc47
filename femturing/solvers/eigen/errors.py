"""How wrong a mesh makes the eigenvalues k² of the Laplacian."""

from math import factorial, sqrt

import numpy as np
from petsc4py import PETSc

from femturing.core.arrays import Floats
from femturing.fem.cells import nodal_volumes
from femturing.fem.indicator import cell_sizes
from femturing.fem.space import Space

SMOOTHING_STEPS, SMOOTHED = 30, 0.05  # at most, and the share of the residual that may be left


class WaveError:
    """The relative error of a plane wave's k², up to 1. Building one is collective.

    At degree p it is (p! / (2p)!)² (kh)^2p / (2p + 1), to leading order (Ainsworth 2004). Lumping
    changes its sign, and makes it no larger.
    """

    def __init__(self, space: Space) -> None:
        self.degree = p = space.degree
        self._divisor = (factorial(2 * p) // factorial(p)) ** 2 * (2 * p + 1)
        sizes, volumes = cell_sizes(space), nodal_volumes(space).sum(axis=1)
        fourth, measure = space.comm.allreduce(np.array([volumes @ sizes**4, volumes.sum()]))
        self._h2 = sqrt(fourth / measure)  # The larger cells count for more.

    def __call__(self, k2: float) -> float:
        return float(min(min(k2 * self._h2, 1e6) ** self.degree / self._divisor, 1.0))


def corrected_eigenvalues(stiffness: PETSc.Mat, mass: PETSc.Mat, vectors: Floats) -> Floats:
    """The eigenvalues that belong to eigenvectors from another space, a row for each. Collective.

    It is the Rayleigh quotient with a two-grid correction (Xu and Zhou 2001). The residual is
    rough, so a few conjugate gradient steps stand in for the solve.
    """
    x, residual, other = (stiffness.createVecRight() for _ in range(3))
    solver = PETSc.KSP().create(stiffness.comm)
    solver.setType("cg")
    solver.getPC().setType("jacobi")
    solver.setTolerances(rtol=SMOOTHED, max_it=SMOOTHING_STEPS)
    shifted, values = stiffness.copy(), np.empty(len(vectors))
    for index, vector in enumerate(vectors):
        x.array[:] = vector
        stiffness.mult(x, residual)
        mass.mult(x, other)
        norm = x.dot(other) or 1.0
        quotient = x.dot(residual) / norm
        residual.axpy(-quotient, other)
        if not index:  # K alone may be singular.
            shifted.axpy(quotient, mass)
            solver.setOperators(shifted)
        solver.solve(residual, other)
        values[index] = quotient - residual.dot(other) / norm
    for item in (x, residual, other, solver, shifted):
        item.destroy()
    return values
