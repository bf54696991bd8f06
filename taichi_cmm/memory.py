"""What a simulation needs of the machine's memory, and what its stack may keep there."""

import math
import re

import psutil

from .backend import Backend
from .errors import InputError
from .formula import positive
from .maps.basis import BASES
from .numerics import MAX_CELLS, Numerics

DEFAULT_BUDGET = 1.5e9  # bytes; small GPUs have it too, and streaming the rest costs little
_UNITS = {"": 1e9, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def stack_budget(setting: float | str | None, backend: Backend) -> float:
    """Bytes for finished submaps, from gigabytes or from text such as "500MB"."""
    if setting is None:
        return min(DEFAULT_BUDGET, psutil.virtual_memory().total / 4 / backend.team.local_size)
    if isinstance(setting, str) and (
        parts := re.fullmatch(r"(.*\d)\s*([kmgt])b?", setting.lower())
    ):
        return positive(parts[1], "memory_budget") * _UNITS[parts[2]]
    return positive(setting, "memory_budget") * _UNITS[""]


def check_fits(numerics: Numerics, sources: int, backend: Backend) -> None:
    """Refuse grids whose working arrays alone are more than the machine has."""
    per_node = BASES[numerics.interpolation].density ** 2
    values = (
        2
        * per_node
        * (2 * math.prod(numerics.map_grid) + sources * math.prod(numerics.source_grid))
        + 8 * (2 + sources) * math.prod(numerics.velocity_grid)
        + (4 + 24 / backend.team.size) * math.prod(numerics.sample_grid)
    )
    grids = {key: value for key, value in vars(numerics).items() if key.endswith("_grid")}
    named = ", ".join(f"{key} = {nx}x{ny}" for key, (nx, ny) in grids.items())
    require(values * backend.dtype.itemsize * backend.team.local_size, named, "Use smaller grids.")
    if min(nx for nx, _ in grids.values()) < backend.team.size:
        raise InputError(f"{named}: each of the {backend.team.size} ranks needs a row of each.")
    if max(max(shape) for shape in grids.values()) > MAX_CELLS:
        raise InputError(f"{named}: a grid may have {MAX_CELLS} cells a side.")


def require(size: float, what: str, remedy: str) -> None:
    total = psutil.virtual_memory().total
    if size > total:
        raise InputError(
            f"{what} would need about {size / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:.0f} GB. {remedy}"
        )
