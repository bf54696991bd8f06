"""The domain that arrays' coordinates describe, for a case that gives no size."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..grid import Domain
from . import seams
from .coordinates import Axis, axis_of, coordinates_of, says

if TYPE_CHECKING:
    from xarray import DataArray


def domain_of(arrays: Sequence["DataArray"], default: Domain) -> tuple[Domain, str | None]:
    """The domain that the first coordinates along each axis describe, and where they are from."""
    size, origin, source = list(default.size), list(default.origin), None
    for d, name in enumerate(default.axes):
        found = [(array, axis) for array in arrays if (axis := axis_of(array, name))]
        if not found:
            continue
        (array, axis), remedy = found[0], "Give the domain's size and origin"
        if not axis.spacing:
            raise InputError(f"{coordinates_of(array, default, d)} are uneven. {remedy}.")
        counts = _possible_cells(found, default, d)
        if len(counts) > 1:
            whole, less = (_tidy(count * axis.spacing, 2 * axis.tolerance) for count in counts[:2])
            doubt = "lie on the far wall" if d in default.walls else "repeat the first"
            raise InputError(
                f"{coordinates_of(array, default, d)} do not settle the domain: the last rows "
                f"may {doubt} or not, so its side may be {less:.6g} or {whole:.6g}. {remedy}, or "
                "in a case file `endpoint`. If a given flow crosses the edges, give `open`."
            )
        size[d] = _tidy(counts[0] * axis.spacing, 2 * axis.tolerance)
        origin[d] = _start(array, axis, counts[0], default, d)
        source = source or array.called
    return replace(default, size=tuple(size), origin=tuple(origin)), source


def _possible_cells(found: list[tuple["DataArray", Axis]], default: Domain, d: int) -> list[int]:
    """How many cells the side may have, as far as anything says."""
    (array, axis), name = found[0], default.axes[d]
    count, first, spacing = len(axis.nodes), axis.nodes[0], axis.spacing
    if (has_end := says(array, "endpoint", name)) is False or says(array, "centered", name):
        return [count]
    is_centred = abs(first - default.origin[d] - spacing / 2) <= axis.tolerance
    if d in default.walls:
        spare, is_plain = [1], is_centred
    else:
        alike = (a for a, other in found if len(other.nodes) == count)
        stacks = [np.moveaxis(a.to_numpy(), a.get_axis_num(name), 0) for a in alike]
        most = min(seams.MAX_GHOSTS, count // 4)
        spare = [n for n in range(1, most + 1) if all(seams.may_repeat(s, n) for s in stacks)]
        is_about_zero = abs(first + count * spacing / 2) <= axis.tolerance
        is_plain = (is_centred or is_about_zero) and not seams.repeated_rows(stacks[0])
    if has_end:  # it may be said of another axis
        return [count - (1 in spare or not isinstance(array.endpoint, bool))]
    counts = [count, *(count - n for n in spare)]
    usual = [n for n in counts if abs(n * spacing - default.size[d]) <= 2 * axis.tolerance]
    return usual or counts[: 1 if is_plain else None]


def _start(array: "DataArray", axis: Axis, cells: int, default: Domain, d: int) -> float:
    """The domain's edge. Any point would do for a periodic axis, and the usual ones are taken."""
    first, spacing, ghosts = axis.nodes[0], axis.spacing, len(axis.nodes) - cells
    if says(array, "centered", default.axes[d]):
        first -= spacing / 2
    for edge in (default.origin[d], 0.0, -_tidy(cells * spacing, 2 * axis.tolerance) / 2):
        past = (first - edge) / spacing
        is_on_wall = abs(past) < 0.01 or (abs(past - 0.5) < 0.01 and edge == default.origin[d])
        if is_on_wall if d in default.walls else -ghosts - 0.01 <= past <= 1.01:
            return edge
    return _tidy(first + ghosts // 2 * spacing, axis.tolerance)


def _tidy(length: float, tolerance: float) -> float:
    """Undoes the rounding of coordinates: with the fewest digits, perhaps as a multiple of π."""
    for digits in range(1, 5):
        for unit in (math.pi, 1.0):
            if abs((tidy := float(f"{length / unit:.{digits}g}") * unit) - length) <= tolerance:
                return tidy
    return float(length)
