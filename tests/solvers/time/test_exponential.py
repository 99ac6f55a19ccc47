"""The exponential scheme against closed forms."""

import math
from contextlib import ExitStack, closing

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import femturing as ft
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.solvers.time.stepper import Stepper

pytestmark = pytest.mark.filterwarnings("ignore:This run is not resolved")

DEFAULTS = {"a": 0, "b": 0, "c": 0, "d": 0, "duu": 1, "duv": 0, "dvu": 0, "dvv": 1}


def linear(**parameters):
    """Linear about (1, 1)."""
    return ft.Model(
        ["u", "v"],
        DEFAULTS | parameters,
        reaction={"u": "a*(u - 1) + b*(v - 1)", "v": "c*(u - 1) + d*(v - 1)"},
        potential={"u": "duu*u + duv*v", "v": "dvu*u + dvv*v"},
    )


def logistic(**parameters):
    reaction = {"u": "r*u*(1 - u) + forcing*cos(3*t)"}
    diffusion = {"u": "low + high*(x > 2)"}
    parameters = {"r": 0, "forcing": 0, "low": 1, "high": 0} | parameters
    return ft.Model(["u"], parameters, reaction=reaction, diffusion=diffusion)


def wave(x):
    return np.cos(np.pi * x[:, :1] / 4) * np.cos(np.pi * x[:, 1:2] / 3)


K2 = (np.pi / 4) ** 2 + (np.pi / 3) ** 2


def amplitudes(model, t):
    jacobian, diffusion = np.reshape([model.parameters[name] for name in DEFAULTS], (2, 2, 2))
    return expm(t * (jacobian - K2 * diffusion)).sum(axis=1)


@pytest.fixture
def stepper_for():
    with ExitStack() as stack:

        def make(model, start, shape="rectangle:4x3", degree=8, mesh_size=1.0, **options):
            space = Space(ft.load_domain(shape, mesh_size=mesh_size, degree=degree), degree)
            system = stack.enter_context(closing(Problem(model, space).system()))
            state = np.broadcast_to(start(space.points), system.shape)
            options = {"method": "exponential"} | options
            return stack.enter_context(closing(Stepper(system, state, **options)))

        yield make


def advance(stepper, end):
    while stepper.t < end:
        stepper.advance(end)
    return stepper.state


def error_in_wave(stepper, t, state, size=0.1):
    exact = size * wave(stepper.system.space.points) * amplitudes(stepper.system.model, t)
    return np.abs(state - 1 - exact).max() / np.abs(exact).max()


def test_constant_cross_diffusion_is_exact_in_one_long_step(stepper_for):
    model = linear(duu=3, duv=-1, dvu=0.1, dvv=0.2)
    stepper = stepper_for(model, lambda x: 1 + 0.1 * wave(x), step=2.0)
    stepper.advance()
    assert error_in_wave(stepper, 2, stepper.state) < 1e-9
    assert error_in_wave(stepper, 0.3, stepper.interpolate(0.3)) < 1e-9


def test_the_order_is_four_at_the_steps_and_between_them(stepper_for):
    model, errors = linear(a=1, b=-2, c=3, d=-1, duu=0.1, dvv=0.5), []
    for step in (0.05, 0.025):
        stepper = stepper_for(model, lambda x: 1 + 0.1 * wave(x), step=step)
        state, t = advance(stepper, 1), 1 - 0.3 * step
        between = stepper.interpolate(t)
        errors.append([error_in_wave(stepper, 1, state), error_in_wave(stepper, t, between)])
    assert np.log2(np.divide(*errors)) == pytest.approx([4, 4], abs=0.2)


@pytest.mark.parametrize("matrix", [{"duv": 1, "dvu": -1}, {"duv": 2}], ids=["complex", "Jordan"])
def test_diffusion_without_real_eigenvectors_is_still_stable(stepper_for, matrix):
    stepper = stepper_for(linear(**matrix), lambda x: 1 + 0.1 * wave(x), tolerance=1e-6)
    assert error_in_wave(stepper, 1, advance(stepper, 1)) < 1e-3
    assert stepper.work.steps < 60  # Explicit diffusion would need over 700.


def test_a_faint_pattern_grows_at_its_rate(stepper_for):
    model = linear(a=1, b=-2, c=3, d=-4, duu=0.1, dvv=5)
    stepper = stepper_for(model, lambda x: 1 + 1e-10 * wave(x))
    mode = wave(stepper.system.space.points)[:, 0]
    weighted = stepper.system.volumes * mode
    grown = weighted @ (advance(stepper, 20) - 1) / (weighted @ mode)
    assert grown == pytest.approx(1e-10 * amplitudes(model, 20), rel=0.02)
    assert grown[0] > 1e-8


def test_an_oscillation_comes_to_rest_far_below_the_tolerance(stepper_for):
    model = linear(a=-0.2, b=-1, c=1, d=-0.2)
    stepper = stepper_for(model, lambda x: 1.2 + 0.1 * wave(x), degree=2, tolerance=1e-2)
    assert np.abs(advance(stepper, 150) - 1).max() < 1e-11


def test_the_error_estimate_sees_a_forcing(stepper_for):
    stepper = stepper_for(logistic(forcing=1), lambda x: 2.0, "interval:4", 1)
    assert advance(stepper, 20) == pytest.approx(2 + math.sin(60) / 3, abs=1e-3)


@pytest.mark.parametrize(("low", "high"), [(0.01, 100), (0.05, 1.4)])
def test_ripples_fade_at_their_own_rate_where_diffusion_is_low(stepper_for, low, high):
    model = logistic(low=low, high=high)
    stepper = stepper_for(
        model, lambda x: 2 + np.cos(10 * x[:, :1]), "interval:4", 1, 0.1, tolerance=1e-3
    )
    system = stepper.system
    columns = [system.du_dt(0, each[:, None].copy())[:, 0] for each in np.eye(system.shape[0])]
    exact = expm(np.transpose(columns)) @ stepper.state
    assert advance(stepper, 1) == pytest.approx(exact, abs=0.005)


def test_rounding_founds_no_population_ahead_of_a_front(stepper_for):
    stepper = stepper_for(logistic(r=1), lambda x: 1.0 * (x[:, :1] < 10), "interval:200", 1, 0.25)
    state = advance(stepper, 40)
    assert state.min() < 1e-20
    assert stepper.system.totals(state) == pytest.approx(82, abs=2)
    # Once the front has crossed, the steps are exponential again.
    advance(stepper, 110)
    before = stepper.work.stages
    stepper.advance()
    assert stepper.work.stages - before == 4
    assert stepper.state == pytest.approx(1, abs=1e-3)


def test_right_triangles_keep_their_own_corner_masses(stepper_for):
    stepper = stepper_for(logistic(r=1), lambda x: 1 + 0.5 * wave(x), degree=1, tolerance=1e-7)
    system = stepper.system

    def rates(t, u):
        return system.du_dt(t, u[:, None].copy())[:, 0]

    exact = solve_ivp(rates, (0, 1), stepper.state[:, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert advance(stepper, 1)[:, 0] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ("box:2x2x2", {}, "needs a tensor grid"),
        ("interval:4", {"dirichlet": {"u": 0}}, "Dirichlet"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(shape, options, words):
    options = {"initial": {"u": 1}, "until": 1, "degree": 1, "mesh_size": 1, **options}
    with pytest.raises(ft.InputError, match=words):
        ft.simulate(logistic(), shape, method="exponential", **options)


def test_three_ranks_agree_with_one(on_ranks):
    script = """
        import femturing.backend, femturing as ft, json, numpy as np, warnings
        from mpi4py import MPI
        warnings.simplefilter("ignore")
        differences = []
        # On this interval, one rank has neither cells nor modes.
        for shape in ("interval:2", "rectangle:4x3"):
            options = {"until": 3, "degree": 3, "method": "exponential"}
            shared, alone = (
                ft.simulate(
                    "cross-diffusion:hot-spots",
                    ft.load_domain(shape, mesh_size=1, degree=3, comm=comm),
                    **options,
                )
                for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
            )
            differences.append(shared.species["v"].std / alone.species["v"].std - 1)
        print(json.dumps(differences))
    """
    assert on_ranks(3, script) == pytest.approx([0, 0], abs=1e-8)
