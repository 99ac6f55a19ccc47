"""The explicit schemes against closed forms, and the choices of `auto`."""

import math

import femturing.backend

import numpy as np
import pytest

import femturing as ft
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model.conditions import BoundaryConditions
from femturing.solvers.time.stepper import Stepper

# The radius r of (a, b) follows r' = r (1 - r²), and its angle is t²/2.
CYCLE = ft.Model(
    ["a", "b"],
    reaction={"a": "a*(1 - a^2 - b^2) - t*b", "b": "b*(1 - a^2 - b^2) + t*a"},
    diffusion={"a": 1e-3, "b": 1e-3},
    signed=True,
)


def on_cycle(t):
    radius = 1 / math.sqrt(1 + 3 * math.exp(-2 * t))
    return radius * np.array([math.cos(t * t / 2), math.sin(t * t / 2)])


@pytest.fixture
def stepper_for():
    made = []

    def make(model, domain, mesh_size, start, **options):
        space = Space(ft.load_domain(domain, mesh_size=mesh_size))
        system = Problem(model, space, BoundaryConditions(), "nodal").system()
        state = np.zeros(system.shape) + start(space.points[:, :1])
        made.append(Stepper(system, state, **options))
        return made[-1]

    yield make
    for stepper in made:
        stepper.close()
        stepper.system.close()


@pytest.mark.parametrize(("method", "order"), [("rk", 5), ("rkc", 2)])
def test_the_orders_at_the_steps_and_between_them(stepper_for, method, order):
    steps, errors = [1 / 16, 1 / 32, 1 / 64], []
    for dt in steps:
        stepper = stepper_for(
            CYCLE, "interval:1", 0.5, lambda x: on_cycle(0), method=method, step=dt
        )
        while stepper.t < 2:
            stepper.advance(2)
        inside = 2 - 0.4 * dt
        found = np.array([stepper.state[0], stepper.interpolate(inside)[0]])
        errors.append(np.linalg.norm(found - [on_cycle(2), on_cycle(inside)], axis=1))
    orders = np.polyfit(np.log(steps), np.log(errors), 1)[0]
    assert (orders > order - 0.2).all()


def schemes_taken(stepper, end):
    taken = []
    while stepper.t < end:
        stepper.advance(end)
        taken.append(stepper.last_step().method)
    return taken


def test_auto_follows_an_oscillation_explicitly_and_at_high_order(stepper_for):
    stepper = stepper_for(CYCLE, "interval:1", 0.1, lambda x: on_cycle(0), method="auto")
    taken = schemes_taken(stepper, 20)
    assert taken.count("rk") > 0.9 * len(taken)
    assert stepper.state[0] == pytest.approx(on_cycle(20), abs=2e-3)


def test_auto_leaves_the_explicit_schemes_where_reactions_are_stiff(stepper_for):
    # u follows cos(t) at a rate of 1e9, which would take rkc 70,000 steps of 500 stages.
    model = ft.Model(["u"], reaction={"u": "1e9*(cos(t) - u) - sin(t)"}, signed=True)
    stepper = stepper_for(model, "interval:1", 0.1, lambda x: 1, method="auto")
    assert schemes_taken(stepper, 10)[-1] == "implicit"
    assert stepper.work.steps < 200
    assert stepper.state[0, 0] == pytest.approx(math.cos(10), abs=1e-4)


def test_auto_is_not_held_at_the_limit_of_stability(stepper_for):
    model = ft.Model(["u"], reaction={"u": "0"}, diffusion={"u": 1})
    start = lambda x: 2 + np.cos(np.pi * x / 40) + np.cos(np.pi * x)  # noqa: E731
    stepper = stepper_for(model, "interval:40", 0.25, start, method="auto")
    # rk alone would need 7,000 steps.
    assert len(schemes_taken(stepper, 300)) < 200
    exact = math.exp(-300 * (np.pi / 40) ** 2) / math.sqrt(2)
    assert stepper.summary.std[0] == pytest.approx(exact, rel=0.01)


def test_rk_says_so_where_it_is_the_wrong_choice():
    model = ft.Model(["u"], reaction={"u": "-u/100"}, diffusion={"u": 1}, initial={"u": "2 + x"})
    with pytest.warns(ft.FemturingWarning, match="to stay stable.* auto"):
        ft.simulate(model, "interval:1", mesh_size=0.02, until=0.7, method="rk")


@pytest.mark.parametrize("method", ["rk", "exponential"])
def test_a_blow_up_is_told_with_its_time(method):
    model = ft.Model(["u"], reaction={"u": "u^2"}, diffusion={"u": 1}, initial={"u": 2})
    with pytest.raises(ft.ComputationError, match=r"t = 0\.(499|500).* u blows up"):
        ft.simulate(model, "interval:1", mesh_size=0.5, until=1, method=method)
