"""A multigrid V-cycle: the nodal kernels smooth the finest level, PETSc does the others.

Late in a run each spot or stripe can drift, which leaves eigenvalues near zero that smoothers
cannot reach. Galerkin coarse operators carry them, as they hold the reactions too.
"""

import numpy as np
from petsc4py import PETSc

from femturing.fem.laplacian import EdgeStiffness
from femturing.solvers.linear.preconditioners import Smoothable, set_defaults, use_lu
from femturing.solvers.options import PREFIX

COARSEST_NODES = 400  # every rank factors that level, so it must stay a small part of the work
SWEEPS = 3
LOWEST = 0.12  # the lowest scaled eigenvalue that the smoother aims at
COARSE_COST = 8  # of all the coarse levels, in the unit of `System.cost`
REGULARISATION = 1e-10  # relative; it makes the Laplacian definite


class Multigrid:
    """Smoothed aggregation (Vaněk, Mandel and Brezina 1996) on the mesh's scalar Laplacian."""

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
    diagonal = np.bincount(graph.rows(), graph.links, graph.count) * (1 + REGULARISATION)
    values = np.insert(-graph.links, graph.starts[:-1], diagonal)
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
