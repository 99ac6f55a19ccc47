"""One worker serves every mesh, and nothing passes from one mesh to the next."""

import os
import signal
import threading

import numpy as np
import pytest

from femturing.core.errors import InputError
from femturing.domain import gmsh_server, load_domain, mesh_data_of

SQUARE = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\n'


@pytest.fixture
def mesh(tmp_path):
    def make(script, size=0.2):
        (tmp_path / "shape.geo").write_text(script)
        return mesh_data_of(load_domain(tmp_path / "shape.geo", mesh_size=size))

    return make


def worker():
    return gmsh_server._workers[os.getpid()]


def test_options_and_failures_do_not_reach_the_next_mesh(mesh):
    first, started = mesh(SQUARE), worker()
    assert mesh(SQUARE + "Mesh.RecombineAll = 1;").cell_type == "quadrilateral"
    with pytest.raises(InputError, match="Gmsh says"):
        mesh("Plane Surface(1) = {7};")
    again = mesh(SQUARE)
    assert worker() is started
    assert np.array_equal(again.points, first.points) and np.array_equal(again.cells, first.cells)


def test_a_worker_that_died_is_replaced(mesh):
    cells = len(mesh(SQUARE).cells)
    worker().kill()
    worker().wait()
    assert len(mesh(SQUARE).cells) == cells


def test_ctrl_c_ends_the_worker_and_leaves_no_stale_answer(mesh):
    cells, started = len(mesh(SQUARE).cells), worker()
    timer = threading.Timer(0.3, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            mesh(SQUARE, size=0.001)  # It would take a minute.
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, former)
    assert started.returncode == -signal.SIGKILL
    assert len(mesh(SQUARE).cells) == cells
