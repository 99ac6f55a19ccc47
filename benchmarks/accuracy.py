"""Find each contender's best step for one accuracy. Nothing here is timed.

The error is the root mean square, over the pattern's standard deviation, against a run at a
tolerance of 1e-7, when the pattern has just formed.
"""

import json
import sys
import warnings
from pathlib import Path

import femturing.backend

import numpy as np
from cases import CASES, Case
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import eigsh

import femturing as ft
from femturing.fem.laplacian import EdgeStiffness
from femturing.solvers.time.methods import method_names
from femturing.studies.run import space_of, state_of
from femturing.theory.kinetics import Kinetics

TARGET = 0.02
TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7)  # never looser than the default
FIRST_ORDER_STEPS = 300


def calibrate(case: Case, folder: Path) -> dict:
    """Also leaves the formed state and the Laplacian in `folder`, for the rivals to start from."""
    model, domain = ft.load_model(case.model), ft.load_domain(case.domain, mesh_size=case.mesh_size)

    def run(**options) -> ft.Run:
        return ft.simulate(model, domain, until=case.formed, snapshots=1, **options)

    reference = run(tolerance=1e-7)

    def error(**options) -> float:
        gap = state_of(run(**options))[:, 0] - state_of(reference)[:, 0]
        return float(np.sqrt(np.mean(gap**2)) / reference.species[model.species[0]].std)

    found = {"vertices": domain.vertices}
    for method in method_names():
        for tolerance in TOLERANCES:
            found[method] = {
                "tolerance": tolerance,
                "error": error(method=method, tolerance=tolerance),
            }
            if found[method]["error"] <= TARGET:
                break
    # Forward and backward Euler err by the same amount, in proportion to the step. An error that
    # has begun to saturate makes this step too long, which favours the rivals.
    trial = case.formed / FIRST_ORDER_STEPS
    found["euler_step"] = trial * TARGET / error(step=trial, petsc_options="-ts_bdf_order 1")
    found["stable_step"] = export(case, reference, folder)
    return found


def export(case: Case, run: ft.Run, folder: Path) -> float:
    """Returns the longest step at which forward Euler is stable."""
    graph, points = EdgeStiffness(space_of(run)), space_of(run).points
    links = csr_matrix((graph.weights, graph.neighbours, graph.starts))
    stiffness = diags(np.asarray(links.sum(axis=1)).ravel()) - links
    laplacian = csr_matrix(diags(1 / graph.mass) @ stiffness)
    order = np.lexsort(points.T[::-1]) if case.sides else np.arange(len(points))
    mesh = run.domain.mesh
    np.savez(
        folder / "problem.npz",
        state=state_of(run)[order],
        nodal=state_of(run),
        points=points,
        cells=space_of(run).scalar.dofmap.list,
        dimension=mesh.geometry.dim,
        starts=laplacian.indptr,
        columns=laplacian.indices,
        values=laplacian.data,
    )
    if case.sides:
        fastest = 4 * len(case.sides) / case.mesh_size**2
    else:
        roots = diags(graph.mass**-0.5)
        fastest = eigsh(roots @ stiffness @ roots, 1, tol=1e-4)[0][0]
    diffusion = np.abs(np.linalg.eigvals(Kinetics(run.model).transport(state_of(run)))).max()
    return float(0.98 * 2 / (fastest * diffusion))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ft.FemturingWarning)
    print(json.dumps(calibrate(CASES[sys.argv[1]], Path(sys.argv[2]))))
