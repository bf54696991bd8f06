"""A user's scalar field, whether formula, callable, number or array, behind one checked type."""

import contextlib
import contextvars
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, warn
from ..grid import Array, Axes, Domain, Grid, Parity, Shape, shape_text
from ..spectral.fourier import Fourier
from . import boxed, names, samples, seams
from .coordinates import on_domain
from .formula import Formula
from .functions import Component, Function, Ready
from .values import NUMBERS, is_labelled, is_sequence, number

Data: TypeAlias = str | float | Array | Callable[..., Any]

# By dimension: the cells of the grid on which initial data is kept, along the longest side
COARSEST, FINEST = {2: 256, 3: 64}, {2: 2048, 3: 192}
EDGE = 0.003  # of a side: the stretch at each end over which a function must join
PROBED = 46  # cells a side on which a function is checked at the walls
# Between its nodes, a grid misses about four times what its last tenth of modes shows of an edge.
UNSEEN, BESIDE_EDGES = 0.02, 10  # of a function's size, and times that: more is a hidden wave
is_stored = contextvars.ContextVar("is_stored", default=False)  # then it opens, whatever it holds


class Scalar:
    """A function of the coordinates, and of t where that is allowed.

    An array is continued by its Fourier series, or by a spline if it may have sharp edges.
    If it `vanishes`, a ramp is taken from it to make it zero on the walls at which its `parity` is
    odd.
    """

    def __init__(
        self,
        data: Any,
        setting: str,
        domain: Domain,
        unsteady: bool = False,
        sharp: bool = False,
        parity: Parity = (),
        vanishes: bool = False,
    ) -> None:
        self.setting, self.domain = setting, domain
        self.parity = tuple(parity) or (1,) * domain.dimension
        self.odd_axes = [axis for axis in domain.walls if self.parity[axis] < 0]
        self._ramped = self.odd_axes if vanishes else []
        self.array: Array | None = None
        self.formula: Formula | None = None
        self.settings: Mapping[str, Any] = {}  # of the run that its file is from
        self.source, self.unsteady, self.needs_grid = setting, False, True
        self.guessed_axes: list[int] = []  # along which an array does not say where its rows lie
        self.is_along_x = False
        self.checks: list[Callable[[float], None]] = []  # that it must pass at any time
        self._last: tuple[object, Array] | None = None
        self._seam = [0.0] * domain.dimension  # in cells of an array as it was given
        self._function: Callable[..., Any]
        if is_labelled(data) or is_sequence(data):
            array = labelled(data, setting, domain.axes)
            self.settings, self.source = array.attrs, array.called
            if (walled := self.settings.get("walls", domain.walled)) != domain.walled:
                warn(f'{self.source} is from a run with walls = "{walled}", and this is not.')
            field = self.parity, self._ramped, sharp, _finest(domain).tolist()
            given, self._seam, self.guessed_axes = on_domain(array, domain, setting, *field)
            self._boxed = samples.shifted(given, self._seam, sharp)
            self.given, self.array = (
                boxed.vanishing(v, self._ramped) for v in (given, self._boxed)
            )
        elif callable(data):
            if not isinstance(data, Ready):
                data = Function(data, setting, domain.axes, unsteady)
            self._function, self.unsteady = data, data.unsteady
            self.needs_grid = not isinstance(data, Ready) or data.needs_grid
        else:
            text = data if isinstance(data, str) else repr(number(data, setting))
            self._function = self.formula = Formula(text, setting, [*domain.axes, *"t" * unsteady])
            self.unsteady = "t" in self.formula.variables

    def __call__(self, *place: Any) -> Array:
        """At the coordinates, and then the time, which by default is 0."""
        points, t = place[: self.domain.dimension], (*place, 0.0)[self.domain.dimension]
        if self.array is not None:
            return samples.spline_at(self.spline, self.domain, *points)
        return self._vanishing(self.domain.clip(*points), t, self._ramped)

    def boxed(self, t: float, shape: Shape = ()) -> Array:
        """As it was given, with nodes on both walls: of its array, or of so many cells."""
        if self.array is not None:
            return self._boxed
        domain = self.domain
        parts = zip(domain.origin, domain.size, shape or (PROBED,) * domain.dimension, strict=True)
        lines = [
            np.linspace(start, start + side, cells + (axis in domain.walls), axis in domain.walls)
            for axis, (start, side, cells) in enumerate(parts)
        ]
        return self.as_given(np.ix_(*lines), t)

    def _vanishing(self, points: tuple[Any, ...], t: float, axes: list[int]) -> Array:
        if not axes:
            return self.as_given(points, t)
        axis, *others = axes
        start, side = self.domain.origin[axis], self.domain.size[axis]
        here, near, far = (
            self._vanishing((*points[:axis], at, *points[axis + 1 :]), t, others)
            for at in (points[axis], np.array([start]), np.array([start + side]))
        )
        return boxed.less_ramp(here, near, far, (points[axis] - start) / side)

    def as_given(self, points: Sequence[Any], t: float) -> Array:
        """Inside the box. A function still has its ramp."""
        if self.array is not None:
            return self(*points, t)
        shape = np.broadcast_shapes(*map(np.shape, points))
        values = np.ma.filled(self._function(*points, t), np.nan)
        if values.shape not in ((), shape) and self.formula is None:
            raise InputError(
                f"{self.setting}: the function returned shape {values.shape} for points of "
                f"shape {shape}. Return one value for each point."
            )
        values = np.broadcast_to(samples.as_real(values, self.setting), shape)
        if not np.isfinite(values).all():
            at = [np.broadcast_to(c, shape)[~np.isfinite(values)][0] for c in points]
            where = ", ".join(f"{n} = {c:g}" for n, c in zip(self.domain.axes, at, strict=True))
            when = f", t = {t:g}" if self.unsteady else ""
            raise InputError(
                f"{self.setting} is NaN or infinite at {where}{when}. It must be finite everywhere."
            )
        return values

    def on_rows(self, fourier: Fourier, t: float) -> Array:
        """Values on this rank's rows of a grid; those of a steady function are computed once."""
        grid, rows = fourier.grid, fourier.rows
        key = (grid, rows, t if self.unsteady else 0.0)
        if self._last is None or self._last[0] != key:
            self._last = key, self(*grid.mesh(rows), t)
        return self._last[1]

    @cached_property
    def values(self) -> Array:
        """The values at t = 0."""
        return self.resolved(0.0)

    def resolved(self, t: float) -> Array:
        """On a grid fine enough for a spline, if one up to the finest is."""
        if self.array is not None:
            return self.array
        cells, finest = np.array(first_grid(self.domain).cells), _finest(self.domain)
        while True:
            values = np.array(self(*self.domain.nodes(tuple(cells.tolist())).mesh(), t))
            if (cells == finest).all() or not self.needs_grid:
                return values
            rough = samples.rough_axes(values, self.domain, self.parity)
            if not rough.any():
                rough |= not self._agrees(values, t)
            if not (rough & (cells < finest)).any():
                return values
            cells = np.minimum(cells * (1 + rough), finest)

    def smooth_values(self, least: int = 1) -> Array:
        """`values`, with a coarse array refined by its series, at least so many times."""
        values = self._refined(self.values, least)
        while self.array is not None:
            has_room = 2 * np.array(self.domain.grid_of(values).cells) <= FINEST[values.ndim]
            if not has_room.any():
                break
            rough = has_room & samples.rough_axes(values, self.domain, self.parity)
            if not rough.any():
                break
            values = self._refined(values, 1 + rough)
        return values

    def resampled(self, values: Array, shape: Shape) -> Array:
        return samples.resample(values, shape, self.domain.walls, self.parity)

    def _refined(self, values: Array, factors: Any) -> Array:
        grid = self.domain.grid_of(values)
        return self.resampled(
            values, grid.with_cells(np.multiply(grid.cells, factors).tolist()).shape
        )

    def storable(self) -> Any:
        """What stands for this field in a run folder: a formula, an array, or the function."""
        if self.formula is not None:
            return self.formula.text
        if not self.unsteady and self.is_along_x:
            return self.values.reshape(len(self.values), -1)[:, 0]
        if not self.unsteady and self.domain.walls:
            return np.array(self.boxed(0.0, self.domain.grid_of(self.values).cells))
        if not self.unsteady:
            return self.values
        return getattr(self._function, "function", self._function)

    def check_repeatable(self, t: float) -> None:
        places = self.domain.scattered(16)
        if not np.array_equal(self(*places, t), self(*places, t)):
            raise InputError(
                f"{self.setting} gave different values for one time, t = {t:g}. It is read ahead "
                "and more than once, so draw any random numbers beforehand, and look them up by "
                "the time."
            )

    def require(self, check: Callable[[float], None], *others: "Scalar") -> None:
        """A condition on it, and perhaps on `others`, that is checked for a time."""
        self.checks.append(check)
        for t in probe_times(self, *others):
            check(t)

    def check_periodic(self, t: float = 0.0) -> None:
        """Its two ends must join: within the box, or as the function goes on past them."""
        if self.array is not None:
            return
        if self.unsteady:  # steady data may hold random noise
            self.check_repeatable(t)
        size, origin = self.domain.size, self.domain.origin
        nodes = [start + np.linspace(0, side, 61) for start, side in zip(origin, size, strict=True)]
        # A mode may vanish at every node, but not between them too
        values = np.append(self(*np.ix_(*nodes), t), self(*self.domain.scattered(256), t))
        limit = 2e-3 * np.ptp(values) + 1e-12 * np.abs(values).max()
        for axis, name in enumerate(self.domain.axes):
            if axis in self.domain.walls:
                continue

            def at(*shares: float, axis: int = axis) -> Array:
                line = origin[axis] + np.array(shares) * size[axis]
                points = np.ix_(*nodes[:axis], line, *nodes[axis + 1 :])
                return np.moveaxis(self(*points, t), axis, 0)

            near, nearly, almost, far = at(0, 1e-6, 1 - 1e-6, 1)
            jump, kink = np.abs(far - near).max(), np.abs(far - almost - nearly + near).max() / 1e-6
            if jump + EDGE * kink <= limit:
                continue
            with contextlib.suppress(InputError):  # it need not be finite outside the box
                if np.abs(at(-EDGE, 0, EDGE) - at(1 - EDGE, 1, 1 + EDGE)).max() <= limit:
                    continue
            what, gap = ("values", jump) if jump > limit / 2 else ("slopes", kink / size[axis])
            raise InputError(
                f"{self.setting} is not periodic in {name}: at {name} = {origin[axis]:g} and "
                f"{name} = {origin[axis] + size[axis]:g} its {what} differ by {gap:.3g}. Make it "
                "periodic, set the domain's size to its period, or, if it is centred on 0, set the "
                "domain's origin."
                + f' Between walls, give walls = "{name}".'
                * self.domain.is_isotropic
            )

    def check_held(self, t: float = 0.0) -> None:
        """A wave that is finer than the finest grid would pass for a long one, or for none."""
        if self.array is not None or is_stored.get():
            return
        values = self.resolved(t) if self.unsteady else self.values
        if self._is_coarse(values):
            return
        points = self.domain.scattered(256)
        true = self(*points, t)
        gap = np.quantile(np.abs(samples.series_at(values, self.domain, *points) - true), 0.9)
        if gap <= UNSEEN * true.std() + 1e-12 * np.abs(true).max():
            return
        fourier = samples.transform(values, self.domain)
        is_last = fourier.ratio(fourier.grid.wavenumbers(0.9)) > 1
        rest = fourier.rest(fourier.forward(values, self.parity), self.parity)
        if gap > BESIDE_EDGES * fourier.norm(is_last * rest):
            raise InputError(
                f"{self.setting} has waves that are too fine for the {shape_text(values.shape)} "
                "nodes on which a function is read. Leave them out, or give an array of its values."
            )

    def check_seams(self, order: int, derived: str) -> None:
        """Warn if the edges put a false sheet in the field that has `order` more derivatives."""
        values = self.values if self.array is None else self.given
        if self.array is None and self._is_coarse(values):
            return  # a coarser grid is taken only for what is smooth all round
        for d, name in enumerate(self.domain.axes):
            if d in self.domain.walls:
                continue
            spacing = self.domain.size[d] / values.shape[d]
            edge = f"{name} = {self.domain.origin[d] + self._seam[d] * spacing:.4g}"
            lines = np.moveaxis(values, d, 0)
            lines = lines[:, :: max(1, lines.shape[1] // 256)]
            seams.warn_of_false_sheet(lines, spacing, order, self.setting, derived, edge)

    def _is_coarse(self, values: Array) -> bool:
        return bool((self.domain.grid_of(values).cells < _finest(self.domain)).all())

    def _agrees(self, values: Array, t: float) -> bool:
        """Whether the samples also give the function between them: a high mode can alias."""
        points = self.domain.scattered(64)
        between = samples.series_at(values, self.domain, *points)
        return bool(np.abs(between - self(*points, t)).max() <= 1e-8 * np.abs(between).max())

    @cached_property
    def spline(self) -> Array:
        assert self.array is not None
        return samples.spline(self.array, self.domain.walls, self.parity)


def first_grid(domain: Domain) -> Grid:
    shape = domain.grid_with(COARSEST[domain.dimension], samples.FEWEST[domain.dimension]).shape
    return domain.nodes(shape)


def _finest(domain: Domain) -> Array:
    """A long box has few nodes across it, so it can afford more along it."""
    is_long = domain.is_isotropic and sorted(domain.size)[-2] <= max(domain.size) / 8
    cells = FINEST[domain.dimension] * (4 if is_long else 1)
    return np.array(domain.grid_with(cells, COARSEST[domain.dimension]).shape)


def probe_times(*scalars: Scalar) -> list[float]:
    """The times at which given functions are checked before a run, whose end is not yet known."""
    times = [0.0]
    for t in (0.013, 0.37) if any(scalar.unsteady for scalar in scalars) else ():
        with contextlib.suppress(Exception):  # a function need not be defined after the run's end
            for scalar in scalars:
                scalar(*scalar.domain.scattered(256), t)
            times.append(t)
    return times


def labelled(data: Any, setting: str, axes: Axes) -> Any:
    """An array as a `DataArray` whose dimensions are the axes."""
    from . import arrays  # xarray is slow to import

    return arrays.labelled(data, setting, axes)


def components(data: Any, setting: str, axes: Axes, unsteady: bool) -> list[Any]:
    """Of a list, of an array that has them along its first or last axis, or of one function."""
    count = len(axes)
    if callable(data):
        function = Function(data, setting, axes, unsteady)
        return [Component(function, index, setting) for index in range(count)]
    if is_labelled(data):
        data = labelled(data, setting, axes)
        data = list(data) if "component" in data.dims else data.to_numpy()
    if isinstance(data, np.ndarray) and data.ndim == count + 1 and data.shape[-1] == count:
        data = np.moveaxis(data, -1, 0)
    is_listed = isinstance(data, list | tuple | np.ndarray)
    if not is_listed or len(data) != count:
        found = f"shape {data.shape}" if isinstance(data, np.ndarray) else repr(data)[:200]
        raise InputError(
            f"{setting} is a vector: give its {NUMBERS[count]} components, "
            f"[{', '.join(names.roles(axes))}], not {found}."
            f"{samples.VOLUME_HINT * (is_listed and len(data) == 3)}"
        )
    return list(data)
