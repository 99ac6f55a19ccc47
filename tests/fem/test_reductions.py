"""The compiled passes against NumPy, on seeded random states."""

import numpy as np
import pytest
from mpi4py import MPI

from femturing.fem.reductions import ErrorNorm, Reductions

shapes = pytest.mark.parametrize(
    ("nodes", "species"), [(1, 2), (3, 1), (131, 2), (1030, 3), (40, 9)]
)


@shapes
def test_moments(nodes, species):
    random = np.random.default_rng(nodes)
    volumes, (state, former) = random.uniform(1, 2, nodes), random.normal(size=(2, nodes, species))
    mean = np.average(state, 0, volumes)
    std, change = (np.sqrt(np.average((state - x) ** 2, 0, volumes)) for x in (mean, former))
    found = Reductions(volumes, species, MPI.COMM_SELF).moments(state, former)
    assert found == pytest.approx(np.array([mean, std, state.min(0), state.max(0), change]))


def test_a_faint_pattern_does_not_cancel_against_its_mean():
    state = 1000 + 1e-9 * np.cos(np.arange(1000) * np.pi / 50)[:, None]
    std = Reductions(np.ones(1000), 1, MPI.COMM_SELF).moments(state, 0 * state)[1]
    assert std == pytest.approx(1e-9 / np.sqrt(2), rel=1e-4)


@shapes
@pytest.mark.parametrize("apart", [False, True])
def test_the_norm_of_a_sum(nodes, species, apart):
    random = np.random.default_rng(nodes)
    volumes, (state, *terms) = random.uniform(1, 2, nodes), random.normal(size=(4, nodes, species))
    exempt = random.random(state.shape) < 0.2
    norm = ErrorNorm(Reductions(volumes, species, MPI.COMM_SELF), volumes.sum())
    norm.relative[:], norm.absolute[:], norm.cap[:] = random.uniform(0.5, 1, (3, species))
    norm.mean_scale[0] = 7
    norm.refer_to(state)

    allowed = np.minimum(norm.relative * np.abs(state) + norm.absolute, norm.cap)
    error = 2 * terms[0] - 3 * terms[2]
    scaled = error / allowed
    if apart:
        mean = np.average(error[:, 0], weights=volumes)
        scaled[:, 0] = (error[:, 0] - mean) / allowed[:, 0] + mean / 7
    for given in (terms, np.array(terms)):
        found = norm.squares([2, 0, -3], given, exempt, apart)
        assert found == pytest.approx((scaled[~exempt] ** 2).sum())


def test_ranks_join_their_moments_though_one_is_empty(on_ranks):
    script = """
import numpy as np
from mpi4py import MPI
from femturing.fem.reductions import Reductions

state = np.array([[1.0], [2.0], [6.0]])[[slice(0), slice(2), slice(2, 3)][MPI.COMM_WORLD.rank]]
found = Reductions(np.ones(len(state)), 1, MPI.COMM_WORLD).moments(state, state + 2)
print(found.ravel().tolist())
"""
    assert on_ranks(3, script) == pytest.approx([3, np.sqrt(14 / 3), 1, 6, 2])
