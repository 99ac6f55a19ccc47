"""The text of a model file, with its presets, to a Model."""

from pathlib import Path
from typing import Any

from femturing.errors import InputError, unknown
from femturing.model.model import FORMAT, Model
from femturing.model.toml import read_toml
from femturing.model.validation import optional_text, table, table_of, within

_KEYS = (
    *("format", "name", "description", "citation", "preset", "species", "signed", "parameters"),
    *("reaction", "potential", "diffusion", "equilibrium", "initial", "run", "presets"),
)
_PRESET_KEYS = ("description", "parameters", "equilibrium", "initial", "run")


def model_from_toml(text: str, origin: str = "model", preset: str | None = None) -> Model:
    """The model in `text`. `origin` names the text in errors, and a model that has no name.

    Paths in the text start from the folder of `origin`.
    """
    with within(str(origin)):
        default, presets = read_models(text, Path(origin).stem, Path(origin).parent)
        if preset is None or preset == default.preset:
            return default
        if preset not in presets:
            raise unknown("preset", preset, presets)
        return presets[preset]


def read_models(text: str, name: str, folder: Path = Path()) -> tuple[Model, dict[str, Model]]:
    """The model that the file gives by default, and each of its presets."""
    entries = read_toml(text)
    version = entries.pop("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"This is format {version!r}; this femturing reads format {FORMAT}.")
    entries = {"name": name, "folder": folder} | table_of("key", _KEYS, entries)
    if "species" not in entries:
        raise InputError('The line species = ["u", "v"] is missing. It goes above every [table].')
    with within("[presets]"):
        changes = table(entries.pop("presets", None))
    base, presets = _model(entries), {}
    for preset, change in changes.items():
        with within(f"[presets.{preset}]"):
            presets[preset] = _preset(entries | {"preset": preset}, base, table(change))
    # Without presets, `preset` only records which one a saved model came from.
    if not presets or base.preset is None:
        return base, presets
    if base.preset not in presets:
        raise unknown("preset", base.preset, presets)
    return presets[base.preset], presets


def _preset(entries: dict[str, Any], base: Model, change: dict[str, Any]) -> Model:
    table_of("key or parameter", (*_PRESET_KEYS, *base.parameters), change)
    values = {key: value for key, value in change.items() if key not in _PRESET_KEYS}
    merged = dict(entries)
    if "description" in change:
        merged["description"] = optional_text("description", change["description"])
    for key in ("equilibrium", "initial", "run"):
        with within(key):
            merged[key] = table(entries.get(key)) | table(change.get(key))
    values = table_of("parameter", base.parameters, table(change.get("parameters")) | values)
    return _model(merged | {"parameters": table(entries.get("parameters")) | values})


def _model(entries: dict[str, Any]) -> Model:
    return Model(**{"defaults" if key == "run" else key: value for key, value in entries.items()})
