"""All that needs no mesh: equilibria, their stability and the dispersion relation."""

from femturing.theory.dispersion import Dispersion, Mode
from femturing.theory.equilibria import Equilibria, Equilibrium, find_equilibria
from femturing.theory.selection import NoPositiveEquilibrium, select_equilibrium
from femturing.theory.wellposed import check_diffusion, nonnegative_species

__all__ = [
    "Dispersion",
    "Equilibria",
    "Equilibrium",
    "Mode",
    "NoPositiveEquilibrium",
    "check_diffusion",
    "find_equilibria",
    "nonnegative_species",
    "select_equilibrium",
]
