"""The public interface as lines of text. `python interface.py` adds new ones to promised.txt.

Users' programs rely on each line of that file, so none is ever changed or removed.
"""

import contextlib
import inspect
import tempfile
from collections.abc import Mapping
from pathlib import Path

import click
from store_samples import BRANCHES, MODEL, reproduce_one_claim

import femturing as ft
from femturing.app.cli import COMMANDS, LazyCommands
from femturing.app.cli.launch import prepare_environment

PROMISED = Path(__file__).with_name("promised.txt")
# Keys that the model and the mesh of the examples chose.
OWN_KEYS = {"u", "v", "a", "b", "γ", "left", "right"}


def promised():
    return set(PROMISED.read_text(encoding="utf-8").splitlines())


def offered():
    """Writes into the working directory."""
    lines = set(ft.__all__) | set(flags())
    for name in ft.__all__:
        if inspect.isfunction(getattr(ft, name)) or name == "Model":
            lines.update(arguments(name, getattr(ft, name)))
    for result in examples():
        lines.update(members(type(result).__name__, result))
        if hasattr(result, "to_dict"):
            lines.update(keys(f"{type(result).__name__} JSON ", result.to_dict()))
    return lines


def examples():
    Path("model.toml").write_text(MODEL, encoding="utf-8")
    model = ft.load_model("model.toml")
    domain = ft.load_domain("interval:4", mesh_size=0.25)
    yield model
    yield ft.ComputationError("")
    yield domain
    yield ft.describe_mesh(domain)
    yield ft.weak_form(model, domain)
    yield ft.analyze(model)
    yield ft.threshold(model, "b", (2, 6))
    yield ft.regime_map(model, ("a", 1.8, 2), ("b", 2, 4), resolution=5)
    yield ft.amplitude(model, "b", (2, 4))
    yield ft.spectrum(model, domain, count=3, vary="b", range=(2, 4))
    yield (run := ft.simulate(model, domain, until=100, snapshots=1))
    yield ft.simulate(model, "interval:4", until=1, accuracy=0.1, probes=[1], snapshots=1)
    yield ft.stability(run, count=2, polish=True)
    yield (steps := ft.continue_branches(model, **BRANCHES, max_points=8))
    yield steps.finish()
    yield ft.sweep(model, {"b": [3.2]}, out="sweep")
    yield reproduce_one_claim("cai")


def flags():
    group = LazyCommands()
    for name in COMMANDS:
        for option in group.get_command(click.Context(group), name).params:
            if isinstance(option, click.Option):
                for flag in option.opts + option.secondary_opts:
                    yield f"femturing {name} {flag}"


def arguments(name, function):
    """Those that can be given by position have their number."""
    for place, each in enumerate(inspect.signature(function).parameters.values(), start=1):
        default = "" if each.default is each.empty else f"={each.default!r}"
        if each.kind is each.VAR_KEYWORD:
            yield f"{name}(**)"
        else:
            number = "" if each.kind is each.KEYWORD_ONLY else f"{place}: "
            yield f"{name}({number}{each.name}{default})"


def members(path, value):
    """Those of a result, and of the records that it hands out."""
    if isinstance(value, Mapping) or type(value) in (list, tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from inner_members(f"{path}[]", item)
    elif type(value).__module__.startswith("femturing"):
        inherited = dir(tuple) + dir(Exception) if isinstance(value, tuple | Exception) else ()
        for name in (name for name in dir(value) if name[0] != "_" and name not in inherited):
            member = getattr(value, name)
            yield f"{path}.{name}"
            if inspect.ismethod(member):
                yield from arguments(f"{path}.{name}", member)
            elif name != "origin":  # a point again
                yield from inner_members(f"{path}.{name}", member)


def inner_members(path, value):
    return () if type(value).__name__ in ft.__all__ else members(path, value)


def keys(path, value):
    if isinstance(value, Mapping):
        for key, item in value.items():
            own = key in OWN_KEYS or path.endswith((".shares", ".counts"))
            inner = f"{path}.{'*' if own else key}"
            yield inner
            yield from keys(inner, item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from keys(f"{path}[]", item)


if __name__ == "__main__":
    prepare_environment()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        lines = offered()
    PROMISED.write_text("\n".join(sorted(lines | promised())) + "\n", encoding="utf-8")
