"""Text to symbolic equations, and the catalogue of built-in models."""

from femturing.model.calculus import derivative
from femturing.model.equations import Equations
from femturing.model.evaluation import evaluator
from femturing.model.files import model_from_toml
from femturing.model.loading import ModelSource, catalogue, load_model
from femturing.model.model import Model
from femturing.model.symbolic import parse_formula, reduced_equations
from femturing.model.symbols import COORDINATES, TIME, symbol

__all__ = [
    "COORDINATES",
    "TIME",
    "Equations",
    "Model",
    "ModelSource",
    "catalogue",
    "derivative",
    "evaluator",
    "load_model",
    "model_from_toml",
    "parse_formula",
    "reduced_equations",
    "symbol",
]
