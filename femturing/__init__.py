"""Turing patterns in reaction and cross-diffusion systems, on any mesh."""

from importlib import import_module
from typing import TYPE_CHECKING

from femturing.errors import ComputationError, FemturingError, FemturingWarning, InputError

__version__ = "0.1.0"

# Loaded on first use, so that `import femturing` starts neither DOLFINx nor SymPy.
# A new export needs a line here, and one below for type checkers.
_HOMES = {
    "Amplitudes": "theory.amplitudes",
    "Analysis": "theory.analysis",
    "Diagram": "diagrams",
    "Domain": "domain",
    "MeshReport": "domain.report",
    "Model": "model",
    "Pattern": "patterns",
    "RegimeMap": "theory.regimes",
    "Reproduction": "papers",
    "Run": "results",
    "Spectrum": "spectra.laplacian",
    "Stability": "spectra.coupled",
    "Sweep": "sweeps",
    "Thresholds": "theory.thresholds",
    "amplitude": "theory.amplitudes",
    "analyze": "theory.analysis",
    "continue_branches": "diagrams",
    "describe_mesh": "domain.report",
    "load_diagram": "diagrams",
    "load_domain": "domain",
    "load_model": "model",
    "load_run": "results",
    "load_sweep": "sweeps",
    "measure_pattern": "patterns",
    "regime_map": "theory.regimes",
    "report": "reports",
    "reproduce": "papers",
    "resume": "simulation",
    "simulate": "simulation",
    "spectrum": "spectra.laplacian",
    "stability": "spectra.coupled",
    "sweep": "sweeps",
    "threshold": "theory.thresholds",
    "weak_form": "fem.forms",
}

if TYPE_CHECKING:
    from femturing.diagrams import Diagram as Diagram
    from femturing.diagrams import continue_branches as continue_branches
    from femturing.diagrams import load_diagram as load_diagram
    from femturing.domain import Domain as Domain
    from femturing.domain import load_domain as load_domain
    from femturing.domain.report import MeshReport as MeshReport
    from femturing.domain.report import describe_mesh as describe_mesh
    from femturing.fem.forms import weak_form as weak_form
    from femturing.model import Model as Model
    from femturing.model import load_model as load_model
    from femturing.papers import Reproduction as Reproduction
    from femturing.papers import reproduce as reproduce
    from femturing.patterns import Pattern as Pattern
    from femturing.patterns import measure_pattern as measure_pattern
    from femturing.reports import report as report
    from femturing.results import Run as Run
    from femturing.results import load_run as load_run
    from femturing.simulation import resume as resume
    from femturing.simulation import simulate as simulate
    from femturing.spectra.coupled import Stability as Stability
    from femturing.spectra.coupled import stability as stability
    from femturing.spectra.laplacian import Spectrum as Spectrum
    from femturing.spectra.laplacian import spectrum as spectrum
    from femturing.sweeps import Sweep as Sweep
    from femturing.sweeps import load_sweep as load_sweep
    from femturing.sweeps import sweep as sweep
    from femturing.theory.amplitudes import Amplitudes as Amplitudes
    from femturing.theory.amplitudes import amplitude as amplitude
    from femturing.theory.analysis import Analysis as Analysis
    from femturing.theory.analysis import analyze as analyze
    from femturing.theory.regimes import RegimeMap as RegimeMap
    from femturing.theory.regimes import regime_map as regime_map
    from femturing.theory.thresholds import Thresholds as Thresholds
    from femturing.theory.thresholds import threshold as threshold
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'femturing' has no attribute {name!r}")
        return getattr(import_module(f"femturing.{_HOMES[name]}"), name)


__all__ = ["ComputationError", "FemturingError", "FemturingWarning", "InputError"]
__all__ += list(_HOMES)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
