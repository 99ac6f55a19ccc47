"""Answer one request. The arguments are the file to open, the answer's file and the request."""

import json
import os
import pickle
import sys
import threading
from pathlib import Path
from typing import Any

from .elements import extract, make_groups_entities
from .estimates import CrossedOutline, TooLarge
from .meshing import generate, screen
from .watch import watch


def main() -> None:
    file, answer_file, request = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
    first = threading.Lock()

    def finish(outcome: tuple[Any, ...]) -> None:
        with first:
            answer_file.write_bytes(pickle.dumps(outcome))
            os._exit(0)

    threading.Thread(target=lambda: finish(watch(**request["limits"])), daemon=True).start()
    finish(answer(file, request))


def answer(file: str, request: dict[str, Any]) -> tuple[Any, ...]:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
    except (ImportError, OSError, AttributeError) as error:
        return ("unavailable", str(error))
    gmsh.option.setNumber("General.Terminal", 0)
    is_script = file.endswith(".geo")
    gmsh.logger.start()
    try:
        if request.get("groups_on_elements"):
            make_groups_entities(gmsh, Path(file))
        gmsh.merge(file)
        raise_logged_error(gmsh)
        if request.get("screen") and screen(gmsh, request):
            return ("screened",)
        notes = generate(gmsh, request) if is_script else []
        raise_logged_error(gmsh)
        return ("mesh", *extract(gmsh, is_script), notes)
    except TooLarge as error:
        return ("too large", *error.args)
    except CrossedOutline as error:
        return ("crossed outline", *error.args)
    except Exception as error:  # Gmsh raises nothing narrower
        return ("failed", str(error))


def raise_logged_error(gmsh: Any) -> None:
    for line in gmsh.logger.get():
        if line.startswith("Error"):
            raise RuntimeError(line.removeprefix("Error: "))
