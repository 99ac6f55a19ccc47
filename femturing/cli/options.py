"""The options that commands share. A command stacks the groups that it needs."""

import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from femturing.cli.launch import require_ranks

type Function = Callable[..., Any]


def number(text: str) -> float:
    """A finite number. Click names the option when this raises ValueError."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        raise ValueError(f"{text!r} is not a number.") from None
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number.")
    return value


def assignments(read: Callable[[str], Any], separator: str | None = None) -> Function:
    """A callback that turns a repeatable NAME=VALUE option into a dict, or None if it is absent."""

    def collect(_ctx: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
        values = {}
        for text in texts:
            for part in _split(text, separator) if separator else [text]:
                name, equals, value = (piece.strip() for piece in part.partition("="))
                if not (name and equals and value):
                    raise click.BadParameter(f"{text!r} is not of the form NAME=VALUE.")
                try:
                    values[name] = read(value)
                except ValueError as error:
                    raise click.BadParameter(f"{name}: {error}") from None
        return values or None

    return collect


def _split(text: str, separator: str) -> list[str]:
    """Only where a new NAME= follows, since a formula such as max(x, 1) has commas of its own."""
    return re.split(rf"{re.escape(separator)}(?=\s*\w+\s*=(?!=))", text)


def _group(*decorators: Callable[[Function], Function]) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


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
state_options = _group(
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
model_options = _group(click.argument("model"), state_options, _loading_model)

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
unit_options = _group(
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

# Passes `mesh_size` and `degree`, and starts the command again under MPI if --ranks asks for it.
meshing_options = _group(
    unit_options,
    click.option(
        "--mesh-size",
        type=number,
        metavar="H",
        help="Length of a cell's side. Default: the preset's, else a tenth of the pattern's "
        "wavelength.",
    ),
    click.option(
        "--degree", type=int, default=1, metavar="1|2", help="Degree of the elements. Default: 1."
    ),
    ranks_option,
)

mesh_options = _group(domain_option, meshing_options)


def _boundary_option(name: str, value: str, text: str) -> Callable[[Function], Function]:
    return click.option(
        name, metavar=f"[PART:]NAME={value}", multiple=True, callback=assignments(str), help=text
    )


boundary_options = _group(
    click.option("--periodic", metavar="AXES", help="Join opposite sides along these, such as xy."),
    _boundary_option("--dirichlet", "EXPR", "Fix a species on the boundary. Repeatable."),
    _boundary_option("--flux", "EXPR", "A species' inflow per unit of boundary. Repeatable."),
    _boundary_option("--robin", "RATE[, OUTSIDE]", "An inflow of RATE*(OUTSIDE - NAME)."),
)


def end_time(text: str) -> float | str:
    if text.lower() == "steady":
        return "steady"
    try:
        return number(text)
    except ValueError as error:
        raise ValueError(f"{error} Give a time, or 'steady'.") from None


def _passing_given(function: Function) -> Function:
    @functools.wraps(function)
    def call(initial_from: Path | None, **others: Any) -> Any:
        if initial_from is not None:
            if others["initial"] is not None:
                raise click.UsageError("Give either --initial or --initial-from, not both.")
            others["initial"] = initial_from
        return function(**{name: value for name, value in others.items() if value is not None})

    return call


# The settings of `simulate`. Below this group, an option that was not given is not passed.
run_options = _group(
    click.option(
        "--until",
        type=end_time,
        metavar="T|steady",
        help="The end time, or 'steady' to stop at a settled pattern. Default: the preset's.",
    ),
    click.option(
        "--initial",
        metavar="NAME=EXPR",
        multiple=True,
        callback=assignments(str),
        help="A species' start: a formula in x, y and z, 'REGION:VALUE;...' or a raster. "
        "Repeatable. Default: the equilibrium.",
    ),
    click.option(
        "--initial-from",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Start from this run's last state, by default on its mesh.",
    ),
    click.option(
        "--noise",
        type=number,
        metavar="SIZE",
        help="Relative noise on the start. Default: 0.02 on an equilibrium, else 0.",
    ),
    click.option(
        "--method",
        metavar="implicit|rkc|auto",
        help="Implicit (the default), stabilised explicit, or whichever is cheaper at the time.",
    ),
    click.option(
        "--assembly",
        type=click.Choice(["nodal", "form"]),
        help="Nodal kernels or the UFL weak form. Default: nodal wherever it applies.",
    ),
    click.option(
        "--tolerance", type=number, metavar="TOL", help="Error allowed in a step. Default: 1e-4."
    ),
    click.option("--step", type=number, metavar="DT", help="A fixed step, with no error control."),
    click.option("--allow-negative", is_flag=True, help="The species may be negative."),
    click.option(
        "--petsc", "petsc_options", metavar="OPTIONS", help="PETSc options, such as '-ksp_monitor'."
    ),
    click.option(
        "--snapshots", type=int, metavar="N", help="How many states to store. Default: 50."
    ),
    _passing_given,
)

# `main` reads this flag itself, and prints the command's Answer accordingly.
json_option = click.option(
    "--json", is_flag=True, expose_value=False, help="Print one JSON object on standard output."
)
