import numpy as np
import pytest

from femturing.core.errors import FemturingWarning, InputError
from femturing.model import Model, load_model
from femturing.theory import elimination, find_equilibria, select_equilibrium

BUILT_IN = ["leslie-gower", "quadratic-mortality", "double-allee", "weak-allee", "cross-diffusion"]


def kinetics(parameters=None, signed=(), guess=None, **reaction):
    return Model(
        species=list(reaction),
        parameters=parameters or {},
        reaction=reaction,
        diffusion=dict.fromkeys(reaction, "1"),
        equilibrium=guess or {},
        signed=signed,
    )


def states(equilibria):
    return np.array([list(each.state.values()) for each in equilibria])


@pytest.mark.parametrize(
    ("name", "state", "regime"),
    [
        ("leslie-gower", (0.351681, 0.351681), "turing"),
        ("quadratic-mortality", (0.282549, 0.282549), "turing"),
        ("double-allee:as-printed", (3.880786578, 8.836967740), "stable"),
        ("double-allee:holes", (2.819444, 9.322037), "turing-hopf"),
        ("double-allee:no-allee", (0.8239952139, 3.183923422), "stable"),
        ("weak-allee", (1.20599, 2.25116), "turing"),
        ("weak-allee:spiral", (1.20599, 2.25116), "hopf"),
        ("cross-diffusion", (0.5, 0.5), "turing"),
    ],
)
def test_built_in_models(name, state, regime):
    selected = select_equilibrium(load_model(name))
    assert tuple(selected.state.values()) == pytest.approx(state, rel=2e-6)
    assert selected.regime == regime


@pytest.mark.parametrize("name", BUILT_IN)
def test_search_agrees_with_elimination(name, monkeypatch):
    eliminated = find_equilibria(load_model(name))
    monkeypatch.setattr(elimination, "OPERATIONS", 0)
    searched = find_equilibria(load_model(name))
    assert (eliminated.heuristic, searched.heuristic, searched.continuum) == (False, True, False)
    np.testing.assert_allclose(states(searched), states(eliminated), rtol=1e-11)


@pytest.mark.parametrize(("delta", "count"), [(0.21356, 1), (0.21357, 3), (0.27045, 3), (0.271, 1)])
def test_three_equilibria_between_the_folds(delta, count):
    model = load_model("weak-allee").with_parameters(m=0.45, a=0.5, q=0.4, delta=delta)
    assert sum(each.positive for each in find_equilibria(model)) == count


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        (
            {"u": "u*(u - 1e-12)*(u - 1)*(u - 1.000000001)*(1e12 - u)"},
            [0, 1e-12, 1, 1 + 1e-9, 1e12],
        ),
        ({"u": "u^2 - 0.2*u + 0.01", "v": "u - v"}, [0.1, 0.1]),
        ({"u": "(u - 1)*(u - 2)/(v - 1)", "v": "u - v"}, [2, 2]),
        ({"u": "u*(1 - u) - u*v/(u + v)", "v": "v*(u/(u + v) - 1/2)"}, [0.5, 0.5, 1, 0]),
        ({"u": "(1 + u + v)*(1 - u)", "v": "(1 + u + v)*(2 - v)"}, [1, 2]),
        ({"u": "u^2/v - u", "v": "u^2 - v"}, [1, 1]),
        ({"u": "pi - u*sqrt(2)"}, [np.pi / np.sqrt(2)]),
        ({"u": "1 + u^2"}, []),
        ({"u": "1"}, []),
    ],
)
def test_rational_kinetics_are_solved_completely(reaction, expected):
    found = find_equilibria(kinetics(**reaction))
    assert not found.heuristic
    np.testing.assert_allclose(states(found).ravel(), expected, rtol=1e-15)


def test_four_competitors_coexist_in_every_subset():
    found = find_equilibria(kinetics(**{s: f"{s}*(1 - ({s} + a + b + c + d)/2)" for s in "abcd"}))
    assert (len(found), found.heuristic) == (16, False)
    for state in states(found):
        np.testing.assert_allclose(state[state > 0], 2 / (1 + np.count_nonzero(state)))


def test_food_chain():
    model = kinetics(
        u="u*(1 - u) - 5*u*v/(1 + 3*u)",
        v="5*u*v/(1 + 3*u) - 0.1*v*w/(1 + 2*v) - 0.4*v",
        w="0.1*v*w/(1 + 2*v) - 0.01*w",
    )
    found = find_equilibria(model)
    assert (len(found), found.heuristic) == (4, False)
    u = (2 + np.sqrt(8.5)) / 6
    w = (5 * u / (1 + 3 * u) - 0.4) * 12.5
    assert select_equilibrium(model, {"w": 10}).state == pytest.approx({"u": u, "v": 0.125, "w": w})


def test_planted_roots_of_coupled_systems():
    random = np.random.default_rng(1)
    for _ in range(5):
        a, b = np.sort(random.choice(99, 2, replace=False) + 1) / 10
        f, g = f"(u - {a})*(u - {b})", "(v - u^2)"
        found = find_equilibria(kinetics(u=f"{f} + v*{g}", v=f"{g}/(1 + u)", w=f"{f} + u*v - w"))
        np.testing.assert_allclose(states(found), [[a, a**2, a**3], [b, b**2, b**3]], rtol=1e-14)


def test_a_system_too_hard_to_eliminate_is_searched():
    names = "abcde"
    reaction = {
        s: f"1 - 2*{s}^7/(1 + {s}^7) + ({names[i - 1]}^5 - {names[i - 2]}^3)/(9.1 + a*b*c*d*e)"
        for i, s in enumerate(names)
    }
    found = find_equilibria(kinetics(**reaction))
    assert found.heuristic
    assert np.isclose(states(found), 1, rtol=1e-13).all(axis=1).any()


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ({"u": "u*(3*exp(-u) - 1)"}, [0, np.log(3)]),
        ({"u": "u*exp(-u)"}, [0]),
        ({"u": "log(u/1e7)", "v": "1e-3 - sqrt(v)"}, [1e7, 1e-6]),
        ({"u": "u*(1 - u) - sqrt(u)*v", "v": "v*(sqrt(u) - 0.5)"}, [0, 0, 0.25, 0.375, 1, 0]),
        ({"u": "(exp(u) - 2)^2"}, [np.log(2)]),
    ],
)
def test_other_kinetics_are_searched(reaction, expected):
    found = find_equilibria(kinetics(**reaction))
    assert (found.heuristic, found.continuum) == (True, False)
    np.testing.assert_allclose(states(found).ravel(), expected, rtol=1e-12)


def test_signed_species_have_negative_equilibria():
    found = find_equilibria(kinetics(u="u - u^3", signed=["u"]))
    assert states(found).ravel().tolist() == [-1, 0, 1]


def test_reactions_that_cross_zero_need_no_declaration():
    selected = select_equilibrium(kinetics(u="u - u^3 - v", v="u - v + 8"))
    assert selected.state == {"u": -2, "v": 6}
    assert select_equilibrium(kinetics(u="u - u^3 - v", v="2*u - v")).state == {"u": 0, "v": 0}


def test_a_choice_is_listed_until_a_guess_settles_it():
    bistable = {"u": "-(u - 1)*(u - 2)*(u - 3)", "v": "u - v"}
    with pytest.raises(InputError, match=r"(?s)u=1,v=1.*saddle.*u=3,v=3.*--near.*--initial"):
        select_equilibrium(kinetics(**bistable))
    model = kinetics(**bistable, guess={"u": 0.8, "v": 1})
    assert select_equilibrium(model).state["u"] == 1
    assert select_equilibrium(model, near={"v": 2.8}).state["u"] == 3
    with pytest.raises(InputError, match="Unknown species 'w'"):
        select_equilibrium(model, near={"w": 1})


def test_no_positive_equilibrium():
    model = kinetics(u="u*(1 - u - v)", v="v*(u - 2)")
    with pytest.raises(InputError, match=r"(?s)no positive equilibrium.*u=1,v=0"):
        select_equilibrium(model)
    assert select_equilibrium(model, {"u": 1, "v": 0}).regime == "stable"
    with pytest.warns(FemturingWarning, match="absent"):
        select_equilibrium(model, {"u": 1, "v": 1})


@pytest.mark.parametrize(
    ("reaction", "guess", "expected"),
    [
        ({"u": "0", "v": "0"}, {"u": 3, "v": 0.25}, [3, 0.25]),
        ({"u": "v - u", "v": "u - v"}, {"u": 1, "v": 3}, [2, 2]),
        ({"u": "v - u^2", "v": "u^2 - v"}, {"u": 3, "v": 0}, [1, 1]),
        ({"u": "v - u^2", "v": "u^2 - v"}, {"u": 3}, [3, 9]),
    ],
)
def test_continua(reaction, guess, expected):
    model = kinetics(**reaction)
    assert find_equilibria(model).continuum
    with pytest.raises(InputError, match="continuum"):
        select_equilibrium(model)
    assert list(select_equilibrium(model, guess).state.values()) == pytest.approx(expected)


def test_a_guess_must_fix_the_point_on_a_continuum():
    with pytest.raises(InputError, match="Name more species"):
        select_equilibrium(kinetics(u="0", v="0"), {"u": 1})


def test_a_continuum_on_the_boundary_leaves_the_choice_clear():
    model = kinetics(u="u*(2 - u - v)", v="u*(v - 1.5*v^2)")
    assert find_equilibria(model).continuum
    assert select_equilibrium(model).state == pytest.approx({"u": 4 / 3, "v": 2 / 3})


def test_the_ends_and_crossings_of_a_continuum_are_not_isolated():
    assert not find_equilibria(kinetics(s="i - 2*s*i", i="2*s*i - i")).isolated
    # The line u = 0 is one, and (2, 0) lies apart from it.
    found = find_equilibria(kinetics(u="u*(2 - u - v)", v="u*(v - 1.5*v^2)"))
    states = np.array([list(each.state.values()) for each in found])
    assert states == pytest.approx(np.array([[4 / 3, 2 / 3], [2, 0]]))


def test_coefficients_are_frozen_at_a_place_and_time():
    model = kinetics(u="u*(exp(x) + t - u)")
    assert select_equilibrium(model, at=(1, 0, 0, 2)).state["u"] == pytest.approx(np.e + 2)
    with pytest.raises(InputError, match="vary in space or time"):
        select_equilibrium(model)
