"""Find a model by its name in the catalogue, or in a file."""

import os
from pathlib import Path

from femturing.errors import InputError, unknown
from femturing.model.files import model_from_toml, read_models
from femturing.model.model import Model
from femturing.text import read_code, read_text

MAX_FILE_BYTES = 1_000_000
_BUILT_IN_FOLDER = Path(__file__).with_name("builtin")

type ModelSource = Model | str | os.PathLike[str]


def load_model(source: ModelSource) -> Model:
    """The model called `name`, `name:preset`, `file` or `file:preset`. A Model passes through.

    A built-in name wins over a file of that name, which "./name" reaches.
    """
    if isinstance(source, Model):
        return source
    if isinstance(source, os.PathLike):
        return _from_file(os.fspath(source), None)
    if not isinstance(source, str):
        raise InputError(f"A model is a name, a file or a Model, not {type(source).__name__}.")
    name, preset = source, None
    if ":" in source and not _is_file(source):
        name, preset = source.rsplit(":", 1)
    built_in = _built_in_files()
    if name in built_in:
        return model_from_toml(read_text(built_in[name]), name, preset)
    if os.path.exists(name) or {".", "/", "\\"} & {*name}:
        return _from_file(name, preset)
    if _is_file(f"{name}.toml"):
        raise InputError(f"There is no model {name!r}. Did you mean the file '{name}.toml'?")
    raise InputError(f"{unknown('model', name, built_in)} No file has that name either.")


def catalogue() -> dict[str, dict[str, Model]]:
    """The built-in models by name and then by preset. Each one's first preset is its default."""
    return {name: read_models(read_text(path), name)[1] for name, path in _built_in_files().items()}


def _built_in_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILT_IN_FOLDER.glob("*.toml"))}


def _is_file(path: str) -> bool:
    return os.path.isfile(os.path.expanduser(path))


def _from_file(path: str, preset: str | None) -> Model:
    text = read_code(os.path.expanduser(path), "#.*", max_bytes=MAX_FILE_BYTES)
    return model_from_toml(text, os.path.expanduser(path), preset)
