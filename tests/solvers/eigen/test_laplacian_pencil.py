from contextlib import closing

import femturing.backend  # noqa: F401

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import eigh

from femturing.solvers.eigen.laplacian import Pencil


def chain(nodes):
    """A Neumann interval with unit cells: its eigenvalues are 4 sin²(j π / 2 cells)."""
    weights = np.r_[0.5, np.ones(nodes - 2), 0.5]
    return sparse.diags([-1, 2 * weights, -1], [-1, 0, 1], (nodes, nodes)), sparse.diags(weights)


def square(nodes):
    k, m = chain(nodes)
    return sparse.kron(k, m) + sparse.kron(m, k), sparse.kron(m, m)


def copies(count, matrices):
    return tuple(sparse.block_diag([matrix] * count) for matrix in matrices)


def pencil_of(*matrices):
    rows = [sparse.csr_matrix(matrix) for matrix in matrices]
    made = [PETSc.Mat().createAIJ(m.shape, csr=(m.indptr, m.indices, m.data)) for m in rows]
    return closing(Pencil(*made))


CASES = {
    "two nodes": (chain(2), 0, 5),
    "whole square": (square(16), 0, 1000),
    "middle of a square": (square(25), 300, 310),
    "count cuts a cluster": (copies(7, square(8)), 0, 10),
    "many identical pieces": (copies(90, chain(5)), 0, 200),
    "two eigenvalues": (copies(110, chain(2)), 0, 220),
    "negative eigenvalues": ((square(16)[0] - 0.3 * square(16)[1], square(16)[1]), 0, 30),
}


@pytest.mark.parametrize("case", CASES)
def test_pairs_are_those_of_a_dense_solver(case):
    (k, m), start, stop = CASES[case]
    exact = eigh(k.toarray(), m.toarray(), eigvals_only=True)
    with pencil_of(k, m) as pencil:
        values, vectors = pencil.eigenpairs(start, stop)
        assert pencil.count_below(0.777) == (exact < 0.777).sum()
    np.testing.assert_allclose(values, exact[start:stop], atol=1e-9)
    np.testing.assert_allclose(vectors @ m @ vectors.T, np.eye(len(values)), atol=1e-7)
    np.testing.assert_allclose(k @ vectors.T, m @ vectors.T * values, atol=1e-7)


def test_counting_at_an_eigenvalue_does_not_fail():
    with pencil_of(*copies(3, chain(5))) as pencil:
        assert pencil.count_zeros() == 3
        assert 0 <= pencil.count_below(0.0) <= 3
        assert 6 <= pencil.count_below(2.0) <= 9
        assert pencil.count_below(2.1) == 9
