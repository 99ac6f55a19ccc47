"""The program that runs Gmsh. Each line of its input is a request, and gets an exit status.

Gmsh has global state, prints, ignores Ctrl-C and can crash on a damaged file, so it gets a process
of its own for each request: a fork of this one, which has only loaded it. This file runs as a
script, because importing femturing would start MPI.
"""

import functools
import importlib
import json
import math
import os
import pickle
import re
import resource
import select
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

_UNSET = 1e22  # Gmsh's "no size"
# Cells along the longest side of a coarse mesh from which to estimate the fine one, by dimension.
_SCREEN_ACROSS, _ESTIMATE_ACROSS = {1: 40, 2: 40, 3: 10}, {1: 150, 2: 150, 3: 20}
_MARGIN = 10  # a box can hold far more than a thin shape does, or less than a folded one

_CELLS_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.6}  # in a cube whose side is the mesh size
_NEIGHBOURS = 8  # samples of the size field around a coarse cell
_EDGES_PER_CIRCLE = (
    0,
    8,
    16,
    32,
)  # of curved cells: each is tried until no cell is close to folding


class Refusal(Exception):
    """Its arguments are the answer to send in place of a mesh."""


def main() -> None:
    if sys.platform == "linux":  # Elsewhere a fork of a window toolkit is not safe.
        with suppress(Exception):  # The fork tries again, and says why it cannot.
            for name in ("gmsh", "shapely"):
                importlib.import_module(name)
    for line in sys.stdin:
        if (fork := os.fork()) == 0:
            serve(*json.loads(line))  # An error in it ends the fork, as it would any script.
        print(os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1]), flush=True)


def serve(file: str, answer_file: str, log: str, request: dict[str, Any]) -> None:
    os.chdir(Path(file).parent)  # for the files that Gmsh leaves when it fails
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(os.open(log, os.O_WRONLY), 2)
    caller = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    first = threading.Lock()

    def finish(outcome: tuple[Any, ...]) -> None:
        with first:
            Path(answer_file).write_bytes(pickle.dumps(outcome))
            os._exit(0)

    threading.Thread(target=lambda: finish(watch(caller, **request["limits"])), daemon=True).start()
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
        notes, origin = generate(gmsh, request) if is_script else ([], "merged")
        raise_logged_error(gmsh)
        return ("mesh", *extract(gmsh, is_script), notes, origin)
    except Refusal as refusal:
        return refusal.args
    except Exception as error:  # Gmsh raises nothing narrower
        return ("failed", str(error))


def raise_logged_error(gmsh: Any) -> None:
    for line in gmsh.logger.get():
        if line.startswith("Error"):
            raise RuntimeError(line.removeprefix("Error: "))


def watch(
    caller: int, most_bytes: float, seconds: float, seconds_per_mb: float
) -> tuple[str, float]:
    """Returns once a limit is passed. A large mesh takes memory as it grows, and so earns time.

    The pipe from the `caller` is silent during a request, unless the caller has died.
    """
    peak = 0
    while not select.select([caller], [], [], 0)[0]:
        peak = max(peak, resident_bytes())
        if peak > most_bytes:
            return "out of memory", most_bytes
        if time.process_time() > seconds + seconds_per_mb * peak / 1e6:
            return "out of time", time.process_time()
        time.sleep(0.1)
    os._exit(1)


def resident_bytes() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:  # macOS. On Linux, this figure would start from the caller's.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def screen(gmsh: Any, request: dict[str, Any]) -> bool:
    """Refuse what size fields or counts of cells make too large. True if the model got spoilt."""
    model, most = gmsh.model, request["most_cells"]
    dim, has_fields = dimension(gmsh), len(model.mesh.field.list()) > 0
    if has_cells(gmsh, dim) or not (has_fields or request["counts_cells"]):
        return False
    length, box = extent(gmsh, dim)
    largest = math.inf
    if not has_fields:
        if not gmsh.option.getNumber("Mesh.MeshSizeExtendFromBoundary"):
            return False
        largest = longest_edge(gmsh)
        if _MARGIN * cells_in(box, dim, largest) <= most:
            return False
    model.mesh.removeConstraints()
    cells = 0.0
    with suppress(Exception):  # a shape that needs its fine cells gives no estimate
        cells = rough_cells(gmsh, dim, length / _SCREEN_ACROSS[dim], largest)
    if cells > most:
        raise Refusal("too large", cells, None)
    return True


def dimension(gmsh: Any) -> int:
    dim: int = max((dim for dim, _ in gmsh.model.getEntities()), default=0)
    if dim == 0:
        raise RuntimeError("the script defines no curve, surface or volume.")
    return dim


def has_cells(gmsh: Any, dim: int, tag: int = -1) -> bool:
    return len(gmsh.model.mesh.getElementTypes(dim, tag)) > 0


def extent(gmsh: Any, dim: int) -> tuple[float, float]:
    """The longest side of the bounding box, and the measure of its `dim` longest sides."""
    boxes = np.array([gmsh.model.getBoundingBox(*entity) for entity in gmsh.model.getEntities(dim)])
    sides = np.sort(boxes[:, 3:].max(axis=0) - boxes[:, :3].min(axis=0))[::-1]
    return float(sides[0]), float(np.prod(sides[:dim]))


def generate(gmsh: Any, request: dict[str, Any]) -> tuple[list[str], float | str]:
    """Mesh the open geometry. Returns warnings, and the size: a number, "own" or "merged"."""
    model, option = gmsh.model, gmsh.option
    dim, notes = dimension(gmsh), []
    if dim == 1 and not model.getBoundary(model.getEntities(1)):
        notes.append("the curves bound no Plane Surface, so the domain is the curves themselves")
    asked = request["asked"]
    is_merged = all(model.getType(*each).startswith("Discrete") for each in model.getEntities(dim))
    order = 1 if is_merged else request["order"]
    if not asked and has_cells(gmsh, dim):  # the script made or merged its own mesh
        if order > 1:
            curve(gmsh, dim, order)
        return notes, "merged" if is_merged else "own"
    if is_merged:
        notes += ["the mesh size may be ignored, because the script merges a mesh"] * bool(asked)
    else:
        model.mesh.clear()
    is_even = asked or not has_sizes(gmsh, request)
    length, box = extent(gmsh, dim)
    if asked:
        for field in model.mesh.field.list():
            model.mesh.field.remove(field)
        if request["counts_cells"]:
            model.mesh.removeConstraints()
        set_options(gmsh, MeshSizeFromPoints=0, MeshSizeFromCurvature=0)
        set_options(gmsh, MeshSizeFactor=1, MeshSizeMin=0, MeshSizeMax=asked)
        size = asked
    else:
        fallback = box ** (1 / dim) / request["cells_across"][dim - 1]
        size = limit_sizes(gmsh, request, length / request["fewest_across"], fallback)
    if _MARGIN * cells_in(box, dim, size) > request["most_cells"]:
        cells = rough_cells(gmsh, dim, length / _ESTIMATE_ACROSS[dim], size)
        if cells > request["most_cells"]:
            raise Refusal("too large", cells, size)
    option.setNumber("General.NumThreads", 1)  # the same mesh every time
    if order > 1:
        mesh_curved(gmsh, dim, order, size, request["least_jacobian"])
    else:
        mesh_checked(gmsh, dim)
    for _, tag in model.getEntities(dim):
        if not has_cells(gmsh, dim, tag):
            kind = ("curve", "surface", "volume")[dim - 1]
            raise RuntimeError(f"{kind} {tag} got no cells. Does its boundary cross itself?")
    return notes, "merged" if is_merged else size if is_even else "own"


def mesh_curved(gmsh: Any, dim: int, order: int, size: float, least_jacobian: float) -> None:
    """Mesh with curved cells, and smaller ones at bends that are too tight for them."""
    mesh, option = gmsh.model.mesh, gmsh.option
    own_count, own_floor = (option.getNumber(f"Mesh.MeshSize{n}") for n in ("FromCurvature", "Min"))
    is_even = not has_small_sizes(gmsh)
    for count in _EDGES_PER_CIRCLE:
        settings = {"ElementOrder": 1.0}
        if count > own_count:
            # The floor keeps a cusp from taking all the cells, but must spare a script's own sizes.
            floor = own_floor or (size / count if is_even else 0)
            # A spline's curvature is noisy, and takes minutes to integrate to Gmsh's nine digits.
            settings |= {"MeshSizeFromCurvature": count, "MeshSizeMin": floor}
            settings |= {"LcIntegrationPrecision": 1e-3}
            if is_even and dim == 2:
                settings |= {"MeshSizeExtendFromBoundary": 0}
                grow_from_curves(gmsh, size)
        with options(gmsh, **settings):
            mesh.clear()
            try:
                mesh_checked(gmsh, dim)
            except Refusal:  # the chords of a bend may cross where the curves do not
                if count == _EDGES_PER_CIRCLE[-1]:
                    raise
                continue
        curve(gmsh, dim, order)
        cells = np.concatenate([[], *mesh.getElements(dim)[1]])
        if dim == 1 or mesh.getElementQualities(cells, "minSJ").min(initial=1) >= least_jacobian:
            return


def grow_from_curves(gmsh: Any, size: float) -> None:
    """Let cells reach `size` near the curves. By default, short edges there shrink all cells."""
    field = gmsh.model.mesh.field
    tag = field.add("Extend")
    field.setNumbers(tag, "CurvesList", [curve for _, curve in gmsh.model.getEntities(1)])
    for name, value in {"DistMax": 1.5 * size, "SizeMax": size, "Power": 1}.items():
        field.setNumber(tag, name, value)
    field.setAsBackgroundMesh(tag)


def has_small_sizes(gmsh: Any) -> bool:
    """Whether the script's sizes at points or its fields are in force."""
    mesh = gmsh.model.mesh
    at_points = gmsh.option.getNumber("Mesh.MeshSizeFromPoints") and point_sizes(gmsh)
    return bool(at_points or len(mesh.field.list()))


def curve(gmsh: Any, dim: int, order: int) -> None:
    """Give the cells further nodes, on the true curves and surfaces."""
    mesh = gmsh.model.mesh
    order = max(order, int(gmsh.option.getNumber("Mesh.ElementOrder")))
    set_options(gmsh, SecondOrderIncomplete=0, SecondOrderLinear=0)
    if dim == 2 and len(mesh.getElementTypes(2)) > 1:  # A mixture would be cut, and straightened.
        mesh.setOrder(1)
        mesh.splitQuadrangles(quality=2)
    mesh.setOrder(order)


def point_sizes(gmsh: Any) -> list[float]:
    sizes = gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
    return [size for size in sizes if 0 < size < _UNSET]


def has_sizes(gmsh: Any, request: dict[str, Any]) -> bool:
    is_capped = gmsh.option.getNumber("Mesh.MeshSizeMax") < _UNSET
    has_fields = len(gmsh.model.mesh.field.list()) > 0
    return bool(point_sizes(gmsh) or is_capped or has_fields or request["counts_cells"])


def limit_sizes(gmsh: Any, request: dict[str, Any], coarsest: float, fallback: float) -> float:
    """Keep the script's sizes up to the suggested one. Returns the largest size to expect."""
    option, is_sized = gmsh.option, has_sizes(gmsh, request)
    factor, largest = (option.getNumber(f"Mesh.MeshSize{name}") for name in ("Factor", "Max"))
    if request["suggested"] or not is_sized:
        largest = min(largest, min(request["suggested"] or fallback, coarsest) / factor)
        option.setNumber("Mesh.MeshSizeMax", largest)
        option.setNumber("Mesh.MeshSizeMin", min(option.getNumber("Mesh.MeshSizeMin"), largest))
    if (
        not is_sized
        and request["order"] == 1
        and not option.getNumber("Mesh.MeshSizeFromCurvature")
    ):
        # 32 edges to a circle, but no more than ten times finer at a tight bend.
        set_options(gmsh, MeshSizeFromCurvature=32, MeshSizeMin=largest / 10)
    return float(factor * min(largest, max(point_sizes(gmsh), default=_UNSET)))


def cells_in(measure: float, dim: int, size: float) -> float:
    return measure * _CELLS_PER_CUBE[dim] * math.prod([1 / size] * dim)


def set_options(gmsh: Any, **values: float) -> None:
    for name, value in values.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


@contextmanager
def options(gmsh: Any, **values: float) -> Iterator[None]:
    """With these of Gmsh's `Mesh` options, for a while."""
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in values}
    set_options(gmsh, **values)
    try:
        yield
    finally:
        set_options(gmsh, **before)


def longest_edge(gmsh: Any) -> float:
    """Of the curves' meshes, which are then thrown away."""
    with options(gmsh, ElementOrder=1):
        gmsh.model.mesh.generate(1)
    ends = gmsh.model.mesh.getNodesByElementType(1, -1, False)[1].reshape(-1, 2, 3)
    gmsh.model.mesh.clear()
    return float(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).max(initial=0)) or math.inf


def rough_cells(gmsh: Any, dim: int, coarse: float, largest: float) -> float:
    """The cells of size `largest`, or smaller where the size fields say so."""
    mesh, wanted = gmsh.model.mesh, {}
    smallest, factor = (gmsh.option.getNumber(f"Mesh.MeshSize{key}") for key in ("Min", "Factor"))

    def record(at_dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        if at_dim == dim:
            wanted[x, y, z] = factor * max(size, smallest)
        return size

    if len(mesh.field.list()):
        mesh.setSizeCallback(record)
    try:
        with options(gmsh, MeshSizeMin=coarse, MeshSizeMax=coarse, MeshSizeFactor=1):
            mesh_checked(gmsh, dim)
        kinds, tags, _ = mesh.getElements(dim)
        measures = abs(mesh.getElementQualities(np.concatenate(tags), "volume"))
        centres = np.concatenate([mesh.getBarycenters(kind, -1, False, True) for kind in kinds])
    finally:
        mesh.removeSizeCallback()
        mesh.clear()
    if len(wanted) < _NEIGHBOURS:
        return cells_in(float(measures.sum()), dim, largest)
    from scipy.spatial import KDTree

    # The largest size nearby, so that a fine spot is not taken for a fine district.
    near = KDTree(list(wanted)).query(centres.reshape(-1, 3), _NEIGHBOURS)[1]
    sizes = np.array(list(wanted.values()))[near].max(axis=1).clip(1e-30, largest)
    return cells_in(float((measures / sizes**dim).sum()), dim, 1)


def mesh_checked(gmsh: Any, dim: int) -> None:
    """Mesh the curves first, since Gmsh never finishes a surface whose outline crosses itself."""
    import shapely

    model = gmsh.model
    planes = [face for face in model.getEntities(2) if model.getType(*face) == "Plane"]
    if planes:
        with options(gmsh, ElementOrder=1):
            model.mesh.generate(1)
    for face in planes:
        curves = {abs(tag) for _, tag in model.getBoundary([face], combined=False)}
        ends = [model.mesh.getNodesByElementType(1, tag, False)[1] for tag in curves]
        points = np.concatenate([[], *ends]).reshape(-1, 3)
        if len(points) > 2:
            axes = np.linalg.eigh(np.cov(points.T))[1][:, 1:]
            if not shapely.multilinestrings((points @ axes).reshape(-1, 2, 2)).is_simple:
                raise Refusal("crossed outline", face[1])
    model.mesh.generate(dim)


def make_groups_entities(gmsh: Any, file: Path) -> None:
    """Format 2 gives each element its own group, but Gmsh keeps groups only by entity."""
    content = bytearray(file.read_bytes())
    section = re.search(rb"\$Elements\s+(\d+)\s*?\n", content)
    if section is None:
        raise RuntimeError("the mesh has no elements.")
    start, remaining = section.end(), int(section[1])
    if content[:100].split()[2] == b"0":
        end = content.index(b"$EndElements")
        group_then_entity = rb"(?m)^( *\d+ +\d+ +(?![01] )\d+ +)(\d+) +\d+"
        content[start:end] = re.sub(group_then_entity, rb"\1\2 \2", content[start:end])
        file.write_bytes(content)
        return
    order = "<" if b"\n\x01\0\0\0" in content[:40] else ">"
    words = np.frombuffer(content, f"{order}i4", (len(content) - start) // 4, start)
    node_count = functools.cache(lambda kind: gmsh.model.mesh.getElementProperties(kind)[3])
    while remaining > 0:
        kind, count, tags = words[:3].tolist()
        width = 1 + tags + node_count(kind)
        if count < 1 or tags < 0 or 3 + count * width > len(words):
            raise RuntimeError("the list of elements is damaged.")
        rows = words[3 : 3 + count * width].reshape(count, width)
        if tags >= 2:
            rows[:, 2] = rows[:, 1]
        words, remaining = words[3 + rows.size :], remaining - count
    file.write_bytes(content)


def extract(gmsh: Any, is_script: bool) -> tuple[Any, list[Any]]:
    """The points, and for each block its family, order, reference nodes, cells and names."""
    model = gmsh.model
    blocks: list[Any] = []
    for dim, tag in model.getEntities():
        groups = model.getPhysicalGroupsForEntity(dim, tag)
        names = [group_name(gmsh, dim, abs(int(group))) for group in groups]
        if is_script and not names and (dim == 0 or len(model.getAdjacencies(dim, tag)[0])):
            continue  # construction points, and the borders of other entities
        kinds, _, node_tags = model.mesh.getElements(dim, tag)
        for kind, nodes in zip(kinds, node_tags, strict=True):
            name, _, order, count, reference, _ = model.mesh.getElementProperties(kind)
            reference = np.reshape(reference, (count, -1))
            blocks.append([name.split()[0], order, reference, nodes.reshape(-1, count), names])
    tags, coordinates, _ = model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    points = coordinates.reshape(-1, 3)[first]
    if is_script and blocks:
        used = np.isin(tags, np.concatenate([block[3].ravel() for block in blocks]))
        tags, points = tags[used], points[used]
    for block in blocks:
        if not np.isin(block[3], tags).all():
            raise RuntimeError("some elements refer to missing nodes.")
        block[3] = np.searchsorted(tags, block[3])
    return points, blocks


def group_name(gmsh: Any, dim: int, tag: int) -> str:
    try:
        return str(gmsh.model.getPhysicalName(dim, tag) or tag)
    except UnicodeDecodeError as error:  # saved on Windows
        return error.object.decode(errors="surrogateescape")


if __name__ == "__main__":
    main()
