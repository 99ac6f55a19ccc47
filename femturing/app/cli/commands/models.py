"""femturing models"""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click
from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from femturing.app.cli.options import json_option
from femturing.app.cli.output import Answer

if TYPE_CHECKING:
    from femturing.model import Model


@click.command("models")
@click.argument("name", metavar="[MODEL]", required=False)
@click.option("--toml", is_flag=True, help="Print MODEL as a model file, to start your own from.")
@json_option
def command(name: str | None, toml: bool) -> Answer:
    """List the built-in models with their presets and citations, or show MODEL.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.model import catalogue, load_model

    if name is None:
        if toml:
            raise click.UsageError("--toml needs a MODEL.")
        return _listing(catalogue())
    model = load_model(name)
    data = _facts(model) | {"toml": model.to_toml()}
    if toml:
        return Answer(data, model.to_toml().rstrip())
    defaults = [
        f"--{option.replace('_', '-')} {value if isinstance(value, str) else format(value, 'g')}"
        for option, value in asdict(model.defaults).items()
        if value is not None
    ]
    return Answer(data, f"{model}\nDefaults: {' '.join(defaults)}" if defaults else str(model))


def _listing(models: dict[str, dict[str, "Model"]]) -> Answer:
    entries = []
    blocks: list[RenderableType] = []
    for name, presets in models.items():
        citation = next(iter(presets.values())).citation
        entries.append(
            {"name": name, "citation": citation, "presets": [_facts(m) for m in presets.values()]}
        )
        table = Table.grid(padding=(0, 2))
        table.add_column(style="cyan", no_wrap=True)
        table.add_column()
        for preset, model in presets.items():
            table.add_row(f":{preset}", model.description)
        details = Group(Text(citation or "", "italic"), table)
        blocks += [Text(name, "bold"), Padding(details, (0, 0, 1, 2))]
    blocks.append("The first preset is the default. 'femturing models NAME' shows the equations.")
    return Answer({"models": entries}, Group(*blocks))


def _facts(model: "Model") -> dict[str, Any]:
    return {
        "name": model.name,
        "preset": model.preset,
        "description": model.description,
        "citation": model.citation,
        "species": model.species,
        "parameters": model.parameters,
        "defaults": asdict(model.defaults),
    }
