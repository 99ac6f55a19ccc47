"""All that needs no mesh: equilibria, their stability and the dispersion relation."""

# ruff: noqa: F401
from femturing.theory.dispersion import Dispersion, Mode
from femturing.theory.equilibria import (
    Equilibria,
    Equilibrium,
    NoPositiveEquilibrium,
    find_equilibria,
    select_equilibrium,
)
from femturing.theory.kinetics import check_diffusion, nonnegative_species
