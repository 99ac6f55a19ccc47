"""Repeated solves give back what they took, without help from the garbage collector."""

import gc
import json
import os
import sys
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import femturing.backend

import pytest
from dolfinx.mesh import Mesh
from petsc4py import PETSc

import femturing as ft

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"


@pytest.fixture
def memory(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import memory

    return memory


@pytest.fixture
def holdings(memory, monkeypatch):
    def count():
        objects = gc.get_objects()
        kinds = Counter(
            type(each).__name__
            for each in objects
            if type(each) is Mesh or (issubclass(type(each), PETSc.Object) and each.handle)
        )
        return kinds, len(os.listdir("/proc/self/fd")), memory.free_communicators()

    monkeypatch.setattr("femturing.studies.run.running.save_picture", lambda *_: None)
    gc.collect()
    gc.disable()
    yield count
    gc.enable()


def test_the_count_sees_what_is_kept(holdings):
    before = holdings()
    domain = ft.load_domain("interval:1", mesh_size=0.5)
    vector = PETSc.Vec().createMPI(2, comm=domain.comm)
    kinds, _, communicators = holdings()
    vector.destroy()
    assert kinds - before[0] == {"Mesh": 1, "Vec": 1}
    assert communicators < before[2]


@pytest.mark.parametrize(
    ("options", "failure"),
    [
        ({}, None),
        ({"method": "auto"}, None),
        ({"petsc_options": "-ts_type cn"}, None),
        ({"petsc_options": "-ts_max_steps 1"}, "reached -ts_max_steps"),
    ],
    ids=["implicit", "auto", "petsc", "failing"],
)
def test_solves_leave_no_objects_files_or_communicators(brusselator, holdings, options, failure):
    def solve():
        with pytest.raises(ft.ComputationError, match=failure) if failure else nullcontext():
            ft.simulate(brusselator, "interval:6", mesh_size=0.2, until=0.1, **options)

    solve()
    before = holdings()
    solve()
    assert holdings() == before


def test_stored_runs_leave_none_either(brusselator, holdings, tmp_path):
    def solve():
        options = {"mesh_size": 0.2, "snapshots": 1, "out": tmp_path, "overwrite": True}
        ft.simulate(brusselator, "interval:6", until=0.1, **options)
        ft.resume(tmp_path, until=0.2)
        ft.load_run(tmp_path).snapshot(0)

    solve()
    before = holdings()
    solve()
    assert holdings() == before


def test_the_memory_benchmark_reports_a_study(memory, holdings, monkeypatch, capsys):
    def in_this_process(_python, *command):
        monkeypatch.setattr(sys, "argv", list(map(str, command)))
        memory.main()
        return json.loads(capsys.readouterr().out)

    monkeypatch.setattr(memory, "measure", in_this_process)
    memory.report("rkc", scale=0.001)
    name, count, early, late, files, communicators, _ = capsys.readouterr().out[2:].split(" | ")
    assert (name, count, files, communicators) == ("rkc", "100", "+0", "+0")
    assert 50 < float(early) == pytest.approx(float(late), abs=10)
