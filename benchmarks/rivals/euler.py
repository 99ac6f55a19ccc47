"""Forward Euler in C, written out for one model with its numbers as constants.

On a lattice it is the vectorised stencil of the papers; on any other mesh, a sparse product.
"""

import math
import subprocess
from pathlib import Path

import numpy as np
import sympy

from femturing import Model
from femturing.model import reduced_equations

MAIN = """
static void load(const char *folder, const char *name, void *into, size_t bytes) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%s", folder, name);
  FILE *file = fopen(path, "rb");
  if (!file || fread(into, 1, bytes, file) != bytes) exit(1);
  fclose(file);
}
static double U[2][SPECIES][SIZE] __attribute__((aligned(64)));
int main(int count, char **words) {
  long steps = atol(words[2]);
  load(words[1], "state.bin", U[0], sizeof U[0]);
  load(words[1], "state.bin", U[1], sizeof U[1]);
  LOAD_MESH
  clock_t start = clock();
  for (long n = 0; n < steps; n++) step(U[n & 1], U[~n & 1]);
  double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
  printf("{\\"per_step\\": %g, \\"probe\\": %.10g}\\n", seconds / steps, U[steps & 1][0][PROBE]);
}
"""


def build(model: Model, folder: Path, shape: list[int], spacing: float, dt: float) -> Path:
    """The program takes the folder and a number of steps. Its probe is the middle node's value."""
    problem = np.load(folder / "problem.npz")
    columns, count = problem["state"].T, len(problem["state"])
    if shape:
        columns = np.array([np.pad(each.reshape(shape), 1).ravel() for each in columns])
        padded = [side + 2 for side in shape]
        strides = [math.prod(padded[axis + 1 :]) for axis in range(len(shape))]
        probe = int(np.dot(np.add(np.unravel_index(count // 2, shape), 1), strides))
        head, mesh, body = "", "", _stencil(model, padded, strides, spacing, dt)
    else:
        probe, head, mesh = count // 2, "", ""
        for name, kind in (("starts", "int"), ("columns", "int"), ("values", "double")):
            problem[name].tofile(folder / f"{name}.bin")
            head += f"static {kind} {name}[{len(problem[name])}];\n"
            mesh += f'load(words[1], "{name}.bin", {name}, sizeof {name}); '
        body = _sparse(model, dt)
    np.ascontiguousarray(columns).tofile(folder / "state.bin")
    source = f"""#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
enum {{ SPECIES = {len(columns)}, SIZE = {columns.shape[1]}, PROBE = {probe} }};
#define LOAD_MESH {mesh}
{head}static double w[SPECIES][SIZE] __attribute__((aligned(64)));
static void step(double (*restrict u)[SIZE], double (*restrict next)[SIZE]) {{
{body}
}}{MAIN}"""
    program = folder / "euler"
    command = ["cc", "-O3", "-march=native", "-ffast-math", "-x", "c", "-", "-o", program, "-lm"]
    subprocess.run(command, input=source, text=True, check=True)
    return program


def potentials(model: Model) -> list[sympy.Expr]:
    """With constant diffusion taken in, and numbers for the parameters."""
    equations = reduced_equations(model)
    return [
        with_numbers(model, potential + sympy.Matrix(row).dot(equations.species))
        for potential, row in zip(equations.potential, equations.diffusion, strict=True)
    ]


def with_numbers(model: Model, term: sympy.Expr) -> sympy.Expr:
    return term.subs({each: model.parameters[each.name] for each in model.equations.parameters})


def _c(model: Model, term: sympy.Expr) -> str:
    names = {each: sympy.Symbol(f"u[{k}][i]") for k, each in enumerate(model.equations.species)}
    return sympy.ccode(with_numbers(model, term).xreplace(names))


def _diffused(model: Model) -> tuple[str, list[tuple[str, float]]]:
    """Code for the potentials that are not linear, and each species' array and coefficient."""
    fills, arrays = [], []
    for k, (potential, own) in enumerate(
        zip(potentials(model), model.equations.species, strict=True)
    ):
        if (potential / own).is_number:
            arrays.append((f"u[{k}]", float(potential / own)))
        else:
            fills.append(f"w[{k}][i] = {_c(model, potential)};")
            arrays.append((f"w[{k}]", 1.0))
    return f"for (int i = 0; i < SIZE; i++) {{ {' '.join(fills)} }}\n", arrays


def _updates(model: Model, dt: float, transports: list[str]) -> str:
    return " ".join(
        f"next[{k}][i] = u[{k}][i] + {dt!r} * ({transport} + {_c(model, reaction)});"
        for k, (transport, reaction) in enumerate(
            zip(transports, reduced_equations(model).reaction, strict=True)
        )
    )


def _stencil(model: Model, sides: list[int], strides: list[int], h: float, dt: float) -> str:
    code = ""
    for side, stride in zip(sides, strides, strict=True):
        last = (side - 1) * stride
        code += (
            f"for (int k = 0; k < SPECIES; k++) for (int a = 0; a < SIZE; a += {side * stride}) "
            f"for (int i = a; i < a + {stride}; i++) u[k][i] = u[k][i + {2 * stride}], "
            f"u[k][i + {last}] = u[k][i + {last - 2 * stride}];\n"
        )
    fill, arrays = _diffused(model)
    transports = [
        f"{d / h**2!r} * ({' + '.join(f'{a}[i - {s}] + {a}[i + {s}]' for s in strides)}"
        f" - {2 * len(sides)} * {a}[i])"
        for a, d in arrays
    ]
    loops = "".join(f"for (int n{k} = 1; n{k} < {n - 1}; n{k}++) " for k, n in enumerate(sides))
    index = " + ".join(f"n{k} * {stride}" for k, stride in enumerate(strides))
    return f"{code}{fill}{loops}{{ int i = {index}; {_updates(model, dt, transports)} }}"


def _sparse(model: Model, dt: float) -> str:
    fill, arrays = _diffused(model)
    sums = " ".join(f"sum[{k}] += values[e] * {a}[columns[e]];" for k, (a, _) in enumerate(arrays))
    updates = _updates(model, dt, [f"-{d!r} * sum[{k}]" for k, (_, d) in enumerate(arrays)])
    return (
        f"{fill}for (int i = 0; i < SIZE; i++) {{ double sum[SPECIES] = {{0}}; "
        f"for (int e = starts[i]; e < starts[i + 1]; e++) {{ {sums} }} {updates} }}"
    )
