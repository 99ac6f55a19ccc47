"""Many serial runs over a grid of parameters, seeds and domains."""

from femturing.sweeps.case import Case
from femturing.sweeps.result import Sweep, load_sweep
from femturing.sweeps.running import sweep

__all__ = ["Case", "Sweep", "load_sweep", "sweep"]
