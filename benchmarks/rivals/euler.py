"""Forward Euler in C, written out for one model and one mesh, with all numbers as constants.

On a grid it is the vectorised stencil of the papers. On other meshes it is a sparse product for
linear elements with a lumped mass. Its error is of order 2 in space and 1 in time.
"""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable

import numpy as np
from cases import Case, Equations
from rivals.marching import Outcome, march
from rivals.meshes import grid_cells, on_grid, simplices

MARGIN = 0.99  # of the longest stable step

STENCIL = """
static void step(double (*restrict now)[SIZE], double (*restrict next)[SIZE]) {
  for (int axis = 0; axis < AXES; axis++) {  /* mirrors the boundary into a layer of ghosts */
    const int s = STRIDES[axis], last = (SIDES[axis] - 1) * s;
    for (int k = 0; k < 2; k++)
      for (int first = 0; first < SIZE; first += last + s)
        for (int i = first; i < first + s; i++)
          now[k][i] = now[k][i + 2 * s], now[k][i + last] = now[k][i + last - 2 * s];
  }
#if NONLINEAR
  static double spread[2][SIZE];
  for (int i = 0; i < SIZE; i++) {
    const double u = now[0][i], v = now[1][i];
    spread[0][i] = POTENTIAL_U, spread[1][i] = POTENTIAL_V;
  }
#else
#define spread now
#endif
  /* One loop from the first node to the last vectorises best. What it puts in ghosts is unused. */
  for (int i = FIRST; i < SIZE - FIRST; i++) {
    const double u = now[0][i], v = now[1][i];
    double a = -2 * AXES * spread[0][i], b = -2 * AXES * spread[1][i];
    for (int axis = 0; axis < AXES; axis++) {
      a += spread[0][i - STRIDES[axis]] + spread[0][i + STRIDES[axis]];
      b += spread[1][i - STRIDES[axis]] + spread[1][i + STRIDES[axis]];
    }
    next[0][i] = u + DT * (SCALE_U * a + REACTION_U);
    next[1][i] = v + DT * (SCALE_V * b + REACTION_V);
  }
}
void advance(long steps, double (*a)[SIZE], double (*b)[SIZE]) {
  for (long n = 0; n < steps; n++) n & 1 ? step(b, a) : step(a, b);
}
"""

SPARSE = """
typedef double pair __attribute__((vector_size(16)));
enum { BLOCK = 256 };
static void step(const pair *restrict now, pair *restrict next,
                 const int (*restrict columns)[WIDTH], const double (*restrict weights)[WIDTH]) {
#if NONLINEAR
  static pair spread[SIZE];
  for (int i = 0; i < SIZE; i++) {
    const double u = now[i][0], v = now[i][1];
    spread[i] = (pair){POTENTIAL_U, POTENTIAL_V};
  }
#else
#define spread now
#endif
  for (int first = 0; first < SIZE; first += BLOCK) {
    const int count = SIZE - first < BLOCK ? SIZE - first : BLOCK;
    pair sums[BLOCK];
    for (int n = 0, i = first; n < count; n++, i++) {
      pair sum = {0, 0};
      for (int e = 0; e < WIDTH; e++) sum += weights[i][e] * (spread[columns[i][e]] - spread[i]);
      sums[n] = sum;
    }
    /* The reaction has a loop of its own, which vectorises. */
    const double *from = (const double *)(now + first), *flows = (const double *)sums;
    double *to = (double *)(next + first);
    for (int n = 0; n < count; n++) {
      const double u = from[2 * n], v = from[2 * n + 1];
      to[2 * n] = u + DT * (SCALE_U * flows[2 * n] + REACTION_U);
      to[2 * n + 1] = v + DT * (SCALE_V * flows[2 * n + 1] + REACTION_V);
    }
  }
}
void advance(long steps, pair *a, pair *b, const void *columns, const void *weights) {
  for (long n = 0; n < steps; n++) step(n & 1 ? b : a, n & 1 ? a : b, columns, weights);
}
"""


def stable_step(case: Case, mesh_size: float) -> float:
    if case.is_grid:
        fastest = 4 * case.dimension / grid_cells(case, mesh_size)[1] ** 2
    else:
        fastest = simplices(case.domain, mesh_size).largest_eigenvalue
    return MARGIN * 2 / (fastest * max(case.equations.diffusion) + case.equations.decay)


def solve(
    case: Case, points: np.ndarray, limit: float, mesh_size: float, step: float = math.inf
) -> Outcome:
    """A step that would not be stable is shortened."""
    steps = math.ceil(case.until / min(step, stable_step(case, mesh_size)))
    prepare = _grid if case.is_grid else _mesh
    function, start, tables, nodes, evaluate = prepare(case, mesh_size, case.until / steps)
    states = [np.ascontiguousarray(start), start.copy(order="C")]

    def advance(count: int) -> None:
        function(ctypes.c_long(count), *(each.ctypes for each in (*states, *tables)))
        if count % 2:
            states.reverse()

    seconds, ended = march(advance, steps, limit)
    return Outcome(seconds, nodes, steps, evaluate(states[0], points) if ended else None)


def _grid(case: Case, mesh_size: float, dt: float) -> tuple:
    cells, size = grid_cells(case, mesh_size)
    start = case.start_at(*np.ix_(*(size * np.arange(-1, count + 2) for count in cells)))
    strides = [stride // start.itemsize for stride in start.strides[1:]]
    source = "".join(
        f"static const int {name}[] = {{{', '.join(map(str, numbers))}}};\n"
        for name, numbers in (("SIDES", start.shape[1:]), ("STRIDES", strides))
    )
    sizes = {"SIZE": start[0].size, "AXES": len(cells), "FIRST": sum(strides)}
    function = _compiled(source + STENCIL, case.equations, size**-2, DT=dt, **sizes)

    def evaluate(state: np.ndarray, points: np.ndarray) -> np.ndarray:
        return on_grid(state[0][(slice(1, -1),) * len(cells)], size, points, centred=False)

    return function, start, (), math.prod(count + 1 for count in cells), evaluate


def _mesh(case: Case, mesh_size: float, dt: float) -> tuple:
    """Each row is padded to the same number of neighbours, so that its loop is unrolled."""
    mesh = simplices(case.domain, mesh_size)
    stiffness, mass = mesh.matrices
    entries = stiffness.tocoo()
    rows, others, values = (
        each[entries.row != entries.col] for each in (entries.row, entries.col, entries.data)
    )
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    columns = np.repeat(np.arange(len(mass), dtype=np.int32)[:, None], places.max() + 1, axis=1)
    weights = np.zeros(columns.shape)
    columns[rows, places], weights[rows, places] = others, -values / mass[rows]
    function = _compiled(SPARSE, case.equations, 1, DT=dt, SIZE=len(mass), WIDTH=columns.shape[1])

    def evaluate(state: np.ndarray, points: np.ndarray) -> np.ndarray:
        return mesh.at(state[:, 0], points)

    return function, case.start_at(*mesh.vertices.T).T, (columns, weights), len(mass), evaluate


def _compiled(source: str, equations: Equations, scale: float, **macros: object) -> Callable:
    macros["NONLINEAR"] = int(bool(equations.nonlinear))
    for k, name in enumerate("UV"):
        macros[f"REACTION_{name}"] = equations.reaction[k]
        macros[f"POTENTIAL_{name}"] = equations.potential[k]
        macros[f"SCALE_{name}"] = scale * (1 if equations.nonlinear else equations.diffusion[k])
    options = [f"-D{name}=({value})" for name, value in macros.items()]
    options += ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c", "-x", "c", "-"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", *options, "-o", "a.o"], input=source.encode(), cwd=folder, check=True)
        # Linking with -ffast-math would change how the whole process rounds small numbers.
        subprocess.run(["cc", "-shared", "a.o", "-o", "euler.so"], cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/euler.so").advance
