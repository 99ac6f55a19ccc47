"""./run, in a copy of the checkout whose Python is a stand-in that installs nothing."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
PYTHON = """#!/usr/bin/env bash
here=$(dirname "$0")
case "$1 $2" in
"-m pip") echo "${@: -1}" >>"$here/installs"; echo chatter; sleep 0.2; [ ! -e "$here/offline" ] ;;
"-P -m") printf '%s\\n' "$PWD" "${@:3}" ;;
esac
"""

pytestmark = pytest.mark.skipif(
    (os.uname().sysname, os.uname().machine) != ("Linux", "x86_64"), reason="./run's platform"
)


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "my checkout"
    (folder / ".venv/bin").mkdir(parents=True)
    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, folder)
    (folder / ".venv/bin/python").write_text(PYTHON)
    (folder / ".venv/bin/python").chmod(0o755)
    return folder


def run(checkout, *args):
    return subprocess.run(
        [checkout / "run", *args], cwd=checkout.parent, capture_output=True, text=True, timeout=60
    )


def installs(checkout):
    return (checkout / ".venv/bin/installs").read_text().splitlines()


def test_arguments_and_directory_reach_the_program_and_output_is_its_own(checkout):
    done = run(checkout, "run", "my model.toml")
    assert done.stdout.splitlines() == [str(checkout.parent), "femturing", "run", "my model.toml"]


def test_it_installs_once_and_again_when_the_pins_change(checkout):
    run(checkout)
    assert run(checkout).stderr == ""
    assert len(installs(checkout)) == 1
    (checkout / "constraints.txt").write_text("numpy==2.0\n")
    run(checkout)
    assert len(installs(checkout)) == 2


def test_test_tools_come_only_with_the_tests(checkout):
    for args in (["models"], ["test"], ["models"], ["test"]):
        run(checkout, *args)
    assert ["test" in line for line in installs(checkout)] == [False, True]


def test_simultaneous_starts_share_one_install(checkout):
    processes = [subprocess.Popen([checkout / "run"]) for _ in range(3)]
    assert [process.wait(60) for process in processes] == [0, 0, 0]
    assert len(installs(checkout)) == 1


def test_a_broken_install_is_taken_up_again(checkout):
    packages = checkout / ".venv/lib/python3.12/site-packages"
    whole, cut_off = packages / "a-1.dist-info", packages / "b-1.dist-info"
    (checkout / ".venv/bin/offline").touch()
    failed = run(checkout)
    assert (failed.returncode, failed.stdout) == (1, "")
    for record in (whole, cut_off):
        record.mkdir(parents=True)
    (whole / "INSTALLER").touch()
    (checkout / ".venv/bin/offline").unlink()
    assert run(checkout).returncode == 0
    assert len(installs(checkout)) == 2
    assert list(packages.iterdir()) == [whole]


def test_a_missing_compiler_gets_the_command_that_installs_one(checkout, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    done = run(checkout)
    assert done.returncode == 1
    assert "build-essential" in done.stderr or "gcc" in done.stderr
