"""The explorer on a problem of its own kind, and the stored reasons for a half-branch to end."""

from contextlib import closing

import numpy as np
import pytest

import femturing as ft
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.solvers.continuation.arclength import at_position
from femturing.solvers.continuation.explorer import Explorer, Limits
from femturing.solvers.continuation.problem import Axis, BranchProblem, Eigenvalues, Vector
from femturing.solvers.continuation.records import Progress, Reason, Termination


class Pitchfork(BranchProblem):
    """0 = p u - u³ for one number u. The branches that leave are of the kind `leaving`."""

    precision, tracks_eigenvalues, leaving = 1e-10, True, None

    def residual(self, x):
        return self.axis.value(x.position) * x.state - x.state**3

    def factor(self, x):
        self.jacobian = self.axis.value(x.position) - 3 * x.state.item() ** 2

    def solve(self, b):
        return b / (1e-12 - self.jacobian)

    def inner(self, a, b):
        return float(np.mean(a * b))

    def eigenvalues(self, x, count=0):
        self.factor(x)
        kernel = [self.on_mesh(np.ones((1, 1)))]
        return Eigenvalues(np.array([self.jacobian + 0j]), 1e-12, True, lambda _: kernel)

    def bifurcating(self, kind):
        return self.leaving if kind == "branch" else None

    def on_mesh(self, state):
        return np.tile(state, self.system.shape)

    def restrict(self, state):
        return state[:1]


class Backwards(Pitchfork):
    """Time runs the other way."""

    def unstable(self, values, neutral):
        return values.real < -neutral


class Memory(dict):
    def write(self, number, state, tangent):
        self[number] = state, tangent

    def read(self, number):
        return self[number]

    def commit(self, progress):
        pass


def test_each_branch_has_its_own_problem_and_its_own_stability():
    model = ft.Model(["u"], {"p": 1}, {"u": "0"}, diffusion={"u": 1}, signed=True)
    space, progress = Space(ft.load_domain("interval:1", mesh_size=0.5), 1), Progress()
    with closing(Problem(model, space).system(["p"])) as system:
        first, second = (
            kind(system, Axis("p", -1, 2), np.ones(1)) for kind in (Pitchfork, Backwards)
        )
        first.leaving = second
        explorer = Explorer(first, Memory(), progress, Limits(1, 0.2, 50))
        explorer.begin(at_position(first, Vector(np.zeros((1, 1)), 0.0)))
        list(explorer.explore())
    (onset,) = progress.on_branch(0, "branch")
    assert onset.value == pytest.approx(0, abs=1e-9)
    assert all(each.unstable == (each.value > 0) for each in progress.on_branch(0, "regular"))
    arms = progress.on_branch(1)[1:]
    assert {each.unstable for each in arms} == {1} and max(each.value for each in arms) == 2
    assert [each.species["u"]["mean"] ** 2 for each in arms] == pytest.approx(
        [each.value for each in arms]
    )


STORED = {
    "it reached the end of the range": Termination(Reason.RANGE_END),
    "it has as many points as were asked for": Termination(Reason.POINT_LIMIT),
    "it retraces itself, or its mirror image": Termination(Reason.CLOSED),
    "it falls onto branch 12": Termination(Reason.KNOWN_BRANCH, "12"),
    "it mirrors the forward leg": Termination(Reason.MIRROR_IMAGE),
    "it returns to the uniform state": Termination(Reason.UNIFORM),
    "the density β becomes negative": Termination(Reason.NEGATIVE, "β"),
    "diffusion runs backwards beyond it, so the problem is ill-posed": Termination(
        Reason.ILL_POSED
    ),
    "Newton's method found no branch on this side": Termination(Reason.NO_BRANCH),
    "Newton's method failed, even with the shortest step": Termination(Reason.NO_CONVERGENCE),
    "a {later}\nrelease's": Termination(Reason.OTHER, "a {later}\nrelease's"),
}


def test_the_stored_sentences_keep_their_meanings():
    assert {sentence: Termination.parse(sentence) for sentence in STORED} == STORED
    assert [str(each) for each in STORED.values()] == list(STORED)
    assert {each.reason for each in STORED.values()} == set(Reason)
