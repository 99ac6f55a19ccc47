import math
from contextlib import ExitStack, closing

import numpy as np
import pytest

import femturing as ft
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.solvers.time.stepper import Stepper


@pytest.fixture
def stepper_for():
    with ExitStack() as stack:

        def make(reaction, start, **options):
            model = ft.Model(["u"], reaction={"u": reaction}, diffusion={"u": 1})
            space = Space(ft.load_domain("interval:1", mesh_size=0.25))
            system = stack.enter_context(closing(Problem(model, space).system()))
            state = np.full(system.shape, float(start))
            return stack.enter_context(closing(Stepper(system, state, **options)))

        yield make


def times_to(stepper, end):
    times = []
    while stepper.t < end:
        stepper.advance(end)
        times.append(stepper.t)
    return times


def test_a_run_can_start_late_and_stop_at_given_times(stepper_for):
    stepper = stepper_for("u*cos(t)", 1, t=5.0, tolerance=1e-7)
    for end in (5.5, 5.5 + 1e-9, 9.0):
        assert times_to(stepper, end)[-1] == end
        assert stepper.state == pytest.approx(math.exp(math.sin(end) - math.sin(5)), rel=1e-5)


def test_fixed_steps_end_with_a_short_one(stepper_for):
    assert times_to(stepper_for("-u", 1, step=0.3), 1) == pytest.approx([0.3, 0.6, 0.9, 1])


def test_a_failed_fixed_step_is_retried_smaller_and_regains_the_grid(stepper_for):
    stepper = stepper_for("-10*u", 1, step=1.0)
    times = times_to(stepper, 4)
    assert stepper.work.rejected > 0
    assert {1, 2, 3, 4} < set(times)
    assert 0 <= stepper.state.min() <= stepper.state.max() < 1e-4


def test_a_hopeless_step_leaves_the_last_good_state(stepper_for):
    stepper = stepper_for("sqrt(1 - t)", 1)
    with pytest.raises(ft.ComputationError, match=r"t = (1|0\.9999).*not finite"):
        times_to(stepper, 2)
    assert stepper.state == pytest.approx(5 / 3, rel=2e-3)
