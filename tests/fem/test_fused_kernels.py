"""The loops in C, against the assembled stiffness and the plain recurrences of `System`."""

import functools

import femturing.backend

import numpy as np
import pytest
from scipy import sparse

import femturing as ft
from femturing.fem.cells import local_stiffness
from femturing.fem.laplacian import EdgeStiffness
from femturing.fem.problem import Problem
from femturing.fem.slices import LANES, Edges, sliced
from femturing.fem.space import Space
from femturing.fem.system import System

ANGLES = np.linspace(0, 2 * np.pi, 23)[:-1]
POND = ((3 + np.sin(3 * ANGLES)) * [np.cos(ANGLES), np.sin(ANGLES)]).T
BANDS, COLUMNS, GATHERS = range(3)
MESHES = {
    "grid": ("rectangle:7.3x3.1", 0.7, 4, BANDS),
    "quartic": (POND, 1.5, 4, COLUMNS),
    "quadratic": (POND, 0.8, 2, GATHERS),
}
# With one, two and four operands. In the second they are the species themselves.
MODELS = {
    "one": ({"u": "u**2"}, lambda u: [u**2]),
    "plain": ({"u": "2*u + v/2", "v": "3*v"}, lambda u, v: [2 * u + v / 2, 3 * v]),
    "three": ({"u": "u + u*v/4", "v": "v", "w": "2*w"}, lambda u, v, w: [u + u * v / 4, v, 2 * w]),
}


@functools.cache
def space_of(mesh):
    shape, size, degree, _ = MESHES[mesh]
    return Space(ft.load_domain(shape, mesh_size=size, degree=degree), degree)


def system_of(model, mesh):
    potential = MODELS[model][0]
    reaction = {name: f"t*(1 - {name})" for name in potential}
    system = Problem(ft.Model(list(potential), {}, reaction, potential=potential), space_of(mesh))
    return system.system()


def random_state(system, seed=0):
    return 1 + np.random.default_rng(seed).random(system.shape)


def terms_of(space):
    graph = EdgeStiffness(space)
    return sliced(Edges(graph.rows(), graph.neighbours, graph.weights[:, None]), graph.count, 2)


@pytest.mark.parametrize("mesh", MESHES)
def test_each_kind_of_slice_is_chosen_where_it_suits(mesh):
    terms = [len(kind.sources) for kind in terms_of(space_of(mesh))]
    assert np.argmax(terms) == MESHES[mesh][-1]


def test_the_weights_of_a_grid_do_not_grow_with_it():
    small, large = (
        terms_of(Space(ft.load_domain(f"rectangle:{side}x{side}", mesh_size=0.1, degree=4), 4))
        for side in (1.2, 3.6)
    )
    assert len(large[BANDS].weights) <= len(small[BANDS].weights)
    assert len(large[BANDS].sources) * LANES < 14 * 145**2


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("mesh", MESHES)
def test_transport_is_the_assembled_stiffness_and_zero_on_constants(model, mesh):
    system = system_of(model, mesh)
    state, found = random_state(system), np.empty(system.shape)
    system.rhs(0, state, found)
    expected = -local_stiffness(system.space) @ np.column_stack(MODELS[model][1](*state.T))
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())
    assert np.abs(found.sum(axis=0)).max() < 1e-15 * np.abs(found).sum()
    assert not system.du_dt(0, np.full(system.shape, 0.7)).any()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("count", [1, 2, 5])
def test_fused_stages_follow_their_recurrences(model, count):
    system, random = system_of(model, "grid"), np.random.default_rng(count)
    base, times = random_state(system), np.arange(1.0, count + 2)
    slopes = np.zeros((2, count + 1, *system.shape))
    slopes[:, 0] = system.du_dt(0, base)
    weights = 1e-4 * random.random((count, count)) * (random.random((count, count)) < 0.8)
    found = system.runge_kutta(base, slopes[0], times[:-1], weights)
    expected = System.runge_kutta(system, base, slopes[1], times[:-1], weights)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    np.testing.assert_allclose(*slopes, atol=1e-12 * np.abs(slopes).max())

    shares = random.random((count, 5)) * [0.3, 0.6, 0.5, 1e-4, 1e-4]
    arguments = base, slopes[0, 0], np.column_stack([times[:-1], times[1:], shares])
    np.testing.assert_allclose(system.stages(*arguments), System.stages(system, *arguments), 1e-12)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("sweeps", [1, 2, 3])
def test_the_smoother_is_linear_and_leaves_its_defect(model, sweeps):
    system = system_of(model, "grid")
    system.linearise(1, random_state(system), 3000)
    starts, columns, values = system.matrix().getValuesCSR()
    matrix, wanted = sparse.csr_array((values, columns, starts)), random_state(system, 1)
    b = (matrix @ wanted.ravel()).reshape(system.shape)
    x, given, defect = np.full(system.shape, np.nan), np.zeros(system.shape), np.empty(system.shape)
    system.smooth(b, given, sweeps, 0.5, from_zero=False)
    system.smooth(b, x, sweeps, 0.5, from_zero=True)
    np.testing.assert_allclose(x, given, rtol=1e-12)
    system.defect(b, x, defect)
    np.testing.assert_allclose(defect.ravel(), b.ravel() - matrix @ x.ravel(), atol=1e-9)
    system.smooth(b, x, 25 + sweeps, 0.5, from_zero=False)
    np.testing.assert_allclose(x, wanted, rtol=1e-9)
    system.close()


ON_TWO_RANKS = """
import numpy as np
import femturing as ft
import femturing.backend
from mpi4py import MPI
from femturing.fem.problem import Problem
from femturing.fem.space import Space
model = ft.Model(["u"], {}, {"u": "t*(1 - u)"}, potential={"u": "u**2"})
errors = []
for shape in ("rectangle:7x3", "disk:3"):
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        space = Space(ft.load_domain(shape, mesh_size=1, degree=4, comm=comm), 4)
        system = Problem(model, space).system()
        base = 1 + np.random.default_rng(0).random((space.size, 1))[space.ids]
        slopes, x = np.zeros((4, *system.shape)), np.zeros(system.shape)
        slopes[0] = system.du_dt(0, base)
        system.runge_kutta(base, slopes, np.arange(3.0), np.full((3, 3), 1e-4))
        staged = system.stages(base, slopes[0], np.tile([1, 1, 0.2, 0.5, 0.3, 0, 1e-4], (3, 1)))
        system.linearise(1, base, 10)
        system.smooth(base, x, 3, 0.5, from_zero=True)
        results.append(space.gather(np.hstack([slopes[3], staged, x])))
        system.close()
    if MPI.COMM_WORLD.rank == 0:
        errors += list(np.abs(results[0] - results[1]).max(0) / np.abs(results[1]).max(0))
print(max(errors, default=0))
"""


def test_ghost_values_reach_every_stage_and_sweep(on_ranks):
    assert on_ranks(2, ON_TWO_RANKS) < 1e-11


def test_the_kernels_own_exponential_is_right_over_the_whole_range():
    space = Space(ft.load_domain("interval:1", mesh_size=0.001))
    system = Problem(ft.Model(["u"], {}, {"u": "exp(u)"}, signed=["u"]), space).system()
    for reach in (1e-9, 1, 760, 1e300):
        state = np.linspace(-reach, reach, space.owned)[:, None].copy()
        with np.errstate(over="ignore"):
            expected = np.exp(state)
        np.testing.assert_allclose(system.du_dt(0, state), expected, rtol=5e-16, atol=3e-308)
    assert np.isnan(system.du_dt(0, np.full(system.shape, np.nan))).all()


def test_subnormal_numbers_are_left_alone_outside_the_kernels():
    system = system_of("plain", "grid")
    system.du_dt(0, random_state(system))
    assert (np.array([3e-308]) / 4).view(np.int64) > 0
