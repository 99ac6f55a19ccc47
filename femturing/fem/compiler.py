"""Compile C kernels and UFL forms once, in a cache that concurrent runs can share."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import ffcx
import ffcx.naming
import ufl
from cffi import VerificationError
from dolfinx import default_scalar_type, fem, jit
from mpi4py import MPI

from femturing.core.errors import ComputationError
from femturing.core.parallel import collectively, on_root

# Not -ffast-math: the kernels test for NaN.
_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-shared", "-fPIC")


def cache_folder() -> Path:
    """$FEMTURING_CACHE, else the user's cache; a temporary folder if that cannot be written."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("FEMTURING_CACHE") or base / "femturing").absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(_temporary_cache().name)
    return folder if os.access(folder, os.W_OK) else Path(_temporary_cache().name)


def compile_form(form: ufl.Form) -> Any:
    """Collective over the form's mesh."""
    comm = form.ufl_domains()[0].ufl_cargo().comm
    on_root(comm, lambda: _form_folder(form))
    with collectively(comm):  # a node with a cache of its own compiles too
        folder = _form_folder(form)
    return fem.form(form, jit_options={"cache_dir": folder})


def load_library(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile C source for this processor, unless it is cached, and load it. Collective."""
    on_root(comm, lambda: _library(source))
    with collectively(comm):
        library = _library(source)
    return library


def _form_folder(form: ufl.Form) -> Path:
    """A cache for FFCx in which this form is compiled already.

    FFCx takes a .c file for a compilation under way and waits for it, even if that was killed. So
    it compiles in private, and only finished files reach the shared cache.
    """
    settings = (ffcx.get_options(), jit.get_options(), sysconfig.get_config_vars("CFLAGS", "SOABI"))
    folder = cache_folder() / f"form-{ffcx.naming.compute_signature([form], repr(settings))}"
    if _holds_a_form(folder):
        return folder
    with tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        try:
            jit.ffcx_jit(
                MPI.COMM_SELF, form, {"scalar_type": default_scalar_type}, {"cache_dir": scratch}
            )
        except VerificationError as error:
            raise ComputationError(
                f"A form did not compile: {error}. Check $CC, Python's C headers and the space "
                f"left in {folder.parent}."
            ) from error
        folder.mkdir(exist_ok=True)
        for pattern in ("*.so", "*.cached", "*.c"):
            (built,) = scratch.glob(pattern)
            # A copy, since this process has loaded the original under another path.
            shutil.copy(built, scratch / "copy")
            (scratch / "copy").replace(folder / built.name)
    return folder


def _holds_a_form(folder: Path) -> bool:
    """A cluster's purge of old files, or a power cut, may have left only a part."""
    try:
        ctypes.CDLL(str(next(folder.glob("*.so"))))
    except (StopIteration, OSError):
        return False
    return any(folder.glob("*.c")) and any(folder.glob("*.cached"))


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
