"""Puts an array on the domain. Its coordinates or the case say where its values lie.

The values themselves never choose. They can only show that a reading is in doubt, which is refused.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..grid import Array, Domain, Parity
from . import boxed, names, samples, seams

if TYPE_CHECKING:
    from xarray import DataArray

IGNORE = "To ignore the coordinates, give `coordinates = false`, or in Python the plain array."
REACH = 1.6  # of the nearest spacing: how far past its last row an array is continued


class Axis(NamedTuple):
    nodes: Array
    spacing: float  # 0 if they are uneven
    tolerance: float  # how far a coordinate may be from its node, given the digits that it has


class Placed(NamedTuple):
    values: Array  # of one period, or from wall to wall, at even nodes
    shifts: list[float]  # by how many cells the first node is past the origin
    guessed_axes: list[int]  # along which nothing says where its rows lie


def on_domain(
    array: "DataArray",
    domain: Domain,
    setting: str,
    parity: Parity,
    level_axes: Sequence[int],
    sharp: bool,
    finest: Sequence[int],
) -> Placed:
    """`boxed.boxed` explains the arguments that describe the field."""
    if array.ndim != domain.dimension or min(array.shape) < 4:
        raise samples.wrong_shape(array.shape, setting, domain.axes)
    axes = [_axis(array, *along) for along in zip(domain.axes, domain.size, strict=True)]
    values, shifts = array.to_numpy(), [0.0] * domain.dimension
    for d in domain.walls:
        if axis := axes[d]:
            inside = _between_walls(axis, domain, d, f"{setting}: {_called(array, domain, d)}")
            values, axes[d] = values.compress(inside, d), axis._replace(nodes=axis.nodes[inside])
    values = samples.checked_array(values, setting, domain.axes)
    bare = [d for d, axis in enumerate(axes) if not axis]
    values = _without_ends(
        values, array, domain, setting, [d for d in bare if d not in domain.walls]
    )
    for d, axis in enumerate(axes):
        lines, called = np.moveaxis(values, d, 0), f"{setting}: {_called(array, domain, d)}"
        field = parity[d], d in level_axes
        if d in domain.walls:
            rows = (
                _rows(axis, domain, d)
                if axis
                else _bare_rows(array, lines, domain, d, setting, *field)
            )
            if axis and rows is None:
                ends = domain.origin[d], domain.origin[d] + domain.size[d]
                lines, rows = (
                    _evened(lines, axis.nodes, ends, finest[d] // 2, called),
                    boxed.BOTH_WALLS,
                )
            assert rows
            lines = boxed.boxed(lines, rows, *field, sharp, finest[d] // 2)
        elif axis:
            lines, first = _one_period(lines, axis, array, domain, d, finest[d], called)
            shift = (first - domain.origin[d]) / domain.size[d] * len(lines)
            nearest = round(2 * shift) / 2
            is_nearest = abs(shift - nearest) * domain.size[d] / len(lines) <= axis.tolerance
            shifts[d] = nearest if is_nearest else shift
        elif _says(array, "centered", domain.axes[d]):
            shifts[d] = 0.5
        values = np.moveaxis(lines, 0, d)
    is_told = array.attrs.keys() & {"endpoint", "centered"}
    return Placed(values, shifts, [] if is_told else bare)


def domain_of(arrays: Sequence["DataArray"], default: Domain) -> tuple[Domain, str | None]:
    """The domain that the first coordinates along each axis describe, and where they are from."""
    size, origin, source = list(default.size), list(default.origin), None
    for d, name in enumerate(default.axes):
        found = [(array, axis) for array in arrays if (axis := _axis(array, name))]
        if not found:
            continue
        (array, axis), remedy = found[0], "Give the domain's size and origin"
        if not axis.spacing:
            raise InputError(f"{_called(array, default, d)} are uneven. {remedy}.")
        counts = _possible_cells(found, default, d)
        if len(counts) > 1:
            whole, less = (_tidy(count * axis.spacing, 2 * axis.tolerance) for count in counts[:2])
            doubt = "lie on the far wall" if d in default.walls else "repeat the first"
            raise InputError(
                f"{_called(array, default, d)} do not settle the domain: the last rows may {doubt} "
                f"or not, so its side may be {less:.6g} or {whole:.6g}. {remedy}, or in a case "
                "file `endpoint`."
            )
        size[d] = _tidy(counts[0] * axis.spacing, 2 * axis.tolerance)
        origin[d] = _start(array, axis, counts[0], default, d)
        source = source or array.called
    return replace(default, size=tuple(size), origin=tuple(origin)), source


def _possible_cells(found: list[tuple["DataArray", Axis]], default: Domain, d: int) -> list[int]:
    """How many cells the side may have, as far as anything says."""
    (array, axis), name = found[0], default.axes[d]
    count, first, spacing = len(axis.nodes), axis.nodes[0], axis.spacing
    if (has_end := _says(array, "endpoint", name)) is False or _says(array, "centered", name):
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
    if _says(array, "centered", default.axes[d]):
        first -= spacing / 2
    for edge in (default.origin[d], 0.0, -_tidy(cells * spacing, 2 * axis.tolerance) / 2):
        past = (first - edge) / spacing
        is_on_wall = abs(past) < 0.01 or (abs(past - 0.5) < 0.01 and edge == default.origin[d])
        if is_on_wall if d in default.walls else -ghosts - 0.01 <= past <= 1.01:
            return edge
    return _tidy(first + ghosts // 2 * spacing, axis.tolerance)


def _axis(array: "DataArray", name: str, size: float | None = None) -> Axis | None:
    """None without coordinates, or where they only count the rows."""
    if name not in array.coords:
        return None
    nodes, index = array[name].to_numpy().astype(float), np.arange(array.sizes[name])
    if not np.isfinite(nodes).all() or not np.diff(nodes).all():
        raise InputError(f"{array.called} has {name} coordinates that repeat or are NaN. {IGNORE}")
    if len(nodes) < 4:
        return None
    if names.is_count(nodes) and not (size == len(nodes) and array[name].dtype.kind == "f"):
        return None
    spacing, first = np.polyfit(index, nodes, 1)
    # Rounding makes the steps jitter by as much as it moves a node. Stretching moves it far more.
    single = 4e-7 * np.abs(nodes).max()
    tolerance = 1e-6 * spacing + min(np.abs(np.diff(nodes, 2)).max() + single, 0.05 * spacing)
    if np.abs(first + spacing * index - nodes).max() <= tolerance:
        return Axis(first + spacing * index, float(spacing), float(tolerance))
    return Axis(nodes, 0.0, float(min(single, 0.05 * np.diff(nodes).min())))


def _one_period(
    lines: Array, axis: Axis, array: "DataArray", domain: Domain, d: int, finest: int, called: str
) -> tuple[Array, float]:
    """At even nodes and without repeated rows, with the place of the first."""
    nodes, size, steps = axis.nodes, domain.size[d], np.diff(axis.nodes)
    count = int(np.sum(nodes < nodes[0] + size - steps.min() / 2))
    extra, gap = len(nodes) - count, nodes[0] + size - nodes[count - 1]
    if axis.spacing:
        fits = abs(gap - axis.spacing) <= 2 * axis.tolerance
    else:
        fits = gap <= REACH * max(steps[0], steps[-1])
    if not fits or extra > min(seams.MAX_GHOSTS, count // 3):
        raise InputError(
            f"{called} have a period of {np.ptp(nodes) + steps[-1]:.6g}, or with an end point of "
            f"{np.ptp(nodes):.6g}, which conflicts with the domain's size, {size:.6g}. Correct "
            f"the size. {IGNORE}"
        )
    is_stated = extra == 1 and _says(array, "endpoint", domain.axes[d])
    if extra and not is_stated and not seams.overlaps(lines, extra, 1e-3):
        raise InputError(
            f"{called} end with {extra} that lie a whole period, {size:.6g}, after the first, but "
            "the values there differ. Make the data periodic, drop unfilled ghost cells, or "
            "correct the domain's size."
        )
    if axis.spacing:
        return lines[:count], nodes[0]
    closed, ends = np.concatenate([lines[:count], lines[:1]]), (nodes[0], nodes[0] + size)
    return _evened(closed, np.r_[nodes[:count], ends[1]], ends, finest, called, "periodic")[
        :-1
    ], nodes[0]


def _between_walls(axis: Axis, domain: Domain, d: int, called: str) -> Array:
    """Which rows are. Those beyond are ghost cells, which may hold anything."""
    nodes, low, high = axis.nodes, domain.origin[d], domain.origin[d] + domain.size[d]
    near, far = nodes < low - 2 * axis.tolerance, nodes > high + 2 * axis.tolerance
    inside = nodes[~near & ~far]
    steps = np.diff(inside)
    if (
        max(near.sum(), far.sum()) > seams.MAX_GHOSTS
        or len(inside) < max(4, len(nodes) / 2)
        or inside[0] - low > REACH * steps[0]
        or high - inside[-1] > REACH * steps[-1]
    ):
        raise InputError(
            f"{called} go from {nodes[0]:.6g} to {nodes[-1]:.6g}, but the walls are at {low:.6g} "
            f"and {high:.6g}. Correct the domain's size and origin. {IGNORE}"
        )
    return np.asarray(~near & ~far)


def _rows(axis: Axis, domain: Domain, d: int) -> boxed.Rows | None:
    """The layout of even rows that has these coordinates, if one has."""
    for rows in boxed.LAYOUTS if axis.spacing else ():
        places = domain.origin[d] + rows.places(len(axis.nodes)) * domain.size[d]
        if np.allclose(places, axis.nodes, 0, 2 * axis.tolerance):
            return rows
    return None


def _evened(
    lines: Array,
    nodes: Array,
    ends: tuple[float, float],
    finest: int,
    called: str,
    joint: str | None = None,
) -> Array:
    """By a spline, at even nodes from end to end as close as its closest, or the finest."""
    import scipy.fft
    import scipy.interpolate  # slow to import

    cells = max(len(nodes), min(finest, round((ends[1] - ends[0]) / np.diff(nodes).min())))
    spline = scipy.interpolate.make_interp_spline(
        nodes, lines, 5 if len(nodes) > 6 else 3, None, joint
    )
    even = np.asarray(
        spline(np.linspace(*ends, 2 * scipy.fft.next_fast_len(-(-cells // 2), True) + 1))
    )
    if np.ptp(even) > 2 * np.ptp(lines) + 1e-9 * np.abs(lines).max():
        raise InputError(
            f"{called} are too uneven for values so rough: a smooth curve through them swings far "
            "beyond their range. Interpolate them to even levels first."
        )
    return even


def _without_ends(
    values: Array, array: "DataArray", domain: Domain, setting: str, bare: list[int]
) -> Array:
    """Along periodic axes without coordinates. `true` is said of those that may repeat an end."""
    if not array.attrs.keys() & {"endpoint", "centered"}:
        seams.check_end_points(values, setting, domain.axes, bare)
    ending = [d for d in bare if _says(array, "endpoint", domain.axes[d])]
    if array.attrs.get("endpoint") is True:
        lines = {d: np.moveaxis(values, d, 0) for d in ending}
        ending = [d for d in ending if seams.may_repeat(lines[d], 1)] or ending * (not domain.walls)
        for name in (domain.axes[d] for d in ending if seams.needs_last_row(lines[d])):
            raise InputError(
                f"{setting}: endpoint = true, but along {name} its values join better with their "
                f'last row than without. Name the axes that repeat an end, as endpoint = "{name}".'
            )
    return values[tuple(slice(-1 if d in ending else None) for d in range(values.ndim))]


def _bare_rows(
    array: "DataArray",
    lines: Array,
    domain: Domain,
    d: int,
    setting: str,
    sign: int,
    is_level: bool,
) -> boxed.Rows:
    """Unless the case says, an odd count of rows has both walls, and an even one stops short."""
    name = domain.axes[d]
    has_end = _says(array, "endpoint", name)
    if _says(array, "centered", name):
        return boxed.CENTRES
    if has_end:
        return boxed.BOTH_WALLS
    rows = boxed.BOTH_WALLS if has_end is None and len(lines) % 2 else boxed.NEAR_WALL
    if has_end is False and _says(array, "centered", name) is False:
        return rows
    better, is_sure = boxed.better_rows(lines, rows, sign, is_level)
    keys = {
        boxed.BOTH_WALLS: f'reach from wall to wall (`endpoint = "{name}"`)',
        boxed.NEAR_WALL: f"stop one cell short of {domain.wall_name(d, 1)} (`endpoint = false`)",
        boxed.CENTRES: f'lie at the centres of the cells (`centered = "{name}"`)',
    }
    doubt = f"{setting} has no coordinates along {name}, so its rows are taken to {keys[rows]}"
    remedy = "Give its coordinates, or in a case file the key that holds."
    if better and (has_end is None or better == boxed.CENTRES):
        raise InputError(f"{doubt}. But they fit the walls only if they {keys[better]}. {remedy}")
    if not is_sure and has_end is None and rows == boxed.NEAR_WALL:
        warn(f"{doubt}. They may also {keys[boxed.BOTH_WALLS]}, or {keys[boxed.CENTRES]}. {remedy}")
    return rows


def _says(array: "DataArray", key: str, axis: str) -> bool | None:
    """Of a key that is true, false, or names axes. None if it is not given."""
    value = array.attrs.get(key)
    return axis in value if isinstance(value, str) else value


def _called(array: "DataArray", domain: Domain, d: int) -> str:
    return f"the {domain.axes[d]} coordinates of {array.called}"


def _tidy(length: float, tolerance: float) -> float:
    """Undoes the rounding of coordinates: with the fewest digits, perhaps as a multiple of π."""
    for digits in range(1, 5):
        for unit in (math.pi, 1.0):
            if abs((tidy := float(f"{length / unit:.{digits}g}") * unit) - length) <= tolerance:
                return tidy
    return float(length)
