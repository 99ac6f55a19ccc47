"""Bifurcation diagrams: compute, store and read branches of steady states."""

import femturing.core.backend  # noqa: F401

from femturing.studies.diagram.continuation import Continuation, continue_branches
from femturing.studies.diagram.diagram import Diagram, load_diagram
from femturing.studies.diagram.points import Branch, Point

__all__ = ["Branch", "Continuation", "Diagram", "Point", "continue_branches", "load_diagram"]
