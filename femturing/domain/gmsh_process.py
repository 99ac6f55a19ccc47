"""Ask Gmsh, in a process of its own, to mesh a script or read a mesh.

Gmsh is only shown checked copies in a scratch folder, because it runs any file that it does not
recognise as a script, and also any `.opt` file beside the one that it opens.
"""

import pickle
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError, InputError, warn
from femturing.domain import cells as reference
from femturing.domain.blocks import VTK_CORNERS, Block, RawMesh
from femturing.domain.cells import Indices
from femturing.domain.curved import LEAST_JACOBIAN, bends, eased, with_order
from femturing.domain.gmsh_server import run_worker, stop_worker
from femturing.domain.mesh_data import MeshData
from femturing.domain.repair import repair
from femturing.domain.sizing import (
    CELLS_ACROSS,
    FEWEST_ACROSS,
    MeshSizeError,
    Sizing,
    memory_bytes,
    most_cells,
    require_room,
)

_SECONDS, _SECONDS_PER_MB = 120, 2  # of processor time for Gmsh


def mesh_script(script: str, sizing: Sizing, source: str) -> MeshData:
    """Mesh a Gmsh script that is known to be harmless."""
    request = {
        "asked": sizing.asked and float(sizing.asked),
        "suggested": sizing.suggested and float(sizing.suggested),
        "cells_across": [across / sizing.coarsening for across in CELLS_ACROSS.values()],
        "fewest_across": FEWEST_ACROSS / sizing.coarsening,
        "order": sizing.order,
        "least_jacobian": 1.5 * LEAST_JACOBIAN,  # Gmsh samples a cell at fewer places
        "most_cells": most_cells() // sizing.order**2,
        "screen": sizing.asked is None,
        "counts_cells": re.search(r"\b(Transfinite|Layers)\b", script) is not None,
    }
    raw, origin = _answer(f"{script}\n".encode(), ".geo", source, request)
    mesh = repair(*raw, source)
    if origin == "merged":
        return mesh
    if sizing.order > 1 and mesh.order > 1:
        mesh = _unfolded(mesh, source) if bends(mesh).any() else with_order(mesh, 1)
    return replace(mesh, meshed_size=mesh.typical_edge() if origin == "own" else float(origin))


def _unfolded(mesh: MeshData, source: str) -> MeshData:
    mesh, count = eased(mesh)
    if count:
        warn(
            f"{source}: {count} of {len(mesh.cells):,} cells follow the curved boundary only in "
            "part, as they would fold otherwise. A smaller mesh size follows it more closely."
        )
    return mesh


def ask_gmsh(content: bytes, suffix: str, source: str, request: dict[str, Any]) -> RawMesh:
    """The mesh of a .geo or .msh file with this content. `source` names it in messages."""
    return _answer(content, suffix, source, request)[0]


def _answer(
    content: bytes, suffix: str, source: str, request: dict[str, Any]
) -> tuple[RawMesh, float | str]:
    """The mesh, and the size that it was made with: a number, "own" or "merged"."""
    limits = {
        "most_bytes": 0.75 * memory_bytes(),  # the rest is for the caller and the system
        "seconds": _SECONDS,
        "seconds_per_mb": _SECONDS_PER_MB,
    }
    with tempfile.TemporaryDirectory() as folder:
        file, answer_file = Path(folder, f"domain{suffix}"), Path(folder, "answer.pickle")
        file.write_bytes(content)
        (log := Path(folder, "log")).touch()
        status = run_worker(file, answer_file, log, request | {"limits": limits})
        if status or not answer_file.exists():
            last_words = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"Gmsh crashed on it (status {status}). {last_words}".strip())
        answer = pickle.loads(answer_file.read_bytes())
    match answer:
        case ("unavailable", reason):
            stop_worker()  # The next try starts from the environment as it is then.
            raise ComputationError(
                f"Gmsh cannot start: {reason}. It needs the Python package gmsh and some system "
                "libraries. On Debian or Ubuntu, install these with: "
                "sudo apt-get install -y libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 "
                "libxext6 libxft2 libxinerama1 libfontconfig1 libgomp1"
            )
        case ("screened",):  # which took the script's constraints off
            return _answer(content, suffix, source, request | {"screen": False})
        case ("too large", cells, size):
            require_room(cells, size, request["order"])
        case ("out of memory", most):
            raise InputError(
                f"Gmsh was stopped, as it took over {most / 1e9:.2g} GB, most of this machine's "
                "memory. Ask for fewer cells, or look for a loop that does not end."
            )
        case ("out of time", seconds):
            raise InputError(
                f"Gmsh was stopped after {seconds:.0f} s, as it may never finish. If the geometry "
                "is sound, mesh it in Gmsh itself and give the .msh file."
            )
        case ("crossed outline", surface):
            raise MeshSizeError(
                f"Gmsh says: the outline of surface {surface} crosses itself. "
                "If only its mesh does, choose a smaller mesh size."
            )
        case ("failed", reason):
            raise InputError(f"Gmsh says: {reason.replace(str(file), source)}")
        case ("mesh", points, found, notes, origin):
            for note in notes:
                warn(f"{source}: {note}.")
            return (points, [_block(*fields) for fields in found]), origin
    raise ComputationError("Gmsh gave no mesh.")


def _block(family: str, order: int, nodes: Floats, cells: Indices, names: list[str]) -> Block:
    """Put Gmsh's elements, whose reference `nodes` are given, into DOLFINx's node order."""
    cell_type = "interval" if family == "Line" else family.lower()
    if cell_type not in ("point", *reference.CELL_TYPES, "prism", "pyramid"):
        raise InputError(f"It has {family} elements, which are not supported.")
    corners = VTK_CORNERS.get(cell_type, slice(reference.corner_count(cell_type)))
    block = Block(cell_type, cells, tuple(names), max(order, 1))
    if order <= 1 or cell_type not in reference.CELL_TYPES or not block.is_complete():
        return block._replace(cells=cells[:, corners])
    nodes = (nodes - nodes.min()) / np.ptp(nodes)  # some of Gmsh's reference cells span [-1, 1]
    wanted = reference.geometry_element(cell_type, order).points
    nearest = np.linalg.norm(wanted[:, None] - nodes, axis=2).argmin(axis=1)
    return block._replace(cells=cells[:, nearest])
