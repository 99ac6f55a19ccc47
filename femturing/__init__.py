"""Turing patterns in reaction and cross-diffusion systems, on any mesh."""

from importlib import import_module
from typing import TYPE_CHECKING

from femturing.core.errors import ComputationError, FemturingError, FemturingWarning, InputError
from femturing.core.importing import importing as _importing

__version__ = "0.1.0"

# Loaded on first use, so that `import femturing` starts neither DOLFINx nor SymPy.
# A new export needs a line here, and one below for type checkers.
_EXPORTS = {
    "app.papers": ("Reproduction", "reproduce"),
    "app.reports": ("report",),
    "domain": ("Domain", "load_domain"),
    "domain.report": ("MeshReport", "describe_mesh"),
    "fem.forms": ("weak_form",),
    "model": ("Model", "load_model"),
    "studies.diagram": ("Diagram", "continue_branches", "load_diagram"),
    "studies.patterns": ("Pattern", "measure_pattern"),
    "studies.run": ("Run", "load_run"),
    "studies.run.simulation": ("resume", "simulate"),
    "studies.spectra.coupled": ("Stability", "stability"),
    "studies.spectra.laplacian": ("Spectrum", "spectrum"),
    "studies.sweep": ("Sweep", "load_sweep", "sweep"),
    "theory.amplitudes": ("Amplitudes", "amplitude"),
    "theory.analysis": ("Analysis", "analyze"),
    "theory.regimes": ("RegimeMap", "regime_map"),
    "theory.thresholds": ("Thresholds", "threshold"),
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from femturing.app.papers import Reproduction as Reproduction
    from femturing.app.papers import reproduce as reproduce
    from femturing.app.reports import report as report
    from femturing.domain import Domain as Domain
    from femturing.domain import load_domain as load_domain
    from femturing.domain.report import MeshReport as MeshReport
    from femturing.domain.report import describe_mesh as describe_mesh
    from femturing.fem.forms import weak_form as weak_form
    from femturing.model import Model as Model
    from femturing.model import load_model as load_model
    from femturing.studies.diagram import Diagram as Diagram
    from femturing.studies.diagram import continue_branches as continue_branches
    from femturing.studies.diagram import load_diagram as load_diagram
    from femturing.studies.patterns import Pattern as Pattern
    from femturing.studies.patterns import measure_pattern as measure_pattern
    from femturing.studies.run import Run as Run
    from femturing.studies.run import load_run as load_run
    from femturing.studies.run.simulation import resume as resume
    from femturing.studies.run.simulation import simulate as simulate
    from femturing.studies.spectra.coupled import Stability as Stability
    from femturing.studies.spectra.coupled import stability as stability
    from femturing.studies.spectra.laplacian import Spectrum as Spectrum
    from femturing.studies.spectra.laplacian import spectrum as spectrum
    from femturing.studies.sweep import Sweep as Sweep
    from femturing.studies.sweep import load_sweep as load_sweep
    from femturing.studies.sweep import sweep as sweep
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
        with _importing():
            return getattr(import_module(f"femturing.{_HOMES[name]}"), name)


__all__ = ["ComputationError", "FemturingError", "FemturingWarning", "InputError"]
__all__ += list(_HOMES)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
