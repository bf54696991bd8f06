"""Arrays that say where their values are, and how they are laid on the periodic domain."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..grid import Array, Domain
from . import boxed, seams

IGNORE = "To ignore the coordinates, give `coordinates = false`, or in Python the plain array."


@dataclass(frozen=True, eq=False)
class Gridded:
    """Values [x, ...] or [component, x, ...], with what their file says of them."""

    values: Array
    source: str = "the array"
    coordinates: tuple[Array | None, ...] = ()  # ascending
    endpoint: bool | str | None = None  # whether its rows reach the far end, or along which axes
    settings: Mapping[str, Any] = field(default_factory=dict)  # of the run that wrote it
    packing: tuple[float, ...] = (0.0,) * 3  # the step to which each coordinate was rounded

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """For a model that computes with its argument."""
        return np.array(self.values, dtype)

    def has_end(self, axis: str) -> bool | None:
        """None unless the user has said."""
        return axis in self.endpoint if isinstance(self.endpoint, str) else self.endpoint


class Axis(NamedTuple):
    first: float
    spacing: float
    nodes: int
    tolerance: float  # how far a coordinate may be from its node, given the digits that it has


def domain_of(arrays: Iterable[Gridded], default: Domain) -> tuple[Domain, str | None]:
    """The domain that the first coordinates along each axis describe, and where they are from."""
    size, origin, source = list(default.size), list(default.origin), None
    open_axes = set(range(default.dimension))
    for array in arrays:
        for d in sorted(open_axes):
            if axis := _even_axis(array, d, default.axes[d]):
                lines = np.moveaxis(array.values, d - len(size), 0)
                surplus = _far_wall if d in default.walls else _overlap
                count = axis.nodes - surplus(axis, lines, array.has_end(default.axes[d]))
                size[d] = _rounded(count * axis.spacing, 2 * axis.tolerance)[1]
                origin[d] = _start(axis, count, size[d])
                source = source or array.source
                open_axes.remove(d)
    return replace(default, size=tuple(size), origin=tuple(origin)), source


def one_period(array: Gridded, domain: Domain, setting: str) -> tuple[Array, list[float]]:
    """The values without repeated rows, and how many cells their first node is past the origin."""
    values, shifts, bare = array.values, [0.0] * domain.dimension, []
    for d, name in enumerate(domain.axes):
        if d in domain.walls:
            continue
        axis = _even_axis(array, d, name, domain.size[d])
        if axis is None:
            bare.append(d)
            continue
        lines, count = np.moveaxis(values, d, 0), round(domain.size[d] / axis.spacing)
        extra = axis.nodes - count
        fits = abs(count * axis.spacing - domain.size[d]) <= 2 * axis.tolerance
        if not fits or not 0 <= extra <= min(seams.MAX_GHOSTS, count // 3):
            period = (axis.nodes - _overlap(axis, lines, array.has_end(name))) * axis.spacing
            raise InputError(
                f"{setting}: the {name} coordinates of {array.source} have a period of "
                f"{period:.6g}, which conflicts with the domain's size, {domain.size[d]:.6g}. "
                f"Correct the size, or leave it out. {IGNORE}"
            )
        is_stated = extra == 1 and array.has_end(name)
        if extra and not is_stated and not seams.overlaps(lines, extra, 1e-3):
            raise InputError(
                f"{setting}: the last {extra} {name} coordinate(s) of {array.source} lie a whole "
                f"period, {domain.size[d]:.6g}, after the first, but the values there differ. "
                "Make the data periodic, drop unfilled ghost cells, or correct the domain's size."
            )
        values = np.moveaxis(lines[:count], 0, d)
        shift = (axis.first - domain.origin[d]) / domain.size[d] * count
        nearest = round(2 * shift) / 2
        shifts[d] = nearest if abs(shift - nearest) * axis.spacing <= axis.tolerance else shift
    if array.endpoint is None:
        seams.check_end_points(values, setting, domain.axes, bare)
    ending = [d for d in bare if array.has_end(domain.axes[d])]
    if array.endpoint is True and domain.walls:  # it may be said of the walls alone
        ending = [d for d in ending if seams.overlaps(np.moveaxis(values, d, 0), 1)]
    return seams.without_end_points(values, ending), shifts


def guessed_axes(array: Gridded, domain: Domain) -> list[int]:
    return [
        d
        for d, name in enumerate(domain.axes)
        if array.endpoint is None and not _even_axis(array, d, name, domain.size[d])
    ]


def stated_rows(array: Gridded, domain: Domain, d: int, setting: str) -> boxed.Rows | None:
    """Along a walled axis, as its coordinates say."""
    name, start, side = domain.axes[d], domain.origin[d], domain.size[d]
    if (axis := _even_axis(array, d, name, side)) is None:
        return None
    ends = axis.first, axis.first + (axis.nodes - 1) * axis.spacing
    for rows in (boxed.BOTH_WALLS, boxed.NEAR_WALL, boxed.CENTRES):
        places = np.array([0, axis.nodes - 1]) + rows.is_centred / 2
        if np.allclose(start + places * side / rows.cells(axis.nodes), ends, 0, 2 * axis.tolerance):
            return rows
    raise InputError(
        f"{setting}: the {name} coordinates of {array.source} go from {ends[0]:.6g} to "
        f"{ends[1]:.6g}, but the walls are at {start:.6g} and {start + side:.6g}. Give values from "
        f"wall to wall without ghost cells, or correct the domain's size and origin. {IGNORE}"
    )


def _even_axis(array: Gridded, d: int, name: str, size: float | None = None) -> Axis | None:
    """None without coordinates, or where they only count the rows."""
    given = array.coordinates[d] if array.coordinates else None
    if given is None or len(given) < 2:
        return None
    nodes, index = np.asarray(given, float), np.arange(len(given))
    if not np.isfinite(nodes).all():
        raise InputError(f"{array.source} has {name} coordinates that are not finite. {IGNORE}")
    counts = nodes[0] in (0, 1) and np.array_equal(nodes - nodes[0], index)
    if counts and not (size == len(nodes) and given.dtype.kind == "f"):
        return None
    spacing, first = np.polyfit(index, nodes, 1)
    packing = array.packing[d] if array.packing[d] < 0.05 * spacing else 0.0  # or it counts cells
    tolerance = 1e-6 * spacing + min(max(_last_digit(given), packing), 0.05 * spacing)
    if spacing <= 0 or np.abs(first + spacing * index - nodes).max() > tolerance:
        steps = np.diff(nodes)
        raise InputError(
            f"{array.source} has an uneven grid: its {name} coordinates are from {steps.min():.4g} "
            f"to {steps.max():.4g} apart. Interpolate the data to an even grid first."
        )
    return Axis(float(first), float(spacing), len(nodes), float(tolerance))


def _last_digit(nodes: Array) -> float:
    """The rounding of the largest coordinates, in single precision or in text."""
    largest = np.sort(np.abs(np.asarray(nodes, float)))[-max(2, len(nodes) // 4) :]
    largest = largest[largest >= 10 ** math.floor(math.log10(largest[-1] or 1))]
    single = 4e-7 * largest.max(initial=0)
    for digits in range(1, 8):
        if np.allclose(np.round(largest, digits), largest, rtol=2e-7, atol=0):
            exact = np.ptp(np.diff(np.asarray(nodes, float))) <= single
            return float(single if exact else single + 10.0**-digits)
    return float(single)


def _far_wall(axis: Axis, lines: Array, has_end: bool | None) -> int:
    """1 if the last row is on it. The rounder size wins, and then the even number of cells."""
    if has_end is not None:
        return int(has_end)
    cells = (axis.nodes, axis.nodes - 1)
    return int(
        np.argmin([_rounded(n * axis.spacing, 2 * axis.tolerance)[0] + n % 2 / 2 for n in cells])
    )


def _overlap(axis: Axis, lines: Array, has_end: bool | None) -> int:
    """The rows beyond one period. Where flat edges leave a choice, the roundest period wins."""
    if has_end is False:
        return 0
    most = min(seams.MAX_GHOSTS, axis.nodes // 4)
    possible = [0, *(n for n in range(1, most + 1) if seams.overlaps(lines, n, 1e-5))]
    if has_end and len(possible) == 1 and axis.nodes % 2:
        possible.append(1)
    sure = seams.repeated_rows(lines)
    if sure > 1 or (sure and np.abs(lines[1] - lines[0]).max() > 1e-3 * np.ptp(lines)):
        return sure
    return min(
        possible,
        key=lambda n: (
            _rounded((axis.nodes - n) * axis.spacing, 2 * axis.tolerance)[0] + (axis.nodes - n) % 2
        ),
    )


def _rounded(length: float, tolerance: float) -> tuple[int, float]:
    """The fewest digits that give a length, as it is or as a multiple of π, and that length."""
    for digits in range(1, 5):
        for unit in (math.pi, 1.0):
            candidate = float(f"{length / unit:.{digits}g}") * unit
            if abs(candidate - length) <= tolerance:
                return digits, candidate
    return 9, length


def _start(axis: Axis, count: int, size: float) -> float:
    """The domain's edge, where the nodes may be cell centres or begin with ghost cells."""
    for edge in (0.0, -size / 2):
        ghosts = axis.nodes - count
        if -(ghosts + 0.01) * axis.spacing <= axis.first - edge <= 1.01 * axis.spacing:
            return edge
    first = axis.first + (axis.nodes - count) // 2 * axis.spacing
    edges = (_rounded(first - shift * axis.spacing, axis.tolerance) for shift in (0, 0.5))
    return min(edges, key=lambda rounded: rounded[0])[1]
