"""The cache of compiled forms, after a kill, after damage, and shared by runs and ranks."""

import femturing.backend  # noqa: F401

import dolfinx
import pytest
import ufl
from mpi4py import MPI

from femturing.core.errors import ComputationError
from femturing.fem.compiler import compile_form

# Both ranks compile at once as separate runs, and then another form together.
TWO_RUNS = """
    import json, dolfinx, ufl
    from femturing.fem.compiler import compile_form

    def moment(comm, power):
        mesh = dolfinx.mesh.create_unit_interval(comm, 4)
        form = compile_form(ufl.SpatialCoordinate(mesh)[0] ** power * ufl.dx)
        return comm.allreduce(dolfinx.fem.assemble_scalar(form))

    MPI.COMM_WORLD.barrier()
    print(json.dumps(MPI.COMM_WORLD.gather([moment(MPI.COMM_SELF, 2), moment(MPI.COMM_WORLD, 3)])))
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FEMTURING_CACHE", str(tmp_path / "caché partagé"))
    return tmp_path / "caché partagé"


def second_moment():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    return dolfinx.fem.assemble_scalar(compile_form(ufl.SpatialCoordinate(mesh)[0] ** 2 * ufl.dx))


def test_runs_started_together_after_a_killed_compilation(on_ranks, tmp_path, cache, monkeypatch):
    killer = tmp_path / "killing-cc"
    killer.write_text("#!/bin/sh\nkill -9 $PPID\n")
    killer.chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setenv("CC", str(killer))
        with pytest.raises(AssertionError):
            on_ranks(1, TWO_RUNS, timeout=100)
    assert list(cache.rglob("*.c")) and not list(cache.rglob("*.cached"))
    assert on_ranks(2, TWO_RUNS, timeout=100) == [pytest.approx([1 / 3, 1 / 4])] * 2


def test_a_form_compiles_once_unless_its_files_are_lost(cache, monkeypatch):
    assert second_moment() == pytest.approx(1 / 3)
    (marker,) = cache.glob("form-*/*.cached")
    with monkeypatch.context() as patch:
        patch.setenv("CC", "false")
        assert second_moment() == pytest.approx(1 / 3)
        marker.unlink()
        with pytest.raises(ComputationError, match="did not compile"):
            second_moment()
    assert second_moment() == pytest.approx(1 / 3)
    assert len(list(cache.glob("form-*/*"))) == 3
