"""SMS meshes (.2dm), as hydrodynamic models of lakes use them. Materials become regions.

Copied into femturing/domain/readers, this file is all that a new format needs.
"""

from pathlib import Path

from femturing.domain.blocks import RawMesh
from femturing.domain.readers._content import floats, positions, rows_of, whole
from femturing.domain.readers._meshes import blocks_of, mesh_format

_CELLS = {b"E3T": ("triangle", 3), b"E4Q": ("quadrilateral", 4)}


def read_2dm(path: Path, data: bytes) -> RawMesh:
    rows = rows_of(data)
    nodes = floats([row[1:4] for row in rows if row[0] == b"ND"])  # number, x and y; z is a depth
    numbers, points, blocks = whole(nodes[:, 0]), nodes[:, 1:], []
    for card, (cell_type, corners) in _CELLS.items():
        if listed := [row[2 : 3 + corners] for row in rows if row[0] == card]:
            table = whole(floats(listed))  # the corners, then the material
            cells = positions(numbers, table[:, :corners])
            blocks += blocks_of(cell_type, cells, points, table[:, corners])
    return points, blocks


FORMATS = (mesh_format("SMS (.2dm)", rb"\s*MESH2D", read_2dm, priority=65),)
