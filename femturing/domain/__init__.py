"""Shapes, mesh files and geometry scripts, turned into a distributed mesh."""

import femturing.backend  # noqa: F401

# isort: split
from femturing.domain.distributed import (
    Domain,
    cell_ids_of,
    domain_from_grid,
    domain_from_mesh,
    grid_of,
    point_ids_of,
    root_grid,
)
from femturing.domain.grid import Grid
from femturing.domain.loading import load_domain

__all__ = [
    "Domain",
    "Grid",
    "cell_ids_of",
    "domain_from_grid",
    "domain_from_mesh",
    "grid_of",
    "load_domain",
    "point_ids_of",
    "root_grid",
]
