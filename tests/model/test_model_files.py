import pickle
import subprocess
import sys

import pytest

from femturing.core.errors import InputError
from femturing.model import Model, evaluator, load_model, model_from_toml, reduced_equations, symbol

TEXT = """\
species = ["u", "v"]
signed = ["v"]

[parameters]
chi = 2.0
lambda = -0.1

[reaction]
u = "u*(1 - u)"
v = "u - lambda*v^2"

[potential]
v = "(1 + u)*v"

[diffusion]
u = { u = 1, v = "-chi*u" }

[initial]
u = "u + cos(x)"

[run]
domain = "disk:5"
until = 10

[presets.strong]
chi = 9
run = { until = "steady" }
"""
u, v, chi = map(symbol, ["u", "v", "chi"])


def test_transport_joins_potential_and_diffusion():
    assert model_from_toml(TEXT).equations.transport == ((1, -chi * u), (v, 1 + u))


def test_python_builds_the_same_model_as_a_file():
    built = Model(
        ["u", "v"],
        {"chi": 2, "lambda": "-1/10"},
        {"v": "u - lambda*v^2", "u": "u*(1 - u)"},
        potential={"v": "(1 + u)*v"},
        diffusion={"u": {"u": 1, "v": "-chi*u"}},
        initial={"u": "u + cos(x)"},
        signed=["v"],
        defaults={"domain": "disk:5", "until": 10},
    )
    assert built == model_from_toml(TEXT)
    assert hash(built) == hash(model_from_toml(TEXT))
    assert "∂u/∂t = ∇·(1 ∇u + (-chi*u) ∇v) + u*(1 - u)" in str(built)


def test_a_model_survives_toml_and_pickle_exactly():
    model = Model(["α"], {"k": 0.1 + 0.2}, {"α": "k·α²"}, name='a "b"\n\\', description="“c”")
    for original in (model, model_from_toml(TEXT, preset="strong").with_parameters(chi=1e-300)):
        assert model_from_toml(original.to_toml(), "other") == original
        assert pickle.loads(pickle.dumps(original)) == original


def test_a_model_cannot_be_changed():
    model = model_from_toml(TEXT)
    assert model.with_parameters({"lambda": 1}, chi=3).parameters == {"chi": 3, "lambda": 1}
    assert model.parameters == {"chi": 2, "lambda": -0.1}
    with pytest.raises(TypeError):
        model.parameters["chi"] = 1
    with pytest.raises(AttributeError):
        model.name = "other"


def test_a_preset_of_a_file_applies_only_when_named(tmp_path):
    path = tmp_path / "my: model.toml"
    path.write_text(TEXT)
    assert load_model(path) == load_model(str(path)) == model_from_toml(TEXT, "my: model.toml")
    assert load_model(path).parameters["chi"] == 2
    strong = load_model(f"{path}:strong")
    assert (strong.name, strong.preset, strong.parameters["chi"]) == ("my: model", "strong", 9)
    assert (strong.defaults.domain, strong.defaults.until) == ("disk:5", "steady")


@pytest.mark.parametrize(
    ("source", "cause"),
    [("weak-alee", "'weak-allee'"), ("weak-allee:stripe", "'stripes'"), ("no.toml", "not exist")],
)
def test_an_unknown_source_is_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        load_model(source)


@pytest.mark.parametrize(
    ("old", "new"), [('"u*(1 - u)"', "“u*(1 – u)”"), (" ", "\u00a0"), ("-", "−"), ("chi", "χ")]
)
def test_typeset_characters_read_as_plain_ones(old, new):
    def rates(model):
        e = model.equations
        rate = evaluator([*e.reaction, *e.transport[0]], e.species + e.parameters)
        return list(rate(0.3, 0.7, *model.parameters.values()))

    assert rates(model_from_toml(TEXT.replace(old, new))) == rates(model_from_toml(TEXT))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[reaction]", "[reactions]", "Did you mean 'reaction'"),
        ('v = "u - lambda*v^2"', "", "no equation for v"),
        ('v = "(1', 'w = "(1', r"\[potential\]: Unknown species 'w'"),
        ("lambda*v", "lamda*v", r"\[reaction\]: v: .* Did you mean 'lambda'"),
        ("chi = 2.0", "chi = nan", "chi: .*nan"),
        ("chi = 2.0", "chi = true", "Expected a number"),
        ("chi = 2.0", "chi = 2,5", "line 5.*point"),
        ("chi = 2.0", 'chi = "2*lambda"', "Expected a number"),
        ("chi = 2.0", "u = 2.0", "used twice"),
        ("chi = 9", "xhi = 9", "presets.strong.*Did you mean 'chi'"),
        ('"u*(1 - u)"', "u*(1 - u)", "need quotes"),
        ('["u", "v"]', '"uv"', "list of names"),
        ('["u", "v"]', '["u", "v w"]', "not a name"),
        ('["u", "v"]', "[]", "1 to 100 species"),
        ('species = ["u", "v"]', "", "species.*missing"),
        ('signed = ["v"]', "format = 2", "format 2"),
        ('signed = ["v"]', 'signed = ["w"]', "signed: Unknown species"),
        ("until = 10", "until = -1", "positive"),
        ("cos(x)", "cos(q)", r"\[initial\]"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(old, new, cause):
    with pytest.raises(InputError, match=f"^mine.toml: .*{cause}"):
        model_from_toml(TEXT.replace(old, new), "mine.toml")


def test_pure_transport_needs_no_reaction():
    equations = Model(["u"], diffusion={"u": "1 + x"}).equations
    assert equations.reaction == (0,)
    assert (equations.depends_on_space, equations.depends_on_time) == (True, False)


@pytest.mark.parametrize(
    "text", ["u/(c + u)", "(u + u^2)/(c + u)", "u/(c + u + u^2)", "u^n/(c^n + u^n)", "1 + c/u"]
)
def test_a_zero_parameter_leaves_no_zero_over_zero(text):
    model = Model(["u"], {"c": 0, "n": 2}, {"u": text})
    reduced = reduced_equations(model)
    assert evaluator(reduced.reaction, reduced.species + reduced.parameters)(0, 0, 2)[0] == 1
    assert reduced_equations(model, keep=["c"]) == model.equations


def test_a_zero_divisor_is_named():
    with pytest.raises(InputError, match="With K = 0 the"):
        reduced_equations(Model(["u"], {"a": 0, "K": 0}, {"u": "a + u/K"}))


def test_loading_imports_no_heavy_library():
    script = "import sys, femturing.model as m; m.catalogue(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"mpi4py", "dolfinx", "scipy", "matplotlib"} & set(modules)
