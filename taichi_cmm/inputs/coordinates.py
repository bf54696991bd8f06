"""Puts an array on the domain. Its coordinates or the case say where its values lie.

The values themselves never choose. They can only show that a reading is in doubt, which is refused.
"""

from collections.abc import Sequence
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

    @property
    def slack(self) -> float:
        """How far it may be from what the case says. Rounding to five digits need not jitter."""
        rounding = min(1e-4 * np.abs(self.nodes).max(), 0.05 * np.diff(self.nodes).min())
        return float(max(2 * self.tolerance, rounding))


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
    axes = [axis_of(array, *along) for along in zip(domain.axes, domain.size, strict=True)]
    values, shifts = array.to_numpy(), [0.0] * domain.dimension
    for d in domain.walls:
        if axis := axes[d]:
            inside = _between_walls(
                axis, domain, d, f"{setting}: {coordinates_of(array, domain, d)}"
            )
            values, axes[d] = values.compress(inside, d), axis._replace(nodes=axis.nodes[inside])
    values = samples.checked_array(values, setting, domain.axes)
    bare = [d for d, axis in enumerate(axes) if not axis]
    values = _without_ends(
        values, array, domain, setting, [d for d in bare if d not in domain.walls]
    )
    for d, axis in enumerate(axes):
        lines, called = np.moveaxis(values, d, 0), f"{setting}: {coordinates_of(array, domain, d)}"
        field = 1 if parity[d] > 0 else -1, d in level_axes
        if d in domain.walls:
            if not axis:
                rows = _bare_rows(array, lines, domain, d, setting, *field)
            elif layout := _rows(axis, domain, d):
                rows = layout
            else:
                ends = domain.origin[d], domain.origin[d] + domain.size[d]
                lines = _evened(lines, axis.nodes, ends, finest[d], called)
                rows = boxed.BOTH_WALLS
            lines = boxed.boxed(lines, rows, *field, sharp)
        elif axis:
            lines, first = _one_period(lines, axis, array, domain, d, finest[d], called)
            shift = (first - domain.origin[d]) / domain.size[d] * len(lines)
            nearest = round(2 * shift) / 2
            is_nearest = abs(shift - nearest) * domain.size[d] / len(lines) <= axis.tolerance
            shifts[d] = nearest if is_nearest else shift
        elif says(array, "centered", domain.axes[d]):
            shifts[d] = 0.5
        values = np.moveaxis(lines, 0, d)
    is_told = array.attrs.keys() & {"endpoint", "centered"}
    return Placed(values, shifts, [] if is_told else bare)


def axis_of(array: "DataArray", name: str, size: float | None = None) -> Axis | None:
    """None without coordinates, or where they only count the rows."""
    if name not in array.coords:
        return None
    nodes, index = array[name].to_numpy().astype(float), np.arange(array.sizes[name])
    if not np.isfinite(nodes).all() or not np.diff(nodes).all():
        raise InputError(f"{array.called} has {name} coordinates that repeat or are NaN. {IGNORE}")
    if len(nodes) < 4:
        return None
    spans = size in (len(nodes), len(nodes) - 1) and array[name].dtype.kind == "f"
    if names.is_count(nodes) and not spans:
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
        fits = abs(gap - axis.spacing) <= axis.slack
    else:
        fits = gap <= REACH * max(steps[0], steps[-1])
    if not fits or extra > min(seams.MAX_GHOSTS, count // 3):
        raise InputError(
            f"{called} have a period of {np.ptp(nodes) + steps[-1]:.6g}, or with an end point of "
            f"{np.ptp(nodes):.6g}, which conflicts with the domain's size, {size:.6g}. Correct "
            f"the size. {IGNORE}"
        )
    is_stated = extra == 1 and says(array, "endpoint", domain.axes[d])
    if extra and not is_stated and not seams.overlaps(lines, extra, 1e-3):
        raise InputError(
            f"{called} end with {extra} that lie a whole period, {size:.6g}, after the first, but "
            "the values there differ. Make the data periodic, drop unfilled ghost cells, or "
            "correct the domain's size."
        )
    if axis.spacing:
        return lines[:count], nodes[0]
    closed, ends = np.concatenate([lines[:count], lines[:1]]), (nodes[0], nodes[0] + size)
    even = _evened(closed, np.r_[nodes[:count], ends[1]], ends, finest, called, "periodic")
    return even[:-1], nodes[0]


def _between_walls(axis: Axis, domain: Domain, d: int, called: str) -> Array:
    """Which rows are. Those beyond are ghost cells, which may hold anything."""
    nodes, low, high = axis.nodes, domain.origin[d], domain.origin[d] + domain.size[d]
    near, far = nodes < low - axis.slack, nodes > high + axis.slack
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
        if np.allclose(places, axis.nodes, 0, axis.slack):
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
    ending = [d for d in bare if says(array, "endpoint", domain.axes[d])]
    if array.attrs.get("endpoint") is True:
        lines = {d: np.moveaxis(values, d, 0) for d in ending}
        ending = [d for d in ending if seams.may_repeat(lines[d], 1)] or ending * (not domain.walls)
        if name := next((domain.axes[d] for d in ending if seams.needs_last_row(lines[d])), None):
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
    has_end = says(array, "endpoint", name)
    if says(array, "centered", name):
        return boxed.CENTRES
    if has_end:
        return boxed.BOTH_WALLS
    rows = boxed.BOTH_WALLS if has_end is None and len(lines) % 2 else boxed.NEAR_WALL
    if has_end is False and says(array, "centered", name) is False:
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


def says(array: "DataArray", key: str, axis: str) -> bool | None:
    """Of a key that is true, false, or names axes. None if it is not given."""
    value = array.attrs.get(key)
    return axis in value if isinstance(value, str) else value


def coordinates_of(array: "DataArray", domain: Domain, d: int) -> str:
    return f"the {domain.axes[d]} coordinates of {array.called}"
