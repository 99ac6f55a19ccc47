"""The short search along a branch, against dense eigenvalues and the dispersion relation."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg

import femturing as ft
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.solvers.eigen import rightmost
from femturing.solvers.eigen.arnoldi import Arnoldi

SHIFT = 0.2


@pytest.mark.parametrize(
    ("hidden", "excluded"),
    [(-0.3 + 0.7j, True), (1e-4 + 0.7j, False), (1e-4 + 0.02j, False), (0.5 + 2.5j, False)],
)
def test_a_region_is_excluded_only_if_it_holds_no_eigenvalue(hidden, excluded):
    pair = [[hidden.real, -5 * hidden.imag], [hidden.imag / 5, hidden.real]]
    jacobian = linalg.block_diag(pair, np.diag(-np.geomspace(0.02, 1e3, 198)))
    resolvent = np.linalg.inv(SHIFT * np.eye(200) - jacobian)
    start = np.random.default_rng(1).standard_normal(200)
    krylov = Arnoldi(resolvent.__matmul__, np.zeros((0, 200)), start, 50, MPI.COMM_SELF)
    verdicts = []
    for steps in range(2, 51, 2):
        assert krylov.extend(steps)
        verdicts.append(krylov.ritz(SHIFT).excludes(-0.005, 3, 200))
    assert any(verdicts) == excluded


def counts(model, values):
    space = Space(ft.load_domain("rectangle:3.14159x3.14159", mesh_size=0.27))
    with (
        closing(Problem(model, space).system(["r"])) as system,
        closing(rightmost.Rightmost(system)) as solver,
    ):
        for r in values:
            system.set_parameter("r", r)
            found = solver.solve(0, np.ones(system.shape), short=True)
            assert found.complete and found.residuals.max() < 1e-7
            yield found.unstable


def test_it_counts_repeated_eigenvalues_without_the_long_search(monkeypatch):
    monkeypatch.delattr(rightmost._Search, "run")
    model = ft.Model(["u"], {"r": 1}, {"u": "r*u"}, diffusion={"u": 1})
    # The square's k² are 0, 1, 1, 2, 4, 4, 5, 5 and 8.
    assert list(counts(model, [0.5, 1.5, 6, 3, -1])) == [1, 3, 8, 4, 0]


def test_it_sees_a_pair_cross_far_above_the_slow_modes():
    reaction = {"u": "r*u - 0.7*v", "v": "0.7*u + r*v", "w": "-1e-4*w"}
    diffusion = {"u": 1, "v": 1, "w": 1e-4}
    model = ft.Model(["u", "v", "w"], {"r": 1}, reaction, diffusion=diffusion, signed=True)
    assert list(counts(model, [-0.1, 1e-4, -1e-5])) == [0, 2, 0]
