import pickle
import random
import time
from itertools import pairwise

import numpy as np
import pytest
import sympy

import femturing as ft
from femturing.model import evaluator, reduced_equations, symbol
from femturing.theory import NoPositiveEquilibrium, select_equilibrium
from femturing.theory.conservation import conservation_laws, without_idle_switches


def laws_of(*sources, varied=(), open_species=(), **parameters):
    names = "uvw"[: len(sources)]
    model = ft.Model(
        list(names),
        reaction=dict(zip(names, sources, strict=True)),
        diffusion=dict.fromkeys(names, 1),
        parameters=parameters,
    )
    equations = reduced_equations(model, keep=list(parameters))
    fixed = {name: value for name, value in parameters.items() if name not in varied}
    return conservation_laws(equations.species, equations.reaction, fixed, open_species)


@pytest.mark.parametrize(
    ("first", "second", "parameters", "weights"),
    [
        ("-u*v", "e*u*v", {"e": 0.3}, [0.3, 1]),
        ("-u*v", "e*u*v", {"e": 1 / 3}, [1 / 3, 1]),
        ("-u*v", "e*u*v", {"e": 1e-200}, [1e-200, 1]),
        ("-u*v", "exp(-e)*u*v", {"e": 2}, [np.exp(-2), 1]),
        ("-u*v", "sqrt(e)*u*v", {"e": 0.5}, [0.5**0.5, 1]),
        ("(u - v)*(u + v)", "v^2 - u^2", {}, [1, 1]),
        ("u/(1 + u) - v", "1/(1 + u) - 1 + v", {}, [1, 1]),
        ("(a + b)*u - v", "v - c*u", {"a": 0.1, "b": 0.2, "c": 0.3}, [1, 1]),
        ("v - u - m*u", "u - v", {"m": 0}, [1, 1]),
        ("v - u*exp(m*v)", "u - v", {"m": 0}, [1, 1]),
        ("v - u^n", "u^2 - v", {"n": 2}, [1, 1]),
        ("sqrt(u)*(u - v)", "v*sqrt(u) - u^1.5", {}, [1, 1]),
        ("exp(u*(1 + v))", "-exp(u + u*v)", {}, [1, 1]),
        ("where(u > 1, u, v)", "where(u <= 1, -v, -u)", {}, [1, 1]),
        ("where(u > 1, -u, 0)", "e*u*(u > 1)", {"e": 0.5}, [0.5, 1]),
        ("where(a > 1, u, v)", "-u", {"a": 2}, [1, 1]),
        ("max(u, v) - u", "min(u, v) - v", {}, [1, 1]),
        ("sin(t)*x*(v - u)", "sin(t)*(x*u - x*v)", {}, [1, 1]),
        ("u - v", "0", {}, [0, 1]),
    ],
)
def test_a_hidden_law_is_found(first, second, parameters, weights):
    np.testing.assert_allclose(laws_of(first, second, **parameters), [weights], rtol=1e-15)


@pytest.mark.parametrize(
    "leak",
    [
        "1e-30*u",
        "step(u - 1e6)",
        "u^40/(1e80 + u^40)",
        "max(u - 1000, 0)",
        "exp(-1000*u)",
        "(t > 1e9)*u",
        "abs(u) - u",
        "(u == 1)",
        "sqrt(u) - u^(1/3)",
        "2147483647*u",
        "u/2147483647",
    ],
)
def test_no_leak_is_too_small_or_too_far_away(leak):
    assert laws_of(f"v - u - ({leak})", "u - v").shape == (0, 2)


def test_a_law_must_hold_for_every_value_of_a_varied_parameter():
    assert len(laws_of("-u*v", "e*u*v", e=0.3, varied=["e"])) == 0
    assert laws_of("-k*u*v", "k*u*v", k=0.3, varied=["k"]).tolist() == [[1, 1]]


def test_open_species_take_no_part():
    sources = ("w - u*v", "w - u*v", "u*v - w")
    assert len(laws_of(*sources)) == 2
    assert laws_of(*sources, open_species=[0]).tolist() == [[0, 1, 1]]
    assert laws_of(*sources, open_species=[0, 1, 2]).shape == (0, 3)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_network_has_the_laws_of_its_stoichiometry(seed):
    rng = random.Random(seed)
    species = [symbol(f"u{index}") for index in range(rng.randint(2, 6))]
    fixed = {"a": rng.random(), "b": round(rng.uniform(1, 9), 2)}
    a, b = map(symbol, fixed)
    shapes = [
        lambda u, v: u * (a - v) * (b + u),
        lambda u, v: u**4 / (b**4 + u**4) * v,
        lambda u, v: sympy.exp(-a * u) * (1 + v),
        lambda u, v: sympy.Max(u - b, 0) * v,
        lambda u, v: sympy.Piecewise((u, v > a), (v**2, True)),
    ]
    rates = [shape(*rng.sample(species, 2)) for shape in rng.sample(shapes, rng.randint(1, 5))]
    matrix = sympy.Matrix([[rng.choice([0, 0, 1, -1, 2, a, -b]) for _ in rates] for _ in species])
    sources = [rng.choice([sympy.expand, sympy.together])(f) for f in matrix * sympy.Matrix(rates)]

    laws = conservation_laws(species, sources, fixed)

    numbers = evaluator(matrix, [a, b])(*fixed.values()).reshape(matrix.shape)
    assert len(laws) == len(species) - np.linalg.matrix_rank(numbers)
    assert not len(laws) or np.linalg.matrix_rank(laws) == len(laws)
    np.testing.assert_allclose(laws @ numbers, 0, atol=1e-14)


def test_a_food_chain_of_a_hundred_species_is_quick():
    species, e = [symbol(f"u{index}") for index in range(100)], symbol("e")
    eaten = [u * v / (1 + u) for u, v in pairwise(species)]
    sources = [e * gain - loss for gain, loss in zip([0, *eaten], [*eaten, 0], strict=True)]
    start = time.process_time()
    laws = conservation_laws(species, sources, {"e": 0.5})
    assert time.process_time() - start < 2
    assert laws.tolist() == [[0.5 ** (99 - index) for index in range(100)]]


def test_the_lack_of_a_positive_equilibrium_has_a_type_that_can_be_sent_between_ranks():
    with pytest.raises(NoPositiveEquilibrium) as caught:
        select_equilibrium(ft.Model(["u"], reaction={"u": "-u"}, diffusion={"u": 1}))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy)) == (NoPositiveEquilibrium, str(caught.value))


@pytest.mark.parametrize(
    "loss",
    ["abs(u)", "min(u, 99)", "u + max(u - 99, 0)", "u + (u > 99)", "u + 1 + tanh(u - 99)"],
)
def test_a_distant_switch_leaves_the_thresholds_of_a_conserved_system_alone(loss):
    def onsets(loss):
        gain = "v*(0.067 + a*u^2/(1 + u^2))"
        reaction = {"u": f"{gain} - ({loss})", "v": f"u - {gain}"}
        model = ft.Model(["u", "v"], {"a": 1}, reaction, diffusion={"u": 0.1, "v": 10})
        return [each.value for each in ft.threshold(model, "a", (0.9, 1.3), near={"u": 0.5})]

    first, second = onsets("u")
    assert onsets(loss) == pytest.approx([first, second])


def test_a_settled_switch_keeps_the_decimal_that_was_typed():
    u, v, a = map(symbol, "uva")
    samples = {u: np.array([1.0, 2.0]), v: np.array([1.0, 3.0]), a: 0.1}
    sources = [without_idle_switches(v - sympy.Min(u, a) * u, samples), a * u - v]
    assert conservation_laws([u, v], sources, {"a": 0.1}).tolist() == [[1, 1]]
