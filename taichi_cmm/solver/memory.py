"""What a simulation needs of the machine's memory, and what its stack may keep there."""

import math
import re

from ..device import limits
from ..device.backend import Backend
from ..errors import InputError
from ..inputs.values import positive
from ..maps.basis import BASES
from .numerics import MAX_CELLS, Numerics

DEFAULT_BUDGET = 1.5e9  # bytes; small GPUs have it too, and streaming the rest costs little
_UNITS = {"": 1e9, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def stack_budget(setting: float | str | None, backend: Backend) -> float:
    """Bytes for finished submaps, from gigabytes or from text such as "500MB"."""
    if setting is None:
        return min(DEFAULT_BUDGET, limits.memory() / 4 / backend.ranks.local_size)
    if isinstance(setting, str) and (
        parts := re.fullmatch(r"(.*\d)\s*([kmgt])b?", setting.lower())
    ):
        return positive(parts[1], "memory_budget") * _UNITS[parts[2]]
    return positive(setting, "memory_budget") * _UNITS[""]


def check_fits(numerics: Numerics, sources: int, backend: Backend) -> None:
    """Refuse grids whose working arrays alone are more than the machine or the device has."""
    grids = {k: v for k, v in numerics.settings().items() if k.endswith("_grid") and v}
    named = ", ".join(f"{key} = {nx}x{ny}" for key, (nx, ny) in grids.items())
    nodes = {key.removesuffix("_grid"): math.prod(shape) for key, shape in grids.items()}
    submap = BASES[numerics.interpolation].density ** 2 * (
        2 * nodes["map"] + sources * nodes["source"]
    )
    values = (
        2 * submap
        + 9 * (2 + sources) * nodes["velocity"]
        + (4 + 24 / backend.ranks.size) * nodes["sample"]
        + 12 * nodes.get("tracer", 0)
    )
    size = values * backend.dtype.itemsize * backend.ranks.local_size
    limits.require_memory(size, named, "Use smaller grids.")
    backend.check_size(14 * nodes["sample"], f"with {named}, a remap's array")
    if min(nx for nx, _ in grids.values()) < backend.ranks.size:
        raise InputError(f"{named}: each of the {backend.ranks.size} ranks needs a row of each.")
    if max(max(shape) for shape in grids.values()) > MAX_CELLS:
        raise InputError(f"{named}: a grid may have {MAX_CELLS} cells a side.")
