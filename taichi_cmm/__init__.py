"""MHD and other transport with sources, by the characteristic mapping method."""

from .cases.catalogue import load_case
from .cli import launch
from .errors import InputError, InputWarning, ResolutionWarning, RunError
from .files.tracks import Tracks
from .inputs.random import random_field
from .models import (
    MHD,
    Advection,
    Boussinesq,
    Closure,
    EnergyBudget,
    Euler,
    InertialMHD,
    MagneticStress,
    Model,
    QuasiGeostrophic,
    Stirring,
    Term,
    Variable,
    Vlasov,
    VlasovMaxwell,
)
from .runs.averaging import average
from .runs.comparison import compare
from .runs.recording import record, resume
from .runs.run import Run, open_run
from .runs.tracks import track
from .runs.verification import verify
from .simulation import Simulation
from .solution import Solution
from .version import __version__

__all__ = [
    "MHD",
    "Advection",
    "Boussinesq",
    "Closure",
    "EnergyBudget",
    "Euler",
    "InertialMHD",
    "InputError",
    "InputWarning",
    "MagneticStress",
    "Model",
    "QuasiGeostrophic",
    "ResolutionWarning",
    "Run",
    "RunError",
    "Simulation",
    "Solution",
    "Stirring",
    "Term",
    "Tracks",
    "Variable",
    "Vlasov",
    "VlasovMaxwell",
    "__version__",
    "average",
    "compare",
    "launch",
    "load_case",
    "open_run",
    "random_field",
    "record",
    "resume",
    "track",
    "verify",
]
