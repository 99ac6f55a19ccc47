import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from femturing.core.arrays import LinearSubmesh
from femturing.core.errors import InputError
from femturing.domain import load_domain
from femturing.fem.space import Space
from femturing.plots.field import draw_field
from femturing.plots.panels import plot_fields, plot_history
from femturing.plots.scene import make_scene


def submesh_of(shape):
    return Space(load_domain(shape, mesh_size=1), 1).submesh()


def colours_at(axes, places):
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    x, y = axes.transData.transform(places).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][y, x, :3] / 255


def test_colours_match_the_field_and_a_hole_stays_empty():
    submesh, axes = submesh_of("annulus:2,5"), Figure().subplots()
    draw_field(axes, submesh, submesh.points[:, 0], limits=(-5, 5))
    found = colours_at(axes, [(-4, 0), (0, 3), (3, -2), (0, 0)])
    assert found[:3] == pytest.approx(colormaps["viridis"]([0.1, 0.5, 0.8])[:, :3], abs=0.02)
    assert found[3] == pytest.approx(1)


@pytest.mark.parametrize(("level", "noise"), [(0.3, 1e-14), (-2, 1e-13), (0, 1e-20)])
def test_rounding_noise_is_not_a_pattern(level, noise):
    submesh, random = submesh_of("rectangle:6x6"), np.random.default_rng(0)
    values = level + noise * random.normal(size=len(submesh.points))
    axes = plot_fields(submesh, {"u": values}, scales={"u": 1}).axes[0]
    assert axes.get_title() == f"u = {level} everywhere"
    assert np.ptp(axes.collections[-1].get_facecolor(), axis=0).max() == 0


def test_slices_interpolate_on_their_planes():
    submesh = submesh_of("box:8x7x5")
    scene = make_scene(submesh, submesh.points)
    corners = scene.values[scene.cells]
    assert np.unique(corners[..., 2].round(9)) == pytest.approx([5 / 6, 2.5, 25 / 6])
    areas = np.abs(np.linalg.det(corners[:, 1:, :2] - corners[:, :1, :2])) / 2
    assert areas.sum() == pytest.approx(3 * 8 * 7)


def test_a_graph_is_broken_between_pieces():
    points = np.outer([3.0, 0, 1, 4, 0.5], [1, 0, 0])
    axes = Figure().subplots()
    draw_field(axes, LinearSubmesh(points, np.array([[3, 0], [2, 4], [1, 4]])), points[:, 0] ** 2)
    assert [list(line.get_ydata()) for line in axes.lines] == [[0, 0.25, 1], [9, 16]]


def test_a_surface_shows_its_near_side():
    submesh, axes = submesh_of("sphere:4"), Figure().subplots()
    draw_field(axes, submesh, np.sign(submesh.points[:, 2]))
    assert colours_at(axes, [(0, 0)])[0] == pytest.approx(colormaps["viridis"](1.0)[:3], abs=0.03)


@pytest.mark.parametrize(("kind", "mark"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?")])
def test_formats_with_names_that_are_not_mathtext(tmp_path, kind, mark):
    submesh, path = submesh_of("interval:5"), tmp_path / "new" / f"picture.{kind}"
    plot_fields(submesh, {r"$\no$": submesh.points[:, 0]}, title=r"$\no$ <&>", path=path)
    assert path.read_bytes().startswith(mark)


def test_another_format_is_refused(tmp_path):
    submesh = submesh_of("interval:5")
    with pytest.raises(InputError, match=r"\.png, \.pdf or \.svg"):
        plot_fields(submesh, {"u": submesh.points[:, 0]}, path=tmp_path / "picture.doc")


def test_importing_does_not_load_matplotlib():
    code = "import sys, femturing.plots.panels; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], env=dict(os.environ)).returncode == 0


def test_a_history_shows_each_time_in_its_place_and_keeps_gaps(tmp_path):
    points, times = np.outer([3.0, 0, 1, 4], [1, 0, 0]), np.array([0.0, 1, 10])
    submesh = LinearSubmesh(points, np.array([[3, 0], [2, 1]]))
    fields = {"u": np.outer(times, points[:, 0])}
    past, last = plot_history(submesh, times, fields, path=tmp_path / "a.png").axes[:2]
    found = colours_at(past, [(3.5, 9), (0.5, 9), (3.5, 2), (2, 9)])
    assert found[:3] == pytest.approx(
        colormaps["viridis"]([35 / 40, 5 / 40, 3.5 / 40])[:, :3], abs=0.02
    )
    assert found[3] == pytest.approx(1)
    assert list(last.lines[1].get_ydata()) == [30, 40]
