"""The mesh formats, and how each is known.

meshio is not used: on a cut file its readers may loop, exit or give a part of the mesh.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from femturing.core.errors import InputError
from femturing.core.text import warn_of_guess, with_strays_guessed
from femturing.domain.blocks import Block
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import content, gmsh_files, medit, numbered_tables, surfaces
from femturing.domain.readers.dolfin_xml import read_dolfin
from femturing.domain.readers.format import Format
from femturing.domain.readers.listed_cells import Mesh
from femturing.domain.readers.ply import read_ply
from femturing.domain.readers.vtk_legacy import read_vtk
from femturing.domain.readers.vtk_xml import read_vtk_xml
from femturing.domain.readers.xdmf import read_xdmf
from femturing.domain.readers.xml_files import root_pattern
from femturing.domain.repair import repair
from femturing.domain.seams import Welding
from femturing.domain.sizing import Sizing


def _format(
    name: str,
    sign: bytes | Callable[[Path, bytes], bool],
    parse: Callable[[Path, bytes], Mesh],
    weld: Welding = "seams",
) -> Format:
    def recognises(path: Path, _: bytes) -> bool:
        head = content.load(path, content.HEAD_BYTES)
        return sign(path, head) if callable(sign) else re.match(sign, head) is not None

    def read(path: Path, _: Sizing) -> MeshData:
        try:
            with np.errstate(all="ignore"):
                points, blocks = parse(path, content.load(path))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, OverflowError, SyntaxError) as error:
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise InputError(f"As {name} it is cut short or damaged: {cause}.") from None
        return repair(points, _with_names_decoded(blocks, path.name), path.name, weld)

    return Format(name, recognises, read, is_meshed=True)


def _with_names_decoded(blocks: list[Block], source: str) -> list[Block]:
    """Readers leave the bytes of a name that is not UTF-8 escaped, or in XML replaced."""
    names = {name: with_strays_guessed(name) for block in blocks for name in block.names}
    warn_of_guess(source, (new for old, new in names.items() if new != old or "\ufffd" in new))
    return [block._replace(names=tuple(names[name] for name in block.names)) for block in blocks]


FORMATS = (
    _format("Gmsh", gmsh_files.MSH_HEADER.pattern, gmsh_files.read_msh),
    _format("XDMF", root_pattern("Xdmf"), read_xdmf),
    _format("VTU or VTP", root_pattern("VTKFile"), read_vtk_xml),
    _format("VTK", rb"(?i)\s*# *vtk DataFile", read_vtk),
    _format("DOLFIN XML", root_pattern("dolfin"), read_dolfin),
    _format("Medit", medit.HEADER, medit.read_medit),
    _format("PLY", rb"(?i)\s*ply\s", read_ply, "all"),
    _format("OFF", surfaces.OFF_HEADER, surfaces.read_off, "all"),
    _format("OBJ", surfaces.is_obj, surfaces.read_obj, "all"),
    _format("STL", surfaces.is_stl, surfaces.read_stl, "all"),
    _format("Triangle or TetGen", numbered_tables.is_triangle, numbered_tables.read_triangle),
    _format("FreeFem", numbered_tables.is_freefem, numbered_tables.read_freefem),
)
