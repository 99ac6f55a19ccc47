"""The domain's size as a parameter. The mesh stays; the equations change as if it had grown."""

from collections.abc import Mapping

from femturing.model import Model
from femturing.model.conditions import between_commas
from femturing.model.model import arguments_of
from femturing.studies.source import Boundaries

SCALE = "scale"


def scaled_model(model: Model) -> Model:
    """With a parameter `scale` of 1, whose square divides all transport."""

    def divided(entry: str | Mapping[str, str]) -> object:
        if isinstance(entry, str):
            return f"({entry})/{SCALE}^2"
        return {name: divided(each) for name, each in entry.items()}

    arguments = arguments_of(model)
    for key in ("potential", "diffusion"):
        arguments[key] = divided(arguments.get(key, {}))
    arguments["parameters"] = {**arguments.get("parameters", {}), SCALE: 1.0}
    return Model(**arguments)


def scaled_boundaries(boundaries: Boundaries) -> Boundaries:
    """An inflow keeps its value per unit of the grown boundary."""

    def divided(text: str) -> str:
        rate, *outside = between_commas(text)
        return ", ".join([f"({rate})/{SCALE}", *outside])

    return {
        kind: {key: text if kind == "dirichlet" else divided(text) for key, text in given.items()}
        for kind, given in boundaries.items()
    }
