"""The default Krylov method, as a PETSc KSP of type python."""

import math

from petsc4py import PETSc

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
        pc.apply(b, self._vector(0, b))
        first = norm = basis[0].normalize()
        fit, count = _LeastSquares(first), 0
        ksp.monitor(0, norm)
        while max(rtol * first, atol) < norm < math.inf and count < most:
            operator.mult(basis[count], x)
            count += 1
            pc.apply(x, new := self._vector(count, b))
            overlaps = []
            # One by one, as the rounding of mDot and maxpy depends on where the vectors lie.
            for earlier in basis[:count]:
                overlaps.append(new.dot(earlier))
                new.axpy(-overlaps[-1], earlier)
            norm = fit.add([*overlaps, new.normalize()])
            ksp.monitor(count, norm)

        reasons = PETSc.KSP.ConvergedReason
        x.zeroEntries()
        if norm <= max(rtol * first, atol) < math.inf:
            contracts = norm <= first * 0.1 ** (count / CONTRACTING)
            for weight, vector in zip(fit.weights(with_residual=contracts), basis, strict=False):
                x.axpy(weight, vector)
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


class _LeastSquares:
    """The y that makes r = first e₁ - H y least, for a Hessenberg H, by Givens rotations.

    It is in plain Python, which beats NumPy on the one or two columns that most solves have.
    """

    def __init__(self, first: float) -> None:
        self._target = [first]
        self._columns: list[list[float]] = []
        self._rotations: list[tuple[float, float]] = []

    def add(self, column: list[float]) -> float:
        """Append a column to H. Returns the norm of r, which is NaN if H is singular."""
        for i, (c, s) in enumerate(self._rotations):
            column[i : i + 2] = c * column[i] + s * column[i + 1], c * column[i + 1] - s * column[i]
        length = math.hypot(*column[-2:]) or math.nan
        c, s = column[-2] / length, column[-1] / length
        self._rotations.append((c, s))
        self._columns.append([*column[:-2], length])
        self._target[-1:] = c * self._target[-1], -s * self._target[-1]
        return abs(self._target[-1])

    def weights(self, *, with_residual: bool) -> list[float]:
        """y and a last zero, plus r if that is wanted."""
        *y, left = self._target
        residual = [0.0] * len(y) + [left * with_residual]
        for j in reversed(range(len(y))):
            y[j] /= self._columns[j][j]
            for i in range(j):
                y[i] -= self._columns[j][i] * y[j]
            c, s = self._rotations[j]
            residual[j : j + 2] = -s * residual[j + 1], c * residual[j + 1]
        return [a + b for a, b in zip([*y, 0.0], residual, strict=True)]
