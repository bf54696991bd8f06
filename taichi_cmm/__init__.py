"""Ideal MHD and other transport in two dimensions, by the characteristic mapping method."""

from .errors import InputError, InputWarning, ResolutionWarning, RunError
from .models import MHD, Advection, Boussinesq, Euler, Model
from .simulation import Simulation
from .solution import Solution
