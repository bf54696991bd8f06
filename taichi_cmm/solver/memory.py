"""What a simulation needs of a machine's memory and a device's, and what its stack may keep."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..device import limits
from ..device.backend import RESERVED, USABLE, Resources
from ..errors import InputError
from ..grid import Shape, shape_text
from ..inputs.values import positive
from ..maps.basis import BASES, CUBIC, QUINTIC, Basis
from ..maps.crossing import first_sum
from ..maps.layout import groups
from ..maps.walk import BATCH
from ..models import Model
from .numerics import MAX_CELLS, Numerics, with_moments

DEFAULT_BUDGET = 1.5e9  # bytes; small GPUs have it too, and streaming the rest costs little
IDLE = 0.28e9  # bytes of a process that has loaded its libraries and kernels
# By dimension, the numbers that the host has at its peak for each node of the sample grid, as
# measured: in any case, for each component of the cache, and for each of a diffusing field.
WORK = {2: (5, 4.5, 26), 3: (17, 1, 11)}
STRAYING = 0.06  # of a box: about how far the head has moved a point along x, when it is full
_UNITS = {"": 1e9, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


class Needs(NamedTuple):
    """The numbers that the busiest rank holds at its peak, beside the finished submaps."""

    device: float
    host: float
    largest: float  # in one array that a kernel takes
    scratch: float  # that only a GPU has: see `Backend.scratch`

    def bytes(self, itemsize: int) -> float:
        """Of a process that computes on the CPU."""
        return IDLE + (self.device + self.host) * itemsize

    def bytes_on_gpu(self, itemsize: int) -> float:
        return RESERVED + (self.device + self.scratch) * itemsize


def stack_budget(
    setting: float | str | None, model: Model, numerics: Numerics, backend: Resources
) -> float:
    """Bytes for finished submaps, from gigabytes or from text such as "500MB"."""
    if setting is None:
        working = needs(model, numerics, backend.ranks.size).bytes_on_gpu(backend.dtype.itemsize)
        room = min(limits.memory() / backend.ranks.local_size, backend.device_memory - working)
        return min(DEFAULT_BUDGET, -backend.ranks.max(-room) / 4)  # the same on all ranks
    if isinstance(setting, str) and (
        parts := re.fullmatch(r"(.*\d)\s*([kmgt])b?", setting.lower())
    ):
        return positive(parts[1], "memory_budget") * _UNITS[parts[2]]
    return positive(setting, "memory_budget") * _UNITS[""]


def check_fits(model: Model, numerics: Numerics, backend: Resources) -> None:
    """Refuse grids whose working arrays alone are more than the machine or the device can take."""
    grids = numerics.grids
    scaled = [numerics.scaled(own.resolution) for own in model.catalogue.extents.values()]
    named = ", ".join(f"{key} = {shape_text(shape)}" for key, shape in grids.items())
    if obstacle := next(obstacles(model, numerics, backend, 1.0), None):

        def fits(cells: int) -> bool:
            smaller = numerics.scaled(cells / max(numerics.map_grid))
            return not any(obstacles(model, smaller, backend, USABLE))

        sizes = range(min(max(numerics.map_grid), MAX_CELLS) // 8 * 8, 0, -8)
        fitting = next(filter(fits, sizes), None)
        remedy = f"A map_grid of {fitting} would fit, with the other grids in proportion."
        raise InputError(f"{named}: {obstacle}. {remedy if fitting else 'Use a larger machine.'}")
    if min(min(own.map_grid) for own in scaled) < 8:
        raise InputError(f"{named}: a flow's resolution leaves it fewer than 8 cells a side.")
    if min(shape[0] for own in scaled for shape in own.grids.values()) < backend.ranks.size:
        raise InputError(f"{named}: each of the {backend.ranks.size} ranks needs a row of each.")


def needs(model: Model, numerics: Numerics, ranks: int) -> Needs:
    each = [_of_flow(model, flow, numerics, ranks) for flow in model.catalogue.extents]
    device, host, largest, scratch = zip(*each, strict=True)
    return Needs(sum(device), sum(host), max(largest), max(scratch))


def _of_flow(model: Model, flow: str, numerics: Numerics, ranks: int) -> Needs:
    catalogue, dimension = model.catalogue, model.dimension
    domain, numerics = catalogue.extents[flow].domain, numerics.scaled(catalogue.extents[flow][1])
    names = [n for n, field in model.carried.items() if catalogue.named_flow(field.flow) == flow]
    carried = [model.carried[name] for name in names]
    on_grids = [field for field in carried if field.diffuses]

    def nodes(cells: Shape) -> int:
        shape = domain.nodes(cells).shape
        return -(-shape[0] // ranks) * math.prod(shape[1:])

    def entries(cells: Shape, basis: Basis, cfl: float = 0.0) -> int:
        shape = domain.nodes(cells).shape
        margin = math.ceil(cfl * cells[0] / numerics.map_grid[0] + 0.5) if cfl else 0
        held = min(shape[0], -(-shape[0] // ranks) + 2 * margin), *shape[1:]
        return math.prod(basis.density * count + basis.halo for count in held)

    cfl = min(numerics.cfl, STRAYING * numerics.map_grid[0])  # phase space has no limit of its own
    basis, samples = BASES[numerics.interpolation], numerics.sample_grid
    sources = [field.width for field in carried if field.accumulates]
    widths = [dimension + len(group) for group in groups(sources)]
    frozen = sum(field.width for field in carried if not field.passive and not field.diffuses)
    diffusing = sum(field.width for field in on_grids if not field.passive)
    has_stress = any(name in names for name in with_moments(model, numerics))
    cached = frozen + has_stress * (5 if dimension == 2 else 6)
    head = dimension * entries(numerics.map_grid, basis, cfl)
    head += sum(sources) * entries(numerics.source_grid, basis, cfl)
    tables = [head] * (3 if on_grids else 2)  # with a trial, and a step's own map
    tables += [width * entries(numerics.velocity_grid, CUBIC, cfl) for width in widths] * 5
    tables.append(numerics.cache * cached * entries(samples, CUBIC))
    tracers = 0
    for field in on_grids:
        shape = (numerics.tracer_grid or numerics.map_grid) if field.passive else samples
        tables += [3 * field.width * entries(shape, QUINTIC, cfl)] * 2
        tracers += field.passive * nodes(shape)

    least, for_cached, for_diffusing = WORK[dimension]
    strays = min(1.0, STRAYING * ranks) * (ranks > 1) * cached
    host = (least + for_cached * cached + for_diffusing * diffusing + strays) * nodes(samples)
    host += 4 * (dimension + sum(sources)) * nodes(numerics.velocity_grid)  # their past spectra
    host += for_diffusing * tracers + sum(field.initial.size for field in carried)
    stages = 3 * sum(widths) * entries(numerics.velocity_grid, CUBIC, cfl)
    remapped = cached * nodes(samples) * (1.5**2 if dimension == 2 else 1)
    largest = max(*tables, remapped)
    # Host arrays are staged in one block, a fit has a copy of its table, and a walk its points.
    points = max(BATCH, nodes(numerics.map_grid) / (1, 8)[dimension - 2])
    walk = points * (first_sum(dimension) + (dimension + 2) * (len(carried) + sum(sources)))
    # On the CPU, a step's stages are freed before the host's peak.
    return Needs(sum(tables), max(host, stages), largest, stages + largest + max(tables) + walk)


def obstacles(model: Model, numerics: Numerics, backend: Resources, share: float) -> Iterator[str]:
    """To a run that may take such a `share` of each memory."""
    ranks, itemsize = backend.ranks, backend.dtype.itemsize
    need, whose = needs(model, numerics, ranks.size), "a rank" if ranks.size > 1 else "the run"
    on_device = need.device * itemsize if backend.is_host else need.bytes_on_gpu(itemsize)
    is_shared = not math.isfinite(backend.device_memory)  # the device uses the host's memory
    size = ranks.local_size * (IDLE + need.host * itemsize + is_shared * on_device)
    if size > share * limits.memory():
        who = f"the {ranks.local_size} ranks of this machine" if ranks.local_size > 1 else whose
        yield (
            f"{who} would need about {size / 1e9:,.1f} GB of memory, and may have "
            f"{limits.memory() / 1e9:.1f} GB"
        )
    if on_device > share * backend.device_memory:
        yield (
            f"{whose} would need about {on_device / 1e9:,.2f} GB of memory on "
            f"{backend.device.name}, and may have {backend.device_memory / 1e9:.2f} GB"
        )
    if need.largest > backend.largest_array:
        yield (
            f"{whose} would need an array of {need.largest:,.0f} numbers, and "
            f"{backend.device.arch} can address {backend.largest_array:,} in {backend.precision}. "
            "More MPI ranks would each have less"
        )
    if max(map(max, numerics.grids.values())) > MAX_CELLS:
        yield f"a grid may have {MAX_CELLS} cells a side"
