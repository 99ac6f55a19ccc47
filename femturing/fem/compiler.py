"""Compile C kernels and UFL forms once, in a cache that concurrent runs can share."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem
from mpi4py import MPI

from femturing.errors import ComputationError
from femturing.parallel import collectively, on_root

# Not -ffast-math: the kernels test for NaN.
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-shared", "-fPIC")


def cache_folder() -> Path:
    """$FEMTURING_CACHE, else the user's cache; a temporary folder if that cannot be written."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("FEMTURING_CACHE") or base / "femturing")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(_temporary_cache().name)
    return folder if os.access(folder, os.W_OK) else Path(_temporary_cache().name)


def compile_form(form: ufl.Form) -> Any:
    """Collective over the form's mesh."""
    return fem.form(form, jit_options={"cache_dir": cache_folder() / "forms", "timeout": 120})


def load_library(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile C source for this processor, unless it is cached, and load it. Collective."""
    on_root(comm, lambda: _library(source))
    with collectively(comm):
        library = _library(source)
    return library


@functools.cache
def _library(source: str) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    compiler += [*_FLAGS, *shlex.split(os.environ.get("FEMTURING_CFLAGS", ""))]
    key = hashlib.sha256(repr((source, compiler, _processor())).encode()).hexdigest()
    path = cache_folder() / f"kernels-{key[:32]}.so"
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        _compile(compiler, source, path)
    return ctypes.CDLL(str(path))


def _compile(compiler: list[str], source: str, path: Path) -> None:
    # The library appears whole or not at all, so no lock is needed.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        built = Path(scratch) / path.name
        for tuning in (["-march=native"], []):
            command = [*compiler, *tuning, "-x", "c", "-", "-o", str(built), "-lm"]
            try:
                result = subprocess.run(command, input=source, text=True, capture_output=True)
            except OSError as error:
                raise ComputationError(
                    f"No C compiler runs as {compiler[0]!r}. Install one (on Debian or Ubuntu: "
                    "sudo apt-get install build-essential), or name it in $CC."
                ) from error
            if result.returncode == 0:
                built.replace(path)
                return
    raise ComputationError(f"The model's kernels did not compile:\n{result.stderr[-2000:]}")


@functools.cache
def _processor() -> str:
    """Nodes of a cluster may share a home folder but not an instruction set."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.platform()


@functools.cache
def _temporary_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="femturing-")
