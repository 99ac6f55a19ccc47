"""Text to symbolic equations, and the catalogue of built-in models."""

from femturing.model.equations import Equations
from femturing.model.files import ModelSource, catalogue, load_model, model_from_toml
from femturing.model.formula.calculus import derivative
from femturing.model.formula.evaluation import evaluator
from femturing.model.formula.symbols import COORDINATES, TIME, symbol
from femturing.model.model import Model, parse_formula, reduced_equations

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
