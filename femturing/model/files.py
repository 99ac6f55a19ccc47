"""The text of a model file, with its presets, to a Model."""

from pathlib import Path
from typing import Any

from femturing.errors import InputError, unknown
from femturing.model.habitat import field_or_formula
from femturing.model.model import FORMAT, Model
from femturing.model.toml import read_toml
from femturing.model.validation import names, optional_text, table, table_of, within

MAX_PRESETS = 100
_PLAIN_KEYS = ("format", "name", "description", "citation", "preset", "species", "signed")
_BY_SPECIES = ("reaction", "potential", "diffusion", "equilibrium", "initial")
_KEYS = (*_PLAIN_KEYS, "parameters", *_BY_SPECIES, "run", "presets")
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
    if version != FORMAT or isinstance(version, bool):
        raise InputError(f"This is format {version!r}; this femturing reads format {FORMAT}.")
    entries = {"name": name} | table_of("key", _KEYS, entries)
    if "species" not in entries:
        raise InputError('The line species = ["u", "v"] is missing. It goes above every [table].')
    _refuse_misplaced_keys(entries)
    with within("[presets]"):
        changes = table(entries.pop("presets", None))
        if len(changes) > MAX_PRESETS:
            raise InputError(f"A file may hold {MAX_PRESETS} presets at most, not {len(changes)}.")
    for key in ("parameters", "initial"):
        with within(f"[{key}]"):
            entries[key] = _with_fields(entries.get(key), folder)
    base, presets = _model(entries), {}
    for preset, change in changes.items():
        with within(f"[presets.{preset}]"):
            presets[preset] = _preset(entries | {"preset": preset}, base, table(change), folder)
    # Without presets, `preset` only records which one a saved model came from.
    if not presets or base.preset is None:
        return base, presets
    if base.preset not in presets:
        raise unknown("preset", base.preset, presets)
    return presets[base.preset], presets


def _preset(entries: dict[str, Any], base: Model, change: dict[str, Any], folder: Path) -> Model:
    change = table_of("key or parameter", (*_PRESET_KEYS, *base.parameters), change)
    values = {key: value for key, value in change.items() if key not in _PRESET_KEYS}
    listed = table_of("parameter", base.parameters, change.get("parameters"))
    if twice := values.keys() & listed:
        raise InputError(f"{min(twice)} is given twice.")
    change["parameters"] = listed | values
    merged = dict(entries)
    if "description" in change:
        merged["description"] = optional_text("description", change["description"])
    for key in ("parameters", "equilibrium", "initial", "run"):
        with within(key):
            given = change.get(key)
            own = _with_fields(given, folder) if key in ("parameters", "initial") else table(given)
            merged[key] = table(entries.get(key)) | own
    return _model(merged)


def _with_fields(given: object, folder: Path) -> dict[str, Any]:
    """The table with its rasters read, since their paths start from the file's folder."""
    entries = table(given)
    for name, value in entries.items():
        if isinstance(value, str | dict):
            with within(name):
                entries[name] = field_or_formula(value, folder)
    return entries


def _refuse_misplaced_keys(entries: dict[str, Any]) -> None:
    """In TOML, a line below a [table] belongs to it."""
    with within("species"):
        species = names(entries["species"])
    for heading in (*_BY_SPECIES, "run"):
        with within(f"[{heading}]"):
            for key in table(entries.get(heading)):
                if key in _PLAIN_KEYS and key not in species:
                    raise InputError(f"The line {key} = ... goes above every [table].")


def _model(entries: dict[str, Any]) -> Model:
    return Model(**{"defaults" if key == "run" else key: value for key, value in entries.items()})
