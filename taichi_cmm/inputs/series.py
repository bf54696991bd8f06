"""The velocity of a series at any time: splines in space and in time through its records."""

import bisect
import collections
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # it imports its parts on their first use

from ..errors import InputError, warn
from ..grid import TURN, Array, Domain, Grid, point, whole_turns
from ..spectral.fourier import quick_length
from . import boxed, margins
from .clock import Clock
from .coast import Coast
from .extent import domain_of
from .gridded import Rows, Spline, filled, has_nodes, longitudes
from .records import Records

DEGREES = {"cubic": 3, "linear": 1}
WINDOW = 6  # records on each side that a slope in time rests on: a further one would count 1e-4
GAP = 4.5  # times the usual step between records. Across a longer one a spline would swing wildly
MARGIN = 4  # cells of the data beyond each open edge, at least
POLAR = 85.0  # degrees of latitude. Beyond them the meridians close in too fast for any step
CROSSING = 0.02  # of the greatest speed: more than this across a wall is no error of the splines
SEAM = 3  # times the largest step between two rows: a larger one from the last to the first


def find_domain(records: Records, given: Domain, has_size: bool, has_origin: bool) -> Domain:
    """With what the user has left out, from the coordinates."""
    domain, arrays = replace(given, is_spherical=records.is_spherical), records.first
    ranges = [_range(arrays, name, domain) for name in domain.axes]
    size, origin, opened = [*given.size], [*given.origin], {*given.open}
    if domain.is_spherical:
        is_round = longitudes(arrays[0].x.values.astype(float))[1]
        is_whole = is_round and (not has_size or given.size[0] == TURN)
        opened |= {*range(is_whole, 2)} - {*given.walls}
    for axis, found in enumerate(ranges):
        if found and (axis in opened or domain.is_spherical):
            most = POLAR if domain.is_spherical and axis == 1 else np.inf
            low, high = np.clip(found[:2], -most, most)
            origin[axis] = origin[axis] if has_origin else low
            size[axis] = size[axis] if has_size else high - origin[axis]
            if domain.is_spherical and not axis and is_round:
                size[0] = size[0] if has_size or 0 in opened else TURN
            else:
                _require_covered(origin[axis], size[axis], found, domain, axis)
    if not has_size and not domain.is_spherical:
        ended = [domain.axes[axis] for axis in opened]
        plain = [array.fillna(0).drop_vars(ended, errors="ignore") for array in arrays]
        closed = domain_of(plain, replace(given, open=()))[0]
        for axis in {*range(domain.dimension)} - opened:
            size[axis] = closed.size[axis]
            origin[axis] = origin[axis] if has_origin else closed.origin[axis]
    domain = replace(domain, size=point(size), origin=point(origin), open=tuple(sorted(opened)))
    cells = _cells(Rows(arrays[0], domain).nodes, domain)
    beyond = [(quick_length(n + 2 * MARGIN) - n) / (2 * n) for n in cells]
    widths = [share * size[axis] * (axis in opened) for axis, share in enumerate(beyond)]
    return replace(domain, margins=point(widths)) if opened else domain


class Series:
    def __init__(self, records: Records, domain: Domain, interpolation: str) -> None:
        self.records, self._domain, self._degree = records, domain, DEGREES[interpolation]
        self._rows = [Rows(part, domain) for part in records.first]
        self._holes = [~np.isfinite(own.of(part)) for own, part in self._paired(records.first)]
        self._kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._is_warned, self.coast = False, self._find_coast()
        self.cells = _cells(self._rows[0].nodes, domain.padded)  # the data's, in the solver's box
        self._gaps = _gaps(records.clock)
        self._values(0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": collections.OrderedDict()}

    def on_rows(self, grid: Grid, rows: range, time: float) -> Array:
        """[axis, x, ...] in the solver's box, in coordinates for each unit of time."""
        times = self.records.clock.records
        self.records.clock.require(time, "the time")

        def at(number: int, is_slope: bool) -> Array:
            def make() -> Array:
                values = self._slopes(number) if is_slope else self._values(number)
                return self._on_mesh(values, grid.mesh(rows))

            return np.asarray(self._remembered(("mesh", number, is_slope, grid, rows), make, 4))

        first = min(bisect.bisect(times, time), len(times) - 1) - 1
        if first < 0 or time < 1e-100:
            return at(0, False)
        gap = times[first + 1] - times[first]
        s = (time - times[first]) / gap
        if self._degree == 1 or first in self._gaps:
            return (1 - s) * at(first, False) + s * at(first + 1, False)
        weights = {  # Hermite's
            (first, False): (1 + 2 * s) * (1 - s) ** 2,
            (first, True): gap * s * (1 - s) ** 2,
            (first + 1, False): (3 - 2 * s) * s**2,
            (first + 1, True): -gap * s**2 * (1 - s),
        }
        return np.asarray(sum(weight * at(*key) for key, weight in weights.items()))

    def has_kink_at(self, time: float) -> bool:
        clock = self.records.clock
        ends = [clock.records[n + side] for n in self._gaps for side in (0, 1)]
        return clock.is_on_record(time) and (self._degree == 1 or any(np.isclose(time, ends)))

    def _remembered(self, key: tuple[Any, ...], make: Callable[[], Any], most: int) -> Any:
        """So many of each kind."""
        if key not in self._kept:
            alike = [other for other in self._kept if other[0] == key[0]]  # type: ignore[index]
            for other in alike[: max(0, len(alike) + 1 - most)]:
                del self._kept[other]
            self._kept[key] = make()
        self._kept.move_to_end(key)
        return self._kept[key]

    def _paired(self, arrays: Sequence[Any]) -> list[tuple[Rows, Any]]:
        return list(zip(self._rows, arrays, strict=True))

    def _values(self, number: int) -> list[Array]:
        """Of a record's components, without holes."""

        def make() -> list[Array]:
            parts = enumerate(self._paired(self.records.read(number)))
            values = [self._whole(n, array, rows.of(array), number) for n, (rows, array) in parts]
            self._check_ends(values, number)
            return values

        return list(self._remembered(("record", number), make, 2 * WINDOW + 3))

    def _whole(self, component: int, array: Any, values: Array, number: int) -> Array:
        """Water is at rest on land. A stream function there is that of the nearest water."""
        land = self._holes[component]
        gaps, when = ~np.isfinite(values) & ~land, self.records.clock.text
        if 2 * gaps.sum() >= (~land).sum():
            raise InputError(
                f"{array.called} has no values for most of the sea at "
                f"{when(self.records.clock.records[number])}. Leave that record out."
            )
        if (changed := (np.isfinite(values) == land).sum()) and not self._is_warned:
            self._is_warned = True
            warn(
                f"{array.called} lacks {gaps.sum()} value(s) at "
                f"{when(self.records.clock.records[number])} that the first record has, and has "
                f"{changed - gaps.sum()} on its land. The flow is taken to be at rest at all of "
                "those; fill in the gaps if it is not."
            )
        values = np.where(land | gaps, np.nan, values * self.records.factors[component])
        return np.nan_to_num(values) if self.records.key == "velocity" else filled(values)

    def _slopes(self, number: int) -> list[Array]:
        """In time, of the cubic spline through the records round one."""
        times = self.records.clock.records
        first = max([0, number - WINDOW, *(n + 1 for n in self._gaps if n < number)])
        last = min([len(times) - 1, number + WINDOW, *(n for n in self._gaps if n >= number)])
        near = range(first, last + 1)
        spline = scipy.interpolate.CubicSpline(times[near.start : near.stop], np.eye(len(near)))
        slopes = [np.zeros(rows.shape) for rows in self._holes]
        for other, weight in zip(near, spline(times[number], 1), strict=True):
            for slope, values in zip(slopes, self._values(other), strict=True):
                slope += weight * values
        return slopes

    def _on_mesh(self, values: Sequence[Array], mesh: Sequence[Array]) -> Array:
        velocity, domain = self._velocity(values), self._domain
        found = margins.continued(velocity, domain, mesh)
        for axis in domain.walls:  # what little the splines let cross them is taken away
            near, far = (
                margins.continued(velocity, domain, [*mesh[:axis], wall, *mesh[axis + 1 :]])[axis]
                for wall in self._walls(axis)
            )
            shares = (mesh[axis] - domain.origin[axis]) / domain.size[axis]
            found[axis] = boxed.less_ramp(found[axis], near, far, shares)
        return found

    def _walls(self, axis: int) -> list[Array]:
        domain = self._domain
        ends = domain.origin[axis], domain.origin[axis] + domain.size[axis]
        return [np.full((1,) * domain.dimension, end) for end in ends]

    def _velocity(self, values: Sequence[Array]) -> margins.Function:
        splines = [Spline(rows.nodes, own, self._degree) for rows, own in self._paired(values)]

        def velocity(mesh: Sequence[Array]) -> Array:
            lengths = self._domain.metric(*mesh)
            lengths = lengths * np.reshape(self.records.lengths, (-1, *[1] * len(mesh)))

            def slope(component: int, axis: int) -> Array:
                return np.asarray(splines[component].on_mesh(mesh, axis) / lengths[axis])

            if self.records.key == "velocity":
                found = np.array([spline.on_mesh(mesh) for spline in splines])
            else:
                found = np.array([margins.curl(slope, n, len(mesh)) for n in range(len(mesh))])
            found /= lengths
            return self.coast.turned(found, mesh) if self.coast else found

        return velocity

    def _check_ends(self, values: Sequence[Array], number: int) -> None:
        domain, when = self._domain, self.records.clock.text(self.records.clock.records[number])
        for axis, name in enumerate(domain.axes):
            remedy = f'If fluid may cross the ends of {name}, give open = "{name}"'
            if axis in domain.walls:
                ends = np.ravel(self._walls(axis))
                lines = [*domain.grid(tuple(map(len, self._rows[0].nodes))).axes()]
                lines[axis] = np.linspace(ends[0], ends[1], len(lines[axis]))
                found = self._velocity(values)(np.ix_(*lines))
                across = np.abs(found[axis].take([0, -1], axis)).max()
                if across > CROSSING * np.abs(found).max():
                    raise InputError(f"{self.records.key} crosses the walls at {when}. {remedy}.")
            elif axis not in domain.open and not domain.is_spherical:
                for rows, own in self._paired(values):
                    steps = np.abs(np.diff(np.moveaxis(own, axis, 0), 2, 0))
                    bends = steps.reshape(len(steps), -1).max(1)
                    at_seam = rows.is_seam(axis)
                    if bends.max() > SEAM * bends[~at_seam].max() + 1e-9 * np.abs(own).max():
                        raise InputError(
                            f"{self.records.key} is not periodic in {name} at {when}. {remedy}, "
                            f'and if it may not, walls = "{name}".'
                        )

    def _find_coast(self) -> Coast | None:
        """On a staggered grid, a cell is land if none of its faces has a value."""
        if not any(holes.any() for holes in self._holes):
            return None
        count = len(self._rows)
        nodes = [self._rows[(n + 1) % count].nodes[n] for n in range(self._domain.dimension)]
        is_sea = np.zeros([*map(len, nodes)], bool)
        for rows, holes in zip(self._rows, self._holes, strict=True):
            inside = (np.clip(n, own[0], own[-1]) for n, own in zip(nodes, rows.nodes, strict=True))
            is_sea |= Spline(rows.nodes, 1.0 - holes, 1).on_mesh([*inside]) > 0.1
        coast = Coast(nodes, is_sea, self._domain)
        if coast.is_land(*self._domain.scattered(4096)).all():
            first = self.records.first[0].called
            raise InputError(f"{self.records.key}: {first} has no value in {self._domain}.")
        return coast


def _gaps(clock: Clock) -> list[int]:
    """The records after which others seem to be missing."""
    steps = np.diff(clock.records)
    usual = scipy.ndimage.median_filter(steps, 7, mode="mirror") if len(steps) > 2 else steps
    if found := np.flatnonzero(steps > GAP * usual).tolist():
        start, end = (clock.text(clock.records[found[0] + side]) for side in (0, 1))
        warn(f"the series has no record between {start} and {end}. It is linear across such gaps.")
    return list(found)


def _range(arrays: Sequence[Any], name: str, domain: Domain) -> tuple[float, float, float] | None:
    """The ends between which all components have nodes, and their largest step at either."""
    if not all(has_nodes(array, name, domain) for array in arrays):
        return None
    lines = [array[name].values.astype(float) for array in arrays]
    if domain.is_spherical and name == "x":
        lines = [np.sort(longitudes(line)[0]) for line in lines]
    step = max(np.diff(line)[[0, -1]].max() for line in lines)
    return max(line[0] for line in lines), min(line[-1] for line in lines), step


def _require_covered(
    start: float, side: float, found: tuple[float, float, float], domain: Domain, axis: int
) -> None:
    """A spline may be continued for one cell."""
    low, high, step = found
    if domain.is_spherical and not axis:
        start -= whole_turns(start + side / 2 - (low + high) / 2)
    if domain.is_spherical and axis and max(-start, start + side) > POLAR * (1 + 1e-9):
        raise InputError(f"the domain must stay within {POLAR:g} degrees of the equator.")
    if not low - 1.01 * step <= start < start + side <= high + 1.01 * step:
        raise InputError(
            f"the domain goes from {domain.axes[axis]} = {start:g} to {start + side:g}, and the "
            f"flow's data from {low:g} to {high:g}. Correct its size and origin, or leave them out."
        )


def _cells(nodes: Sequence[Array], box: Domain) -> tuple[int, ...]:
    """How many of the data's would fill a box, if all were about as small as its smallest."""
    steps = (np.quantile(np.diff(line), 0.1) for line in nodes)
    return tuple(max(4, round(side / step)) for side, step in zip(box.size, steps, strict=True))
