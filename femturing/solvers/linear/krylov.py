"""The default Krylov method, as a PETSc KSP of type python."""

import math

import numpy as np
from petsc4py import PETSc

from femturing.core.arrays import Floats

CONTRACTING = 3  # iterations to a digit, at most, if one more application is to reduce the error


class CorrectedGmres:
    """Left-preconditioned GMRES (Saad and Schultz 1986) from zero, and then a Richardson step.

    That step adds the preconditioned residual, which the basis already spans. So it gains as much
    as an iteration, with no application of the preconditioner. The norms are those before it.
    """

    def __init__(self) -> None:
        self._basis: list[PETSc.Vec] = []

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        operator, pc, basis = ksp.getOperators()[0], ksp.getPC(), self._basis
        rtol, atol, _, most = ksp.getTolerances()
        hessenberg = np.zeros((most + 1, most))
        pc.apply(b, self._vector(0, b))
        first = norm = basis[0].normalize()
        solution, residual, count = np.zeros(0), np.array([first]), 0
        ksp.monitor(0, norm)
        while max(rtol * first, atol) < norm < math.inf and count < most:
            operator.mult(basis[count], x)
            count += 1
            pc.apply(x, new := self._vector(count, b))
            column = hessenberg[: count + 1, count - 1]
            column[:-1] = new.mDot(basis[:count])
            new.maxpy(-column[:-1], basis[:count])
            column[-1] = norm = new.normalize()
            if math.isfinite(norm):
                solution, residual = _least_squares(hessenberg[: count + 1, :count], first)
                norm = math.sqrt(residual @ residual)
            ksp.monitor(count, norm)

        reasons = PETSc.KSP.ConvergedReason
        x.zeroEntries()
        if norm <= max(rtol * first, atol) < math.inf:
            weights = residual * (norm <= first * 0.1 ** (count / CONTRACTING))
            weights[:-1] += solution
            x.maxpy(weights, basis[: count + 1])
            reason = reasons.CONVERGED_RTOL if norm > atol else reasons.CONVERGED_ATOL
        else:
            reason = reasons.DIVERGED_MAX_IT if math.isfinite(norm) else reasons.DIVERGED_NANORINF
        ksp.setIterationNumber(count)
        ksp.setResidualNorm(norm if math.isfinite(norm) else math.inf)
        ksp.setConvergedReason(reason)

    def close(self) -> None:
        while self._basis:
            self._basis.pop().destroy()

    def _vector(self, index: int, like: PETSc.Vec) -> PETSc.Vec:
        if index == len(self._basis):
            self._basis.append(like.duplicate())
        return self._basis[index]


def _least_squares(hessenberg: Floats, first: float) -> tuple[Floats, Floats]:
    """The y that makes r = first e₁ - H y least, and that r."""
    target = np.zeros(len(hessenberg))
    target[0] = first
    solution = np.linalg.lstsq(hessenberg, target)[0]
    return solution, target - hessenberg @ solution
