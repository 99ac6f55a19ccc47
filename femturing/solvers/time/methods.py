"""Find the schemes. Listing their names loads none of them, nor MPI."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from femturing.core.discovery import module_names
from femturing.solvers.time import schemes

if TYPE_CHECKING:
    from femturing.solvers.time.scheme import Scheme

DEFAULT_METHOD = "implicit"


def method_names() -> list[str]:
    """The default comes first, and the automatic choice last."""
    names = module_names(schemes.__name__)
    return sorted(names, key=lambda name: (name != DEFAULT_METHOD, name == "auto", name))


def scheme_class(method: str) -> type[Scheme]:
    scheme: type[Scheme] = importlib.import_module(f"{schemes.__name__}.{method}").SCHEME
    return scheme
