import numpy as np
import pytest

import femturing as ft
from femturing.core.errors import InputError
from femturing.model import Model, load_model
from femturing.theory import check_diffusion, nonnegative_species
from femturing.theory.wellposed import _surely_forward

LOGISTIC = {"u": "u*(1 - u)", "v": "u - v"}
PLAIN = {"u": "1", "v": "1"}


def model(reaction=LOGISTIC, diffusion=PLAIN, **more):
    return Model(species=["u", "v"], reaction=reaction, diffusion=diffusion, **more)


@pytest.mark.parametrize(
    "name", ["leslie-gower", "quadratic-mortality", "double-allee", "weak-allee", "cross-diffusion"]
)
def test_built_in_models_are_nonnegative_and_well_posed(name):
    assert nonnegative_species(load_model(name)) == (True, True)
    check_diffusion(load_model(name), np.random.default_rng(0).uniform(0, 5, (1000, 2)))


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"reaction": {"u": "1 - 4*u + u^2*v", "v": "3*u - u^2*v"}}, (True, True)),
        ({"reaction": {"u": "u - u^3 - v", "v": "u - v"}}, (False, False)),
        ({"reaction": {"u": "-u*log(u)", "v": "v*(1 - v/u)"}}, (True, True)),
        ({"reaction": {"u": "u*(1 - u) - 0.01", "v": "v*(u - 1)"}}, (False, True)),
        ({"reaction": {"u": "sin(t) - u", "v": "1 + sin(x) - v"}}, (False, True)),
        ({"diffusion": {"u": {"u": "1", "v": "-3*u"}, "v": "1"}}, (True, True)),
        ({"diffusion": {"u": "1", "v": {"u": "0.5", "v": "1"}}}, (True, False)),
        ({"potential": {"v": "v + x^2"}}, (True, False)),
        ({"signed": ["v"]}, (True, False)),
    ],
)
def test_nonnegative_species(parts, expected):
    assert nonnegative_species(model(**parts)) == expected


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        ({"u": "1", "v": "-1"}, "diffusion coefficient of v is negative"),
        ({"u": "2 - u", "v": "1"}, "diffusion coefficient of u is negative .* u=3,v=1"),
        ({"u": "1/(3 - u)", "v": "1"}, "diffusion of u is not finite at u=3"),
        ({"u": {"u": "1", "v": "u"}, "v": {"u": "0.5", "v": "1"}}, "diffusion matrix of u, v"),
        ({"u": "1 - x", "v": "1"}, r"diffusion .* point \(2, 0, 0\)"),
    ],
)
def test_ill_posed_diffusion_is_named(diffusion, message):
    states, points = np.ones((40000, 2)), np.zeros((40000, 3))
    states[-1, 0], points[-1, 0] = 3, 2
    with pytest.raises(InputError, match=message):
        check_diffusion(model(diffusion=diffusion), states, points)


def test_degenerate_diffusion_is_allowed():
    crowding = {"u": {"u": "u", "v": "u"}, "v": {"u": "v", "v": "v"}}
    states = np.random.default_rng(0).uniform(0, 1, (1000, 2))
    assert check_diffusion(model(diffusion=crowding), states) is None
    assert check_diffusion(model(diffusion={"u": "u"}), np.zeros((3, 2))) is None
    assert check_diffusion(model(), np.zeros((0, 2)), np.zeros((0, 3))) is None


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_routh_agrees_with_eigenvalues(n):
    blocks = np.random.default_rng(n).normal(size=(2000, n, n)) + np.eye(n)
    expected = np.linalg.eigvals(blocks).real.min(axis=1) > 0
    np.testing.assert_array_equal(_surely_forward(blocks), expected)


def test_a_continuation_does_not_run_into_negative_diffusion():
    with pytest.raises(InputError, match=r"At d1 = -0\.05: .*ill-posed"):
        ft.continue_branches("weak-allee", "d1", (-0.05, 0.05), "interval:2", mesh_size=0.5)
