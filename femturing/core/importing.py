"""Load the large libraries quickly. Most of a short command's time goes on that."""

import gc
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# SciPy copies every name of NumPy's, which would load these. Nothing here uses them.
_UNUSED = ("f2py", "testing")

_is_command = False


def run_as_command() -> None:
    """Say that this process is femturing's own, so that `importing` may change it for good."""
    global _is_command
    _is_command = True


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector, which would walk the new modules again and again in vain.

    A command also hides them from all later collections, and from the one at its exit.
    """
    was_enabled, count = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        if _is_command:
            _defer_unused()
        yield
    finally:
        if _is_command and len(sys.modules) > count:
            gc.freeze()
        if was_enabled:
            gc.enable()


def _defer_unused() -> None:
    import numpy as np

    for name in _UNUSED:
        if name not in vars(np) and (spec := importlib.util.find_spec(f"numpy.{name}")):
            assert spec.loader is not None
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, name, module)
