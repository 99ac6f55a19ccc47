"""Sparse LU factors, against dense solves."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from femturing.solvers.linear.factors import Factors
from femturing.solvers.linear.multifrontal import Multifrontal


@pytest.mark.parametrize(
    ("size", "per_row"), [(1, 1), (3, 2), (50, 0), (101, 1), (402, 3), (70, 40)]
)
def test_the_fronts_solve_any_pattern_again_and_again(size, per_row):
    """The patterns are not symmetric, repeat entries, and may fall into pieces."""
    random = np.random.default_rng(size)
    rows, columns = (
        np.append(np.arange(size), each) for each in random.integers(size, size=(2, size * per_row))
    )
    fronts = Multifrontal(rows, columns, size, MPI.COMM_SELF)
    fronts.factor(np.full(len(rows), np.nan))  # It must leave no trace.
    assert np.isnan(fronts.solve(np.ones(size))).all()
    for _ in range(2):
        values, b = random.uniform(-1, 1, len(rows)), random.standard_normal(size)
        values[:size] += 4 + per_row
        fronts.factor(values)
        dense = sparse.coo_array((values, (rows, columns))).toarray()
        assert fronts.solve(b) == pytest.approx(np.linalg.solve(dense, b), abs=1e-12)


def test_a_matrix_that_needs_pivots_is_solved_and_a_singular_one_is_refused():
    size = 60
    rows = np.repeat(np.arange(size), 2)
    columns = (rows + np.tile([0, 1], size)) % size
    b = np.arange(size) + 1.0
    with closing(Factors(rows, columns, size, MPI.COMM_SELF)) as factors:
        for _ in range(2):
            assert factors.factor(np.tile([0.0, 1.0], size))
            assert factors.solve(b) == pytest.approx(np.roll(b, 1))
            assert not factors.factor(np.zeros(2 * size))
            assert np.isnan(factors.solve(b)).all()
        assert factors.factor(np.tile([2.0, 0.0], size))
        assert factors.solve(b) == pytest.approx(b / 2)


def test_two_ranks_solve_with_copies_and_with_shared_factors(on_ranks):
    script = """
        import json
        import femturing.core.backend
        import numpy as np
        from mpi4py import MPI
        from femturing.solvers.linear import factors

        comm, errors = MPI.COMM_WORLD, []
        own = np.arange(*[(0, 13), (13, 40)][comm.rank])
        rows = np.repeat(own, 2)
        for factors.MOST_REPLICATED in (100, 0):
            lu = factors.Factors(rows, (rows + np.tile([0, 7], len(own))) % 40, len(own), comm)
            assert lu.factor(np.tile([3.0, -1.0], len(own)))
            errors += comm.allgather(abs(lu.solve(3.0 * own - (own + 7) % 40) - own).max())
            lu.close()
        print(json.dumps(errors))
    """
    assert on_ranks(2, script) == pytest.approx([0] * 4, abs=1e-12)
