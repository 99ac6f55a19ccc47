"""Bifurcation diagrams: compute, store and read branches of steady states."""

import femturing.core.backend  # noqa: F401

from femturing.studies.diagram.continuation import continue_branches
from femturing.studies.diagram.diagram import Diagram, load_diagram

__all__ = ["Diagram", "continue_branches", "load_diagram"]
