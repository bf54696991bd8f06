"""One file for each equation: what is carried, what moves it, and what its source is."""

from .advection import Advection
from .base import Model
from .boussinesq import Boussinesq
from .euler import Euler
from .mhd import MHD
from .vlasov import Vlasov

__all__ = ["MHD", "Advection", "Boussinesq", "Euler", "Model", "Vlasov"]
