"""A converged solution of each case, at random points. It is computed once, and then cached.

python benchmarks/references.py [CASE ...]
"""

import hashlib
import math
import os
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from cases import CASES, TARGET, Case
from rivals import spectral
from rivals.meshes import grid_cells, on_grid, simplices
from scipy import ndimage

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "femturing-benchmarks")
POINTS = 2000

# Two solutions of each case. The second is the reference, and their difference bounds its error.
SETTINGS = {
    "leslie-gower": ({"modes": 100, "step": 4}, {"modes": 128, "step": 3}),
    "spiral": ({"modes": 144, "step": 0.125}, {"modes": 180, "step": 0.1}),
    "cross-diffusion": ({"modes": 40, "step": 0.125}, {"modes": 48, "step": 0.08}),
    "disk": ({"modes": 16, "step": 0.025}, {"modes": 20, "step": 0.0125}),
    "sphere": ({"modes": 64, "step": 3}, {"modes": 80, "step": 2}),
    "box": ({"modes": 20, "step": 0.025}, {"modes": 24, "step": 0.0125}),
    "hot-spots": ({"modes": 75, "step": 0.2}, {"modes": 90, "step": 0.15}),
    "spiral-same-mesh": ({"step": 0.2}, {"step": 0.125}),
    "lake": (
        {"degree": 4, "mesh_size": 0.7, "method": "implicit", "tolerance": 1e-5},
        {"degree": 4, "mesh_size": 0.45, "method": "implicit", "tolerance": 3e-6},
    ),
}


@dataclass(frozen=True)
class Reference:
    points: np.ndarray
    values: np.ndarray
    own_error: float

    def gaps(self, values: np.ndarray) -> np.ndarray:
        """Scaled so that their norm is the error."""
        return (values - self.values) / (self.values.std() * math.sqrt(len(values)))

    def error(self, values: np.ndarray) -> float:
        return float(np.linalg.norm(self.gaps(values)))


def stored(name: str) -> Path:
    """The file of a case's reference, which is computed if it is missing."""
    case = CASES[name]
    recipe = replace(case, equations=replace(case.equations, model="")), SETTINGS[name], POINTS
    path = CACHE / f"{name}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}.npz"
    if not path.exists():
        points = random_points(case, POINTS)
        rough, values = (_solve(case, points, settings) for settings in SETTINGS[name])
        own_error = Reference(points, values, 0).error(rough)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, points=points, values=values, own_error=own_error)
    return path


def load(name: str) -> Reference:
    with np.load(stored(name)) as file:
        reference = Reference(file["points"], file["values"], float(file["own_error"]))
    if not reference.own_error < TARGET / 3:
        warnings.warn(f"{name}'s reference may be {reference.own_error:.2%} wrong.", stacklevel=2)
    return reference


def random_points(case: Case, count: int) -> np.ndarray:
    """Spread evenly over the domain, or over the nodes of the mesh that the case prescribes."""
    random = np.random.default_rng(0)
    if case.is_grid:
        points = random.random((count, case.dimension)) * case.lengths
        return np.round(points / case.mesh_size) * case.mesh_size if case.mesh_size else points
    if case.shape == "lake":
        mesh = simplices(case.domain, 0.25)
        return mesh.vertices[random.choice(mesh.cells, count)].mean(axis=1)
    directions = random.normal(size=(count, 3 if case.shape == "sphere" else 2))
    radii = 1 if case.shape == "sphere" else np.sqrt(random.random((count, 1)))
    return case.lengths[0] * radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _solve(case: Case, points: np.ndarray, settings: dict) -> np.ndarray:
    if case.mesh_size:
        return _on_its_mesh(case, points, **settings)
    if case.shape in spectral.BASES:
        return spectral.solve(case, points, math.inf, **settings).values
    from rivals import with_femturing

    return with_femturing.solve(case, points, math.inf, **settings).values


def _on_its_mesh(case: Case, points: np.ndarray, step: float) -> np.ndarray:
    """The classical Runge-Kutta method, on the stencil that linear elements give on a grid."""
    cells, size = grid_cells(case, case.mesh_size)
    state = case.start_at(*np.ix_(*(size * np.arange(count + 1) for count in cells)))
    terms = zip(case.equations.reaction, case.equations.potential, strict=True)
    formulas = [compile(f"{f} + laplace({p})", "rate", "eval") for f, p in terms]

    def laplace(values: np.ndarray) -> np.ndarray:
        return ndimage.laplace(values, mode="mirror") / size**2

    def change(at: np.ndarray) -> np.ndarray:
        names = {"u": at[0], "v": at[1], "laplace": laplace}
        return step * np.array([eval(each, names) for each in formulas])

    for _ in range(round(case.until / step)):
        first = change(state)
        second = change(state + first / 2)
        third = change(state + second / 2)
        state += (first + 2 * (second + third) + change(state + third)) / 6
    return on_grid(state[0], size, points, centred=False)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(f"{name}: within {load(name).own_error:.4%}", flush=True)
