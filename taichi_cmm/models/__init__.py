"""One file for each equation: what is carried, what moves it, and what its source is."""

from .advection import Advection
from .base import Model
from .boussinesq import Boussinesq
from .euler import Euler
from .mhd import MHD
from .vlasov import Vlasov
from .vlasov_maxwell import VlasovMaxwell

__all__ = ["MHD", "Advection", "Boussinesq", "Euler", "Model", "Vlasov", "VlasovMaxwell"]
