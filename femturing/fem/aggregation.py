"""Coarse spaces from smoothed aggregation on the mesh's Laplacian, the same for every species."""

import numpy as np
from petsc4py import PETSc

from femturing.fem.laplacian import Graph
from femturing.fem.options import PREFIX

COARSEST_NODES = 400  # every rank factors that level, so it must stay a small part of the work


def prolongations(graph: Graph, species: int) -> list[PETSc.Mat]:
    """From each level to the next finer one, finest first."""
    starts, columns = graph.block_pattern(1)
    diagonal = np.bincount(graph.rows(), graph.links, graph.count) * (1 + 1e-10)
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
