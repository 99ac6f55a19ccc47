"""Every eigenpair of a symmetric pencil in an interval whose content is known, with SLEPc."""

from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from femturing.core.errors import ComputationError

type Pairs = tuple[NDArray[np.float64], NDArray[np.float64]]

TOLERANCE = 1e-10
MOST_AT_ONCE = 64
RESTARTS = 12
FRUITLESS_SEARCHES = 4
_AMF = 2


def use_mumps(factor: PETSc.PC) -> None:
    """An LDLᵀ factorisation with pivoting, which can tell its inertia."""
    factor.setType("cholesky")
    factor.setFactorSolverType("mumps")
    factor.setFactorSetUpSolverType()
    matrix = factor.getFactorMatrix()
    matrix.setMumpsIcntl(7, _AMF)
    matrix.setMumpsIcntl(13, 1)  # ScaLAPACK would leave the last block's pivots uncounted.
    matrix.setMumpsIcntl(14, 200)  # Room for delayed pivots, in per cent.


def all_pairs(stiffness: PETSc.Mat, mass: PETSc.Mat) -> Pairs:
    """For a pencil too small for a Krylov space."""
    with ExitStack() as stack:
        solver = _solver(stiffness, mass, stack)
        solver.setType(SLEPc.EPS.Type.LAPACK)
        solver.setDimensions(mass.getSize()[0])
        solver.solve()
        return _sorted(_converged(solver, mass, -np.inf, np.inf, stack))


def pairs_between(
    stiffness: PETSc.Mat, mass: PETSc.Mat, low: float, high: float, count: int
) -> Pairs:
    """The `count` pairs in the interval: they are the ones nearest to its middle.

    A Krylov space can miss copies of a repeated eigenvalue, so the search starts again, at right
    angles to all that it has found, until none is missing.
    """
    found: list[tuple[float, PETSc.Vec]] = []
    with ExitStack() as stack:
        solver = _solver(stiffness, mass, stack)
        _shift_and_invert(solver, (low + high) / 2)
        start, random = mass.createVecRight(), PETSc.Random().create(mass.comm)
        stack.callback(start.destroy)
        stack.callback(random.destroy)
        random.setFromOptions()
        random.setInterval((-1, 1))
        fruitless = 0
        while len(found) < count and fruitless < FRUITLESS_SEARCHES:
            wanted = min(count - len(found), MOST_AT_ONCE)
            room = min(2 * wanted + 24, mass.getSize()[0] - len(found))
            solver.setDimensions(wanted, room, room)
            solver.setTolerances(TOLERANCE, RESTARTS * 4**fruitless)
            start.setRandom(random)
            solver.setInitialSpace(start)
            if found:
                solver.setDeflationSpace([vector for _, vector in found])
            solver.solve()
            new = _converged(solver, mass, low, high, stack)
            found += new
            fruitless = 0 if new else fruitless + 1
            if len(found) < count:
                solver.getBV().setNumConstraints(0)
        if len(found) != count:
            raise ComputationError(
                f"The eigensolver found {len(found)} modes in a part of the spectrum that holds "
                f"{count}. The mesh may have degenerate cells."
            )
        return _sorted(found)


def _solver(stiffness: PETSc.Mat, mass: PETSc.Mat, stack: ExitStack) -> SLEPc.EPS:
    solver = SLEPc.EPS().create(mass.comm)
    stack.callback(solver.destroy)
    solver.setOperators(stiffness, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    return solver


def _shift_and_invert(solver: SLEPc.EPS, shift: float) -> None:
    solver.setTarget(shift)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setPurify(False)  # It costs a solve for each vector, and only a singular mass needs it.
    transform = solver.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    transform.setShift(shift)
    transform.setMatrices(solver.getOperators())
    linear = transform.getKSP()
    linear.setType("preonly")
    linear.getPC().setType("cholesky")
    linear.getPC().setFactorSolverType("mumps")
    transform.restoreOperator(transform.getOperator())  # Forms K - s M, without factorising it.
    use_mumps(linear.getPC())


def _converged(
    solver: SLEPc.EPS, mass: PETSc.Mat, low: float, high: float, stack: ExitStack
) -> list[tuple[float, PETSc.Vec]]:
    pairs = []
    for index in range(solver.getConverged()):
        value = float(np.real(solver.getEigenvalue(index)))
        if low <= value < high:
            vector = mass.createVecRight()
            stack.callback(vector.destroy)
            solver.getEigenvector(index, vector)
            pairs.append((value, vector))
    return pairs


def _sorted(pairs: list[tuple[float, PETSc.Vec]]) -> Pairs:
    pairs = sorted(pairs, key=lambda pair: pair[0])
    return np.array([value for value, _ in pairs]), np.array([v.array_r for _, v in pairs])
