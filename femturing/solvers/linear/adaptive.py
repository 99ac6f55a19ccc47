"""Pick a preconditioner for each linear solve, and decide when to rebuild it, on counted work."""

from collections.abc import Callable

from petsc4py import PETSc

from femturing.fem.nodal_system import NodalSystem
from femturing.fem.system import System
from femturing.solvers.linear.multigrid import Multigrid
from femturing.solvers.linear.preconditioners import (
    Assembled,
    Polynomial,
    Preconditioner,
    use_gamg,
    use_lu,
)
from femturing.solvers.options import PREFIX

SMALL = 3000  # unknowns; below this a factorisation is as cheap as anything
LARGEST_FACTORED = {1: 10**8, 2: 10**6, 3: 60_000}  # unknowns, by dimension
POLYNOMIAL_REACH = 100.0  # stiffness over shift
POOR = 20  # iterations, with a preconditioner that was just rebuilt
PROBATION = 100  # solves on a stronger rung before the cheaper one is tried again


class Ladder:
    """Preconditioners from cheap to robust. All ranks take the same decisions."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._polynomial: Polynomial | None = None
        self._reach = POLYNOMIAL_REACH
        self._makers = self._rungs()
        self._built: dict[int, Preconditioner] = {}
        self._rung = 0
        self._solves_on_rung = 0
        self._current: Preconditioner | None = None
        self._stale = True
        self._shift = 0.0
        self._solves = 0  # since the last refresh
        self._work = 0.0
        self._iterations = 0

    @property
    def contracts(self) -> bool:
        """Whether one more application would reduce the error, even without a Krylov method."""
        return self._iterations <= 3

    def prepare(self) -> None:
        """Call after each linearisation."""
        chosen, shift = self._choose(), self._system.shift
        drifted = not self._shift / 4 <= shift <= self._shift * 4
        if self._stale or drifted or chosen is not self._current or not chosen.refresh_cost:
            chosen.refresh()
            self._current, self._stale, self._shift = chosen, False, shift
            self._solves, self._work = 0, chosen.refresh_cost

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._current is not None
        self._current.apply(b, x)

    def observe(self, iterations: int) -> None:
        """Call after each solve that converged."""
        if self._solves == 0 and iterations > POOR:
            self.strengthen()
        self._iterations = iterations
        self._solves += 1
        self._solves_on_rung += 1
        self._work += iterations
        # Rebuilding pays once a solve costs more than the average, the rebuild included.
        self._stale |= iterations * self._solves > self._work
        if self._rung > 0 and self._solves_on_rung > PROBATION:
            self._rung, self._solves_on_rung = self._rung - 1, 0

    def strengthen(self) -> bool:
        """Call after a solve that failed. False if nothing better is left to try."""
        if self._current is None:
            return False
        if self._current is self._polynomial:
            self._reach = min(self._reach, self._stiffness_ratio()) / 2
        elif self._solves > 0:
            self._stale = True
        elif self._rung + 1 < len(self._makers):
            self._rung, self._solves_on_rung = self._rung + 1, 0
        else:
            return False
        return True

    def close(self) -> None:
        for preconditioner in self._built.values():
            preconditioner.close()

    def _choose(self) -> Preconditioner:
        if self._polynomial is not None and self._stiffness_ratio() < self._reach:
            return self._polynomial
        if self._rung not in self._built:
            self._built[self._rung] = self._makers[self._rung]()
        return self._built[self._rung]

    def _stiffness_ratio(self) -> float:
        system = self._system
        assert isinstance(system, NodalSystem)
        return abs(system.stiffness()) / system.shift if system.shift > 0 else float("inf")

    def _rungs(self) -> list[Callable[[], Preconditioner]]:
        system, dim = self._system, self._system.space.domain.dim
        if PETSc.Options(PREFIX).hasName("pc_type"):
            return [lambda: Assembled(system, _as_the_user_says, refresh_cost=0)]
        rungs: list[Callable[[], Preconditioner]] = []
        if isinstance(system, NodalSystem) and system.size > SMALL and dim > 1:
            self._polynomial = Polynomial(system)
            rungs.append(lambda: Multigrid(system))
        if system.size <= LARGEST_FACTORED[dim]:
            rungs.append(lambda: Assembled(system, use_lu, 2 if dim == 1 else 5 * dim))
        return rungs or [lambda: Assembled(system, use_gamg, refresh_cost=8)]


def _as_the_user_says(pc: PETSc.PC) -> None:
    if PETSc.Options(PREFIX).getString("pc_type") == PETSc.PC.Type.LU:
        use_lu(pc)
