"""The options that commands share. A command stacks the groups that it needs."""

import functools
from collections.abc import Callable
from typing import Any

import click

from femturing.cli.launch import require_ranks
from femturing.cli.values import Function, assignments, group, number, path
from femturing.errors import InputError


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user gave, so that the function's own defaults hold for the others."""
    return {name: value for name, value in options.items() if value is not None}


def _start_ranks(_ctx: click.Context, _option: click.Parameter, count: int | None) -> None:
    if count is not None:
        require_ranks(count)


def _loading_model(function: Function) -> Function:
    @functools.wraps(function)
    def load(model: str, changes: dict[str, str] | None, **others: Any) -> Any:
        from femturing.model import load_model

        loaded = load_model(model)
        return function(model=loaded.with_parameters(changes) if changes else loaded, **others)

    return load


# Passes `changes` and `near`.
state_options = group(
    click.option(
        "--set",
        "changes",
        metavar="NAME=VALUE",
        multiple=True,
        callback=assignments(str, ","),
        help="Change a parameter. Repeatable.",
    ),
    click.option(
        "--near",
        metavar="u=1,v=2",
        multiple=True,
        callback=assignments(number, ","),
        help="Select the equilibrium nearest to this state.",
    ),
)

# Passes `model`, a Model with its parameters set, and `near`.
model_options = group(click.argument("model"), state_options, _loading_model)


def run_or_model(source: str, changes: dict[str, str] | None) -> Any:
    """A RUN|MODEL argument with --set applied."""
    from femturing.model import load_model
    from femturing.spectra.coupled import names_run

    if not changes:
        return source
    if names_run(source):
        raise InputError("A run's state belongs to its own parameters: leave out --set.")
    return load_model(source).with_parameters(changes)


domain_option = click.option(
    "--domain",
    metavar="SHAPE|FILE",
    help="interval:L, rectangle:WxH, box:AxBxC, disk:R, annulus:r,R, sphere:R, or a file. "
    "Default: the preset's.",
)


def _describing_domain(function: Function) -> Function:
    @functools.wraps(function)
    def describe(lonlat: bool | None, scale: float | None, **others: Any) -> Any:
        if lonlat is not None or scale is not None:
            from femturing.domain.loading import DomainRequest

            factor = 1 if scale is None else scale
            others["domain"] = DomainRequest(others["domain"], lonlat, factor)
        return function(**others)

    return describe


# Folds these into `domain`, an option or an argument, which then goes to `load_domain` as it is.
unit_options = group(
    click.option(
        "--lonlat/--no-lonlat",
        default=None,
        help="Whether an outline is in degrees, to be projected to km. Default: GeoJSON is, "
        "a point list is not.",
    ),
    click.option(
        "--scale",
        type=number,
        metavar="FACTOR",
        help="Multiply the domain's lengths. The mesh size is in the new units.",
    ),
    _describing_domain,
)

ranks_option = click.option(
    "--ranks",
    type=click.IntRange(min=1),
    metavar="N",
    expose_value=False,
    callback=_start_ranks,
    help="Run on N MPI processes.",
)

# Passes `mesh_size` and `degree`, and starts the command again under MPI for --ranks.
meshing_options = group(
    unit_options,
    click.option(
        "--mesh-size",
        type=number,
        metavar="H",
        help="Length of a cell's side. Default: the preset's, else a tenth of the pattern's "
        "wavelength.",
    ),
    click.option("--degree", type=int, metavar="1|2", help="Degree of the elements. Default: 1."),
    ranks_option,
)

mesh_options = group(domain_option, meshing_options)


def _boundary_option(name: str, value: str, text: str) -> Callable[[Function], Function]:
    return click.option(
        name, metavar=f"[PART:]NAME={value}", multiple=True, callback=assignments(str), help=text
    )


boundary_options = group(
    click.option("--periodic", metavar="AXES", help="Join opposite sides along these, such as xy."),
    _boundary_option("--dirichlet", "EXPR", "Fix a species on the boundary. Repeatable."),
    _boundary_option("--flux", "EXPR", "A species' inflow per unit of boundary. Repeatable."),
    _boundary_option("--robin", "RATE[, OUTSIDE]", "An inflow of RATE*(OUTSIDE - NAME)."),
)


# `main` reads this flag itself, and prints the command's Answer accordingly.
json_option = click.option(
    "--json", is_flag=True, expose_value=False, help="Print one JSON object on standard output."
)


def out_option(text: str, metavar: str = "DIR") -> Function:
    return click.option("--out", type=path, metavar=metavar, help=text)


def overwrite_option(what: str) -> Function:
    return click.option("--overwrite", is_flag=True, help=f"Replace {what}.")
