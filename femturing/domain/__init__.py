"""Shapes, mesh files and geometry scripts, turned into a distributed mesh."""

import femturing.backend  # noqa: F401

# isort: split
from femturing.domain.distributed import Domain
from femturing.domain.grid import Grid
from femturing.domain.loading import load_domain

__all__ = ["Domain", "Grid", "load_domain"]
