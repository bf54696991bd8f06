"""One file for each equation: what is carried, what moves it, and what its source is."""

from .advection import Advection
from .base import Model
from .boussinesq import Boussinesq
from .closure import Closure
from .energy import EnergyBudget
from .euler import Euler
from .inertial_mhd import InertialMHD
from .lorentz import MagneticStress
from .mhd import MHD
from .quasi_geostrophic import QuasiGeostrophic
from .stirring import Stirring
from .terms import Term, Variable
from .vlasov import Vlasov
from .vlasov_maxwell import VlasovMaxwell

# Every model accepts these, so that one set of flags serves all; only their own term uses them.
BUILT_IN_OPTIONS = MagneticStress.options

__all__ = [
    "BUILT_IN_OPTIONS",
    "MHD",
    "Advection",
    "Boussinesq",
    "Closure",
    "EnergyBudget",
    "Euler",
    "InertialMHD",
    "MagneticStress",
    "Model",
    "QuasiGeostrophic",
    "Stirring",
    "Term",
    "Variable",
    "Vlasov",
    "VlasovMaxwell",
]
