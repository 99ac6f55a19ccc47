"""Write a mesh, with its names, as a Gmsh, VTU or XDMF file."""

import os
from collections.abc import Mapping
from pathlib import Path

import dolfinx
import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.core.files import PathLike, expanded, replacing
from femturing.domain import cells as reference
from femturing.domain.blocks import Block, name_arrays
from femturing.domain.cells import Indices
from femturing.domain.mesh_data import MeshData
from femturing.plots.figures import writable

# Each cell type in Gmsh's numbers and in meshio's names, for orders 1, 2, ...
_TYPES: dict[str, dict[str, tuple[int | str, ...]]] = {
    "point": {"gmsh": (15,), "vtk": ("vertex",)},
    "interval": {"gmsh": (1, 8, 26, 27), "vtk": ("line", "line3")},
    "triangle": {"gmsh": (2, 9, 21, 23), "vtk": ("triangle", "triangle6")},
    "quadrilateral": {"gmsh": (3, 10, 36), "vtk": ("quad", "quad9")},
    "tetrahedron": {"gmsh": (4, 11, 29), "vtk": ("tetra", "tetra10")},
    "hexahedron": {"gmsh": (5, 12, 92), "vtk": ("hexahedron", "hexahedron27")},
}
_LONGEST_GMSH_NAME = 127


def check_target(path: PathLike, overwrite: bool) -> Path:
    file = expanded(path)
    if file.suffix.lower() not in (".msh", ".vtu", ".xdmf"):
        raise InputError(f"Cannot save a mesh as {path}: end the name in .msh, .vtu or .xdmf.")
    if file.is_dir():
        raise InputError(f"{path} is a folder. Choose another name.")
    if os.path.lexists(file) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    return file


def save_mesh(mesh: MeshData, path: PathLike, overwrite: bool = False) -> Path:
    file = check_target(path, overwrite)
    kind = file.suffix.lower()[1:]
    highest = len(_TYPES[mesh.cell_type]["gmsh" if kind == "msh" else "vtk"])
    if mesh.order > highest:
        in_gmsh = mesh.order <= len(_TYPES[mesh.cell_type]["gmsh"])
        raise InputError(
            f"A .{kind} file takes cells up to order {highest}, not {mesh.order}. "
            + ("Save it as .msh." if in_gmsh else "Mesh it for a lower degree.")
        )
    points = reference.in_space(mesh.points)
    with replacing(writable(path)) as partial:
        if kind == "msh":
            _write_gmsh(partial, points, _blocks(mesh))
        else:
            _write_meshio(partial, kind, points, _blocks(mesh))
    return file


def _blocks(mesh: MeshData) -> list[Block]:
    """The cells and then the named facets, each once, grouped by the names that they have."""
    blocks = _grouped(Block(mesh.cell_type, _right_handed(mesh), (), mesh.order), mesh.regions)
    named = {name: facets for name, facets in mesh.boundaries.items() if len(facets)}
    if not named:
        return blocks
    facets = np.concatenate(list(named.values()))
    labels = reference.vertex_set_labels(facets)
    members = reference.split_like(labels, named.values())
    kind = reference.facet_type(mesh.cell_type)
    distinct = Block(kind, facets[np.unique(labels, return_index=True)[1]])
    return blocks + _grouped(distinct, dict(zip(named, members, strict=True)))


def _right_handed(mesh: MeshData) -> Indices:
    """Other programs expect tetrahedra of positive volume."""
    if mesh.cell_type != "tetrahedron" or mesh.order > 1:
        return mesh.cells
    x = mesh.points[mesh.cells]
    inverted = np.linalg.det(x[:, 1:] - x[:, :1]) < 0
    return np.where(inverted[:, None], mesh.cells[:, [2, 1, 0, 3]], mesh.cells)


def _grouped(block: Block, parts: Mapping[str, Indices]) -> list[Block]:
    groups = np.zeros(len(block.cells), dtype=np.int64)
    names: list[tuple[str, ...]] = [()]
    for name, members in parts.items():
        old, place = np.unique(groups[members], return_inverse=True)
        groups[members] = len(names) + place
        names += [(*names[group], name) for group in old]
    return [
        block._replace(cells=block.cells[groups == group], names=names[group])
        for group in np.unique(groups)
    ]


def _converted(block: Block, convention: str) -> tuple[int | str, Indices]:
    """The type and the cells, as "gmsh" or "vtk" has them."""
    kind = _TYPES[block.cell_type][convention][block.order - 1]
    if block.dim == 0:
        return kind, block.cells
    # DOLFINx knows Gmsh's numbering up to order 3. On lines and triangles it is also VTK's.
    as_gmsh = convention == "gmsh" and block.order <= 3
    order_of = dolfinx.cpp.io.perm_gmsh if as_gmsh else dolfinx.cpp.io.perm_vtk
    order = order_of(dolfinx.mesh.to_type(block.cell_type), block.cells.shape[1])
    return kind, block.cells[:, np.argsort(order)]


def _write_gmsh(path: Path, points: Floats, blocks: list[Block]) -> None:
    """Format 4.1, in which one entity can have several names."""
    groups = dict.fromkeys((block.dim, name) for block in blocks for name in block.names)
    tags = {group: tag for tag, group in enumerate(groups, 1)}
    for _, name in groups:
        if '"' in name or not name.isprintable() or len(name.encode()) > _LONGEST_GMSH_NAME:
            raise InputError(f"A .msh file cannot hold the name {name!r}. Save as .vtu or .xdmf.")
    lines = ["$MeshFormat", "4.1 0 8", "$EndMeshFormat", "$PhysicalNames", str(len(tags))]
    lines += [f'{dim} {tag} "{name}"' for (dim, name), tag in tags.items()]
    lines += ["$EndPhysicalNames", "$Entities"]
    lines.append(" ".join(str(sum(block.dim == dim for block in blocks)) for dim in range(4)))
    for tag, block in sorted(enumerate(blocks, 1), key=lambda each: each[1].dim):
        x = points[np.unique(block.cells)]
        box = [*x.min(axis=0), *x.max(axis=0)] if block.dim else x[0]
        own = [tags[block.dim, name] for name in block.names]
        lines.append(" ".join(map(str, [tag, *box, len(own), *own, *[0] * (block.dim > 0)])))
    nodes, cells = len(points), sum(len(block.cells) for block in blocks)
    lines += ["$EndEntities", "$Nodes", f"1 {nodes} 1 {nodes}", f"{blocks[0].dim} 1 0 {nodes}"]
    with path.open("w", encoding="utf-8") as file:
        file.write("\n".join([*lines, *map(str, range(1, nodes + 1)), ""]))
        np.savetxt(file, points, "%.17g")
        file.write(f"$EndNodes\n$Elements\n{len(blocks)} {cells} 1 {cells}\n")
        done = 0
        for tag, block in enumerate(blocks, 1):
            count, (kind, rows) = len(block.cells), _converted(block, "gmsh")
            file.write(f"{block.dim} {tag} {kind} {count}\n")
            np.savetxt(file, np.column_stack([done + np.arange(count), rows]) + 1, "%d")
            done += count
        file.write("$EndElements\n")


def _write_meshio(path: Path, kind: str, points: Floats, blocks: list[Block]) -> None:
    import meshio

    cells = [_converted(block, "vtk") for block in blocks]
    mesh = meshio.Mesh(points, cells, cell_data=name_arrays(blocks))
    options = {"data_format": "XML"} if kind == "xdmf" else {}  # one file, with no .h5 beside it
    meshio.write(path, mesh, file_format=kind, **options)
