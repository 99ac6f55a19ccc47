"""Many serial runs over a grid of parameters, seeds and domains."""

from femturing.studies.sweep.cases import Case
from femturing.studies.sweep.folder import Sweep, load_sweep
from femturing.studies.sweep.running import sweep

__all__ = ["Case", "Sweep", "load_sweep", "sweep"]
