"""model.toml in a folder of results, whose manifest holds the file's checksum."""

import codecs
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femturing.core.parallel import collectively, from_root
from femturing.core.store import reading
from femturing.model import Model, model_from_toml

MODEL = "model.toml"


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def stored_model(folder: Path, manifest: Mapping[str, Any], comm: MPI.Comm) -> Model:
    """Collective. A model file that is cut short or edited may still load, as another model."""
    path = folder / MODEL

    def read() -> str:
        with reading(path):
            # As git or an editor on Windows leaves it.
            data = path.read_bytes().removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
            if checksum(data) != manifest["model_sha256"]:
                raise ValueError(
                    "it is not the model that the results were computed with. Restore it, and "
                    "make changes in a copy"
                )
            return data.decode()

    text = from_root(comm, read)
    with collectively(comm):
        return model_from_toml(text, str(path))
