"""Find the files of a folder in which each file is one term, element, scheme or the like."""

import pkgutil
from importlib import import_module
from typing import Any


def module_names(package: str) -> list[str]:
    """In alphabetical order. The modules themselves are not imported."""
    found = pkgutil.iter_modules(import_module(package).__path__)
    return sorted(each.name for each in found if not each.name.startswith("_"))


def discover(package: str, attribute: str) -> dict[str, Any]:
    """What each module of the package defines under this name, by the module's name."""
    modules = {name: import_module(f"{package}.{name}") for name in module_names(package)}
    return {
        name: getattr(module, attribute)
        for name, module in modules.items()
        if hasattr(module, attribute)
    }
