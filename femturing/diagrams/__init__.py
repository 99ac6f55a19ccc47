"""Bifurcation diagrams: compute, store and read branches of steady states."""

import femturing.backend  # noqa: F401

from femturing.diagrams.continuation import Continuation, continue_branches
from femturing.diagrams.diagram import Diagram
from femturing.diagrams.load import load_diagram
from femturing.diagrams.points import Branch, Point

__all__ = ["Branch", "Continuation", "Diagram", "Point", "continue_branches", "load_diagram"]
