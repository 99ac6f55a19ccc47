"""A mesh with its named parts, and the cells that put positivity at risk."""

from itertools import cycle, pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from femturing.core.files import PathLike
from femturing.domain.cells import entities, found_among, in_space, rings, unshared
from femturing.domain.curved import edge_nodes, facet_nodes, with_order
from femturing.domain.mesh_data import MeshData
from femturing.plots import style
from femturing.plots.figures import figure_for, finish
from femturing.plots.scene import Array, brightness, face_normals, page_view, spanned_axes

type Parts = list[tuple[str, Array]]  # a colour, and the cells or facets that have it

PLAIN, RISK = "#e9edf1", "#d7191c"
REGIONS = ("#a6cee3", "#b2df8a", "#fdd49e", "#cab2d6", "#fff3a3", "#8dd3c7", "#d9b99b", "#fccde5")
BOUNDARIES = tuple(
    colour for colour in style.DISTINCT if colour != style.VERMILION
)  # too like RISK
MOST_NAMES = 16  # in the legend


def plot_mesh(mesh: MeshData, risky: Array, title: str, path: PathLike | None) -> Figure:
    """A volume is shown from outside with its boundaries, and cut open with its regions."""
    if len(spanned_axes(mesh.points)) == 3:  # In space, bent edges would jut out of flat faces.
        mesh = with_order(mesh, 1)
    points = in_space(mesh.points)
    seen, names = page_view(points, may_turn=mesh.dim < 3), spanned_axes(points)
    extent = np.ptp(seen[:, :2], axis=0)
    height = float(np.clip(7.5 * extent[1] / extent[0], 0.5, 4.5 if mesh.dim == 3 else 7))
    figure = figure_for(path, (12 if mesh.dim == 3 else 10.5, max(height + 1.3, 2.4)))
    style.add_heading(figure, title)
    panels = figure.subplots(1, 2 if mesh.dim == 3 else 1, squeeze=False)[0]
    colours = np.tile(to_rgb(PLAIN if mesh.dim > 1 else "0.6"), (len(mesh.cells), 1))
    for colour, cells in _coloured(mesh.regions, REGIONS):
        colours[cells] = to_rgb(colour)
    colours[risky] = to_rgb(RISK)
    parts = _coloured(mesh.boundaries, BOUNDARIES)
    if mesh.dim == 3:
        _draw_volume(panels, mesh, seen, colours, parts)
    elif mesh.dim == 2:
        lines = [(colour, _along(facet_nodes(mesh, edges))) for colour, edges in parts]
        _draw_faces(panels[0], seen, _outlines(mesh), colours, lines, shaded=len(names) == 3)
    else:
        _draw_curve(panels[0], seen, mesh.corners, colours, parts)
    if 0 < len(risky) <= 40:  # so few are hard to find without a ring
        centres = seen[mesh.corners[risky], :2].mean(axis=1)
        panels[-1].plot(*centres.T, "o", ms=13, mfc="none", mec=RISK, clip_on=False)
    for axes in panels:
        _frame(axes, seen, names)
    _add_legend(figure, mesh, len(risky))
    return finish(figure, path)


def _coloured(parts: dict[str, Array], palette: tuple[str, ...]) -> Parts:
    """Small parts come last, so that a part within a part shows."""
    return sorted(zip(cycle(palette), parts.values()), key=lambda part: -len(part[1]))


def _along(edges: Array) -> Array:
    """Edges that list their two ends first, with their nodes in turn from one end to the other."""
    return edges[..., [0, *range(2, edges.shape[-1]), 1]]


def _outlines(mesh: MeshData) -> Array:
    """The nodes of each triangle or quadrilateral, in turn around it."""
    edges, ends = _along(edge_nodes(mesh)), entities(mesh.cell_type, 1)
    ring = rings(np.arange(len(ends))[None])[0].tolist()
    sides = [
        edges[:, ends.index(sorted([a, b])), :: 1 if a < b else -1]
        for a, b in pairwise([*ring, ring[0]])
    ]
    return np.hstack([side[:, :-1] for side in sides])


def _draw_curve(axes: Axes, seen: Array, cells: Array, colours: Array, parts: Parts) -> None:
    axes.add_collection(LineCollection(list(seen[cells, :2]), colors=colours, linewidths=5))
    axes.plot(*seen[np.unique(cells), :2].T, ".", color=style.INK, ms=min(5, 400 / len(cells)))
    for colour, ends in parts:
        axes.plot(*seen[ends.ravel(), :2].T, "o", color=colour, ms=9, clip_on=False)


def _draw_faces(
    axes: Axes, seen: Array, faces: Array, colours: Array, lines: Parts, shaded: bool
) -> None:
    """Paint from back to front, so that the lines on the far side are hidden too.

    `faces` and `lines` list their nodes in turn.
    """
    width = faces.shape[1]
    if shaded:
        colours = colours * brightness(face_normals(seen, faces[:, :: width // 3]))[:, None]
    shapes, edges = [seen[faces]], [0.45 * colours]
    widths = [np.full(len(faces), min(0.6, 30 / np.sqrt(len(faces))))]
    depths = [seen[faces, 2].mean(axis=1)]
    for colour, ends in lines:
        there_and_back = np.hstack([ends, ends[:, -2::-1]])
        shapes.append(seen[there_and_back.take(range(width), axis=1, mode="clip")])
        edges.append(np.tile(to_rgb(colour), (len(ends), 1)))
        widths.append(np.full(len(ends), 2.2))
        lengths = np.linalg.norm(seen[ends[:, 0]] - seen[ends[:, -1]], axis=1)
        depths.append(seen[ends, 2].max(axis=1) + shaded * 2 * lengths)
    order = np.argsort(np.concatenate(depths), kind="stable")
    polygons = PolyCollection(
        np.concatenate(shapes)[order, :, :2],  # type: ignore[arg-type]
        facecolors=np.concatenate([colours, *edges[1:]])[order],
        edgecolors=np.concatenate(edges)[order],
        linewidths=np.concatenate(widths)[order],
        joinstyle="round",
        rasterized=len(faces) > 20_000,  # more make a PDF or SVG too large
    )
    axes.add_collection(polygons, autolim=False)


def _draw_volume(panels: Array, mesh: MeshData, seen: Array, colours: Array, parts: Parts) -> None:
    faces = mesh.entity_rows(2)
    owners = np.arange(len(faces)) // (len(faces) // len(mesh.cells))
    centres = mesh.points[mesh.corners].mean(axis=1)
    across = int(np.argmin(np.ptp(mesh.points, axis=0) * [1.1, 1, 1.05]))
    depth = centres[:, across] * (1, -1, 1)[across]  # grows towards the viewer
    kept = np.flatnonzero((depth <= np.median(depth))[owners])
    for axes, shown in zip(panels, (unshared(faces), kept[unshared(faces[kept])]), strict=True):
        paint = colours[owners[shown]]
        if axes is panels[0] and parts:
            paint[:] = to_rgb(PLAIN)
            for colour, facets in parts:
                paint[found_among(faces[shown], facets)] = to_rgb(colour)
        _draw_faces(axes, seen, rings(faces[shown]), paint, [], shaded=True)
    panels[0].set_title("from outside", size=10, color=style.INK)
    panels[1].set_title(f"cut across {'xyz'[across]}", size=10, color=style.INK)


def _frame(axes: Axes, seen: Array, names: str) -> None:
    low, high = seen[:, :2].min(axis=0), seen[:, :2].max(axis=0)
    margin = 0.02 * (high - low).max()
    axes.set_xlim(low[0] - margin, high[0] + margin)
    axes.set_ylim(low[1] - margin, high[1] + margin)
    axes.set_aspect("equal")
    style.open_frame(axes)
    style.style_ticks(axes)
    style.name_coordinates(axes, names[:2])
    if len(names) == 1:
        axes.spines["left"].set_visible(False)
        axes.set_yticks([])
    elif len(names) == 3:
        axes.set_axis_off()


def _add_legend(figure: Figure, mesh: MeshData, risky: int) -> None:
    handles: list[Line2D | Patch] = []
    for name, colour in zip(mesh.regions, cycle(REGIONS)):
        handles.append(Patch(facecolor=colour, edgecolor="0.5", label=f"region {name}"))
    for name, colour in zip(mesh.boundaries, cycle(BOUNDARIES)):
        handles.append(Line2D([], [], color=colour, linewidth=3, label=f"boundary {name}"))
    if len(handles) > MOST_NAMES:
        handles[MOST_NAMES:] = [Patch(color="none", label=f"and {len(handles) - MOST_NAMES} more")]
    if risky:
        handles.append(Patch(facecolor=RISK, label=f"positivity at risk ({risky:,})"))
    if handles:
        legend = figure.legend(handles=handles, loc="outside right center", frameon=False)
        for text in legend.get_texts():
            text.set(size=9, color=style.INK, **style.VERBATIM)
