"""Time the lowest modes of a square beside SciPy's shift-and-invert `eigsh`, on one rank.

OMP_NUM_THREADS=1 python benchmarks/eigenmodes.py [--count 500] [--side 200]
"""

import argparse
import time
from collections.abc import Callable
from contextlib import closing

import femturing.backend  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csc_matrix, csr_matrix
from scipy.sparse.linalg import eigsh

from femturing.domain import load_domain
from femturing.fem.laplacian import mass_matrix, stiffness_matrix
from femturing.fem.space import Space
from femturing.solvers.eigen.laplacian import Pencil


def timed(name: str, solve: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    values = solve()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{name:<12} {cpu:7.1f} s of CPU {wall:7.1f} s on the clock", flush=True)
    return np.sort(values), cpu


def for_scipy(matrix: PETSc.Mat) -> csc_matrix:
    copy = csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize()).tocsc()
    copy.eliminate_zeros()
    return copy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="how many modes")
    parser.add_argument("--side", type=int, default=200, help="vertices along a side")
    options = parser.parse_args()
    count, length = options.count, options.side - 1
    space = Space(load_domain(f"rectangle:{length}x{length}", mesh_size=1))
    stiffness, mass = stiffness_matrix(space), mass_matrix(space)
    k, m = for_scipy(stiffness), for_scipy(mass)

    def with_femturing() -> np.ndarray:
        with closing(Pencil(stiffness, mass)) as pencil:
            return pencil.eigenpairs(0, count).values

    print(f"The {count} lowest eigenpairs on {space.size} vertices")
    ours, our_time = timed("femturing", with_femturing)
    theirs, their_time = timed("SciPy eigsh", lambda: eigsh(k, count, m, sigma=-1 / length**2)[0])
    print(f"SciPy takes {their_time / our_time:.2f} times as long.")
    print(f"The eigenvalues differ by {np.abs(ours - theirs).max() / ours[-1]:.1e} of the largest.")


if __name__ == "__main__":
    main()
