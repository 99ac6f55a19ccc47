"""A two-level preconditioner whose coarse space is fine enough to carry the pattern.

Late in a run each spot or stripe can drift, which leaves eigenvalues near zero. Smoothers cannot
reach them, nor can a coarse space that is coarser than the wavelength.
"""

import numpy as np
from petsc4py import PETSc

from femturing.fem.nodal_system import NodalSystem
from femturing.fem.options import PREFIX
from femturing.fem.preconditioners import use_lu, use_multigrid

SWEEPS = 4
LOWEST = 0.08
LARGEST_FACTORED = 400_000


class TwoLevel:
    refresh_cost = 20.0

    def __init__(self, system: NodalSystem) -> None:
        self._system = system
        self._prolongation = _prolongation(system)
        self._coarse = self._system.matrix().ptap(self._prolongation)
        self._coarse_x, self._coarse_b = self._coarse.createVecs()
        self._defect = system.vector()
        self._pc = PETSc.PC().create(system.comm)
        self._pc.setOptionsPrefix(f"{PREFIX}coarse_")
        self._pc.setOperators(self._coarse)
        limit = LARGEST_FACTORED if system.space.domain.dim < 3 else LARGEST_FACTORED // 20
        (use_lu if self._coarse.getSize()[0] <= limit else use_multigrid)(self._pc)
        self._pc.setFromOptions()

    def refresh(self) -> None:
        self._system.matrix().ptap(self._prolongation, result=self._coarse)
        self._pc.setUp()

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        system = self._system
        given = system.view(b, readonly=True)
        system.smooth(given, system.view(x), SWEEPS, LOWEST, from_zero=True)
        defect = system.view(self._defect)
        system.apply(system.view(x), defect)
        np.subtract(given, defect, out=defect)
        self._prolongation.multTranspose(self._defect, self._coarse_b)
        self._pc.apply(self._coarse_b, self._coarse_x)
        self._prolongation.multAdd(self._coarse_x, x, x)
        system.smooth(given, system.view(x), SWEEPS, LOWEST, from_zero=False)

    def close(self) -> None:
        vectors = (self._coarse_x, self._coarse_b, self._defect)
        for item in (self._pc, self._coarse, self._prolongation, *vectors):
            item.destroy()


def _prolongation(system: NodalSystem) -> PETSc.Mat:
    """Smoothed aggregation on the mesh's Laplacian, the same for every species."""
    graph, species = system.graph, system.shape[1]
    starts, columns = graph.block_pattern(1)
    rows = np.repeat(np.arange(graph.count), np.diff(graph.starts))
    diagonal = np.bincount(rows, graph.links, graph.count) * (1 + 1e-10)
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
    gamg.setGAMGLevels(2)
    gamg.setFromOptions()
    gamg.setUp()
    scalar = gamg.getMGInterpolation(gamg.getMGLevels() - 1)
    prolongation = _for_each_species(scalar, species)
    for item in (scalar, gamg, laplacian):
        item.destroy()
    return prolongation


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
