"""Approximate inverses of a system's operator A = shift M - dF/du."""

import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from femturing.fem.laplacian import EdgeStiffness
from femturing.fem.system import State, System
from femturing.solvers.options import PREFIX, blaming_options

SWEEPS_PER_ROOT = 1.7  # Chebyshev sweeps, over the square root of the condition number
LARGEST_FOR_PETSC_LU = 20_000  # unknowns


@runtime_checkable
class Smoothable(Protocol):
    """What the polynomial and multigrid need of a system, and the nodal kernels have."""

    graph: EdgeStiffness
    shape: tuple[int, int]
    shift: float
    cost: float

    def stiffness(self) -> float: ...

    def smooth(
        self, b: State, x: State, sweeps: int, lowest: float, *, from_zero: bool
    ) -> None: ...

    def defect(self, b: State, x: State, out: State) -> None: ...

    def matrix(self) -> PETSc.Mat: ...

    def vector(self) -> PETSc.Vec: ...

    def view(self, vector: PETSc.Vec, *, readonly: bool = False) -> State: ...


class Preconditioner(Protocol):
    refresh_cost: float
    """What `refresh` costs, in applications."""

    def refresh(self) -> None:
        """Catch up with the system's last linearisation."""

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None: ...

    def close(self) -> None: ...


class Polynomial:
    """Chebyshev-Jacobi sweeps alone (Saad 2003, section 12.3): the cheapest for short steps."""

    refresh_cost = 0.0

    def __init__(self, system: Smoothable) -> None:
        self._system = system
        self._condition = 1.0

    def stiffness_ratio(self) -> float:
        shift = self._system.shift
        return abs(self._system.stiffness()) / shift if shift > 0 else math.inf

    def refresh(self) -> None:
        self._condition = 1 + self.stiffness_ratio()

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        system = self._system
        sweeps = math.ceil(SWEEPS_PER_ROOT * math.sqrt(self._condition))
        given, answer = system.view(b, readonly=True), system.view(x)
        system.smooth(given, answer, sweeps, 1 / self._condition, from_zero=True)

    def close(self) -> None:
        pass


class Assembled:
    """A PETSc preconditioner on the assembled operator, kept until it is refreshed."""

    def __init__(
        self, system: System, configure: Callable[[PETSc.PC], None], refresh_cost: float
    ) -> None:
        self.refresh_cost = refresh_cost
        self._system = system
        self._cost = 10 * system.space.domain.dim**3
        self._pc = PETSc.PC().create(system.comm)
        self._pc.setOptionsPrefix(PREFIX)
        self._pc.setOperators(system.matrix())
        configure(self._pc)
        with blaming_options():
            self._pc.setFromOptions()

    def refresh(self) -> None:
        self._system.cost += self.refresh_cost * self._cost
        self._system.matrix()
        self._pc.setReusePreconditioner(False)
        self._pc.setUp()
        self._pc.setReusePreconditioner(True)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._system.cost += self._cost
        if self._pc.getFailedReason():
            x.set(math.nan)
        else:
            self._pc.apply(b, x)

    def close(self) -> None:
        self._pc.destroy()


def use_lu(pc: PETSc.PC) -> None:
    """PETSc's own LU has the least overhead; MUMPS factors large matrices much faster."""
    pc.setType(PETSc.PC.Type.LU)
    small = pc.getOperators()[0].getSize()[0] < LARGEST_FOR_PETSC_LU
    if (small and pc.comm.size == 1) or not PETSc.Sys.hasExternalPackage("mumps"):
        return
    pc.setFactorSolverType("mumps")
    # Approximate minimum fill, and room for pivoting.
    set_defaults(pc, mat_mumps_icntl_7=2, mat_mumps_icntl_14=60)


def use_gamg(pc: PETSc.PC) -> None:
    pc.setType(PETSc.PC.Type.GAMG)
    set_defaults(pc, mg_levels_pc_type="pbjacobi")


def set_defaults(pc: PETSc.PC, **values: object) -> None:
    """For settings that petsc4py reaches only through options. The user's own stay."""
    options = PETSc.Options(pc.getOptionsPrefix())
    for name, value in values.items():
        if not options.hasName(name):
            options[name] = value


COARSEST_NODES = 400  # every rank factors that level, so it must stay a small part of the work
SWEEPS = 3
LOWEST = 0.12  # the lowest scaled eigenvalue that the smoother aims at
COARSE_COST = 8  # of all the coarse levels, in the unit of `System.cost`
REGULARISATION = 1e-10  # relative; it makes the Laplacian definite


class Multigrid:
    """A V-cycle of smoothed aggregation (Vaněk, Mandel and Brezina 1996) on the scalar Laplacian.

    The nodal kernels smooth the finest level. Drifting spots leave eigenvalues near zero that no
    smoother reaches, but the Galerkin coarse operators carry them, as they hold the reactions too.
    """

    refresh_cost = 10.0

    def __init__(self, system: Smoothable) -> None:
        self._system = system
        self._prolongation, *self._lower = _prolongations(system.graph, system.shape[1])
        self._coarse = system.matrix().ptap(self._prolongation)
        self._coarse_x, self._coarse_b = self._coarse.createVecs()
        self._defect = system.vector()
        self._pc = pc = PETSc.PC().create(system.graph.comm)
        pc.setOptionsPrefix(f"{PREFIX}coarse_")
        pc.setOperators(self._coarse)
        if self._lower:
            pc.setType(PETSc.PC.Type.MG)
            pc.setMGLevels(len(self._lower) + 1)
            for level, prolongation in enumerate(reversed(self._lower), 1):
                pc.setMGInterpolation(level, prolongation)
            set_defaults(
                pc,
                pc_mg_galerkin="both",
                mg_levels_pc_type="pbjacobi",
                mg_levels_ksp_max_it=2,
                mg_levels_ksp_chebyshev_esteig="0,0.15,0,1.1",
            )
        else:
            use_lu(pc)
        pc.setFromOptions()

    def refresh(self) -> None:
        self._system.matrix().ptap(self._prolongation, result=self._coarse)
        self._pc.setUp()

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        system = self._system
        given = system.view(b, readonly=True)
        system.smooth(given, system.view(x), SWEEPS, LOWEST, from_zero=True)
        system.defect(given, system.view(x), system.view(self._defect))
        system.cost += COARSE_COST
        self._prolongation.multTranspose(self._defect, self._coarse_b)
        self._pc.apply(self._coarse_b, self._coarse_x)
        self._prolongation.multAdd(self._coarse_x, x, x)
        system.smooth(given, system.view(x), SWEEPS, LOWEST, from_zero=False)

    def close(self) -> None:
        vectors = (self._coarse_x, self._coarse_b, self._defect)
        for item in (self._pc, self._coarse, self._prolongation, *self._lower, *vectors):
            item.destroy()


def _prolongations(graph: EdgeStiffness, species: int) -> list[PETSc.Mat]:
    """From each level to the next finer one, finest first."""
    starts, columns = graph.block_pattern(1)
    diagonal = np.bincount(graph.rows(), graph.weights, graph.count) * (1 + REGULARISATION)
    values = np.insert(-graph.weights, graph.starts[:-1], diagonal)
    sizes = (graph.count, None)
    laplacian = PETSc.Mat().createAIJ(
        (sizes, sizes), csr=(starts, columns, values), comm=graph.comm
    )
    laplacian.setOption(PETSc.Mat.Option.SPD, True)

    gamg = PETSc.PC().create(graph.comm)
    gamg.setOptionsPrefix(f"{PREFIX}aggregation_")
    gamg.setOperators(laplacian)
    gamg.setType(PETSc.PC.Type.GAMG)
    options = PETSc.Options(gamg.getOptionsPrefix())
    options["pc_gamg_coarse_eq_limit"] = min(COARSEST_NODES, laplacian.getSize()[0] // 2)
    gamg.setFromOptions()
    gamg.setUp()
    scalars = [gamg.getMGInterpolation(level) for level in range(gamg.getMGLevels() - 1, 0, -1)]
    result = [_for_each_species(scalar, species) for scalar in scalars]
    for item in (*scalars, gamg, laplacian):
        item.destroy()
    return result


def _for_each_species(scalar: PETSc.Mat, species: int) -> PETSc.Mat:
    starts, columns, values = scalar.getValuesCSR()
    first, last = scalar.getOwnershipRange()
    rows = np.repeat(np.arange(first, last, dtype=PETSc.IntType), np.diff(starts))
    within = np.arange(species, dtype=PETSc.IntType)
    matrix = PETSc.Mat().create(scalar.comm)
    matrix.setSizes([(local * species, None) for local in scalar.getLocalSize()], species)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(
        (rows[:, None] * species + within).ravel(), (columns[:, None] * species + within).ravel()
    )
    matrix.setValuesCOO(np.repeat(values, species))
    return matrix
