"""kill -9 at many seeded moments. Forks of one process spare each victim the start-up."""

import os
import subprocess
import sys

import numpy as np
import pytest

import femturing as ft

OPTIONS = {"domain": "interval:6", "mesh_size": 0.2, "until": 1, "step": 0.125, "snapshots": 4}
KILLS = 20

# A victim kills itself at a line of the package, so that the moments repeat on any machine.
KILLER = f"""
import os, random, signal, sys
import femturing as ft
from femturing.studies.run import running

os.fsync = running.save_picture = lambda *_: None  # Neither matters to a kill.
running.gc.collect = lambda: None
model = ft.load_model("model.toml")
WRITERS = "recorder checkpoint series snapshots xdmf folder stored_problem mesh_file files store"
WRITERS = [os.sep + name + ".py" for name in WRITERS.split()]

def run(folder, last_line=None):
    lines = 0
    def count(frame, event, _):
        nonlocal lines
        if "femturing" in (file := frame.f_code.co_filename) and file.endswith(tuple(WRITERS)):
            lines += 1
            if lines == last_line:
                os.kill(os.getpid(), signal.SIGKILL)
            return count
    def watch(t, _):
        sys.settrace(count if t > 0 else None)
    ft.simulate(model, out=folder, checkpoint_seconds=0, progress=watch, **{OPTIONS})
    sys.settrace(None)
    return lines

moments = random.Random(0).sample(range(1, run("whole")), {KILLS})
for number, moment in enumerate(moments):
    if (victim := os.fork()) == 0:
        run(str(number), moment)
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(victim, 0)[1]) == -signal.SIGKILL
"""


def test_every_killed_run_opens_and_ends_as_a_whole_one(brusselator, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr("femturing.studies.run.running.save_picture", lambda *_: None)
    (tmp_path / "model.toml").write_text(brusselator.to_toml())
    command = [sys.executable, "-c", KILLER]
    subprocess.run(command, cwd=tmp_path, env=dict(os.environ), check=True, timeout=300)

    def snapshots(run):
        return np.array([run.snapshot(index)["u"].x.array for index in range(len(run.times))])

    whole, counts = ft.load_run(tmp_path / "whole"), set()
    expected = snapshots(whole)
    for folder in (tmp_path / str(number) for number in range(KILLS)):
        kept = snapshots(ft.load_run(folder))
        assert kept == pytest.approx(expected[: len(kept)], abs=1e-12)
        counts.add(len(kept))
        run = ft.resume(folder, checkpoint_seconds=300)
        assert run.series["t"] == pytest.approx(whole.series["t"])
        assert snapshots(run) == pytest.approx(expected, abs=1e-5)
    assert len(counts) >= 4
