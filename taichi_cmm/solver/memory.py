"""What a simulation needs of the machine's memory, and what its stack may keep there."""

import math
import re

from ..device import limits
from ..device.backend import Backend
from ..errors import InputError
from ..grid import shape_text
from ..inputs.values import positive
from ..maps.basis import BASES
from ..models import Model
from .numerics import MAX_CELLS, Numerics

DEFAULT_BUDGET = 1.5e9  # bytes; small GPUs have it too, and streaming the rest costs little
REMAP = {2: 14, 3: 41}  # by dimension: numbers in the largest array, for each node that is sampled
# Numbers for each such node at a run's peak, as measured: at least, and in a volume for each
# component of a frozen and of a diffusing field. Every rank holds a seventh of them whole.
SAMPLED, FROZEN, DIFFUSING, WHOLE = 28, 18, 48, 1 / 7
_UNITS = {"": 1e9, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def stack_budget(setting: float | str | None, backend: Backend) -> float:
    """Bytes for finished submaps, from gigabytes or from text such as "500MB"."""
    if setting is None:
        room = min(limits.memory() / backend.ranks.local_size, backend.device_memory)
        return min(DEFAULT_BUDGET, -backend.ranks.max(-room) / 4)  # the same on all ranks
    if isinstance(setting, str) and (
        parts := re.fullmatch(r"(.*\d)\s*([kmgt])b?", setting.lower())
    ):
        return positive(parts[1], "memory_budget") * _UNITS[parts[2]]
    return positive(setting, "memory_budget") * _UNITS[""]


def check_fits(model: Model, numerics: Numerics, backend: Backend) -> None:
    """Refuse grids whose working arrays alone are more than the machine or the device has."""
    grids = {k: v for k, v in numerics.settings().items() if k.endswith("_grid") and v}
    named = ", ".join(f"{key} = {shape_text(shape)}" for key, shape in grids.items())
    nodes = {key.removesuffix("_grid"): math.prod(shape) for key, shape in grids.items()}
    size = working_numbers(model, numerics, backend.ranks.size) * backend.dtype.itemsize
    size *= backend.ranks.local_size
    share = (0.8 * limits.memory() / size) ** (1 / model.dimension)  # the rest is for the stack
    fitting = 8 * int(share * max(numerics.map_grid) / 8)
    remedy = f"A map_grid of {fitting} would fit, with the other grids in proportion."
    limits.require_memory(size, named, remedy if fitting else "Use smaller grids.")
    backend.check_size(REMAP[model.dimension] * nodes["sample"], f"with {named}, a remap's array")
    if min(shape[0] for shape in grids.values()) < backend.ranks.size:
        raise InputError(f"{named}: each of the {backend.ranks.size} ranks needs a row of each.")
    if max(max(shape) for shape in grids.values()) > MAX_CELLS:
        raise InputError(f"{named}: a grid may have {MAX_CELLS} cells a side.")


def working_numbers(model: Model, numerics: Numerics, ranks: int) -> float:
    """That one rank holds at most, beside the finished submaps."""
    carried, dimension = model.carried.values(), model.dimension
    sources = sum(field.width for field in carried if field.accumulates)
    submap = dimension * math.prod(numerics.map_grid) + sources * math.prod(numerics.source_grid)
    components = DIFFUSING * sum(field.width for field in model.diffusing_fields.values())
    components += FROZEN * sum(c.width for c in model.frozen_fields.values() if not c.passive)
    sampled = max(SAMPLED, components * (dimension == 3))
    return (
        2 * BASES[numerics.interpolation].density ** dimension * submap
        + 9 * (dimension + sources) * math.prod(numerics.velocity_grid)
        + sampled * (WHOLE + (1 - WHOLE) / ranks) * math.prod(numerics.sample_grid)
        + (12 if dimension == 2 else DIFFUSING) * math.prod(numerics.tracer_grid or [0])
    )
