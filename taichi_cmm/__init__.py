"""Ideal MHD and other transport in two dimensions, by the characteristic mapping method."""

from .cases import load_case
from .cli import launch
from .errors import InputError, InputWarning, ResolutionWarning, RunError
from .io.runs import Run, open_run, record, resume
from .models import MHD, Advection, Boussinesq, Euler, Model
from .models.random import random_field
from .simulation import Simulation
from .solution import Solution

__all__ = [
    "MHD",
    "Advection",
    "Boussinesq",
    "Euler",
    "InputError",
    "InputWarning",
    "Model",
    "ResolutionWarning",
    "Run",
    "RunError",
    "Simulation",
    "Solution",
    "launch",
    "load_case",
    "open_run",
    "random_field",
    "record",
    "resume",
]
