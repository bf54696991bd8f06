"""A user's scalar field, whether formula, callable, number or array, behind one checked type."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError
from ..grid import Array, Domain, Grid
from . import arrays, samples, seams
from .coordinates import Gridded, one_period
from .formula import Formula
from .functions import Component, Function
from .values import is_sequence, number

Data: TypeAlias = str | float | Array | Callable[..., Any]

COARSEST, FINEST = 256, 2048  # cells of the grid on which initial data is kept


class Scalar:
    """A function of x and y, and of t where that is allowed.

    An array is continued by its Fourier series, or by a spline if it may have sharp edges.
    """

    def __init__(
        self, data: Any, setting: str, domain: Domain, unsteady: bool = False, sharp: bool = False
    ) -> None:
        self.setting, self.domain = setting, domain
        self.array: Array | None = None
        self.formula: Formula | None = None
        self.settings: Mapping[str, Any] = {}  # of the run that its file is from
        self.source, self.unsteady = setting, False
        self._last: tuple[object, Array] | None = None
        self._seam = [0.0, 0.0]  # in cells of an array as it was given
        self._function: Callable[..., Any]
        data = arrays.from_library(data, domain.axes)
        if is_sequence(data):
            data = Gridded(data)
        if isinstance(data, Gridded):
            data = replace(data, values=samples.checked_array(data.values, setting))
            self._given, self._seam = one_period(data, domain, setting)
            self.array = samples.shifted(self._given, self._seam, sharp)
            self.settings, self.source = data.settings, data.source
        elif callable(data):
            if not isinstance(data, Component):
                data = Function(data, setting, domain.axes, unsteady)
            self._function, self.unsteady = data, data.unsteady
        else:
            text = data if isinstance(data, str) else repr(number(data, setting))
            self._function = self.formula = Formula(text, setting, domain.axes + "t" * unsteady)
            self.unsteady = "t" in self.formula.variables

    def __call__(self, x: Array, y: Array, t: float = 0.0) -> Array:
        if self.array is not None:
            return samples.spline_at(self._spline, self.domain, x, y)
        shape = np.broadcast_shapes(np.shape(x), np.shape(y))
        values = np.ma.filled(self._function(x, y, t), np.nan)
        if values.shape not in ((), shape) and self.formula is None:
            raise InputError(
                f"{self.setting}: the function returned shape {values.shape} for points of "
                f"shape {shape}. Return one value for each point."
            )
        values = np.broadcast_to(samples.as_real(values, self.setting), shape)
        if not np.isfinite(values).all():
            at = [np.broadcast_to(c, shape)[~np.isfinite(values)][0] for c in (x, y)]
            where = ", ".join(f"{n} = {c:g}" for n, c in zip(self.domain.axes, at, strict=True))
            when = f", t = {t:g}" if self.unsteady else ""
            raise InputError(
                f"{self.setting} is NaN or infinite at {where}{when}. It must be finite everywhere."
            )
        return values

    def on_grid(self, grid: Grid, rows: range, t: float) -> Array:
        """Values on some rows of a grid; those of a steady function are computed once."""
        key = (grid, rows, t if self.unsteady else 0.0)
        if self._last is None or self._last[0] != key:
            self._last = key, self(*grid.mesh(rows), t)
        return self._last[1]

    @cached_property
    def values(self) -> Array:
        """The values at t = 0, on a grid fine enough for a spline if one up to FINEST² is."""
        if self.array is not None:
            return self.array
        cells = COARSEST
        while True:
            values = np.array(self(*self.domain.grid(cells).mesh()))
            if cells >= FINEST or (samples.is_smooth(values, self.domain) and self._agrees(values)):
                return values
            cells *= 2

    def smooth_values(self) -> Array:
        """`values`, with a coarse array refined by its Fourier series."""
        values = self.values
        while max(values.shape) <= FINEST // 2 and not samples.is_smooth(values, self.domain):
            values = samples.resample(values, (2 * len(values), 2 * values.shape[1]))
        return values

    def storable(self) -> Any:
        """What stands for this field in a run folder: a formula, an array, or the function."""
        if self.formula is not None:
            return self.formula.text
        if not self.unsteady:
            return self.values
        return getattr(self._function, "function", self._function)

    def check_periodic(self) -> None:
        """Compare both sides of each edge, so that a kink is found as well as a jump."""
        if self.array is not None:
            return
        size, origin, along = self.domain.size, self.domain.origin, np.linspace(0, 1, 61)[:, None]
        for t in probe_times(self):
            spread = np.ptp(self(origin[0] + along * size[0], origin[1] + along.T * size[1], t))
            for axis, name in enumerate(self.domain.axes):
                points = [origin[d] + along * size[d] for d in (0, 1)]
                points[axis] = origin[axis] + np.array([[-0.003, 0.0, 0.003]]) * size[axis]
                low = self(points[0], points[1], t)
                points[axis] = points[axis] + size[axis]
                mismatch = np.abs(self(points[0], points[1], t) - low).max()
                if mismatch > 2e-3 * spread + 1e-12 * np.abs(low).max():
                    raise InputError(
                        f"{self.setting} is not periodic in {name}: near {name} = {origin[axis]:g} "
                        f"and {name} = {origin[axis] + size[axis]:g} its values differ by "
                        f"{mismatch:.3g}. Make it periodic, set the domain's size to its period, "
                        "or, if it is centred on 0, set the domain's origin."
                    )

    def check_seams(self, order: int, derived: str) -> None:
        """Warn if the edges put a false sheet in the field that has `order` more derivatives."""
        values = self.values if self.array is None else self._given
        if self.array is None and max(values.shape) < FINEST:
            return  # a coarser grid is taken only for what is smooth all round
        for d, name in enumerate(self.domain.axes):
            spacing = self.domain.size[d] / values.shape[d]
            edge = f"{name} = {self.domain.origin[d] + self._seam[d] * spacing:.4g}"
            lines = np.moveaxis(values, d, 0)[:, :: max(1, values.shape[1 - d] // 256)]
            seams.warn_of_false_sheet(lines, spacing, order, self.setting, derived, edge)

    def _agrees(self, values: Array) -> bool:
        """Whether the samples also give the function between them: a high mode can alias."""
        points = self.domain.scattered(64)
        between = samples.series_at(values, self.domain, *points)
        return bool(np.abs(between - self(*points)).max() <= 1e-5 * np.abs(between).max())

    @cached_property
    def _spline(self) -> Array:
        assert self.array is not None
        return samples.spline(self.array)


def probe_times(*scalars: Scalar) -> tuple[float, ...]:
    """The times at which given functions are checked before a run."""
    return (0.0, 0.013, 0.37) if any(scalar.unsteady for scalar in scalars) else (0.0,)


def components(data: Any, setting: str, axes: str, unsteady: bool) -> tuple[Any, Any]:
    """The two components of a pair, of a [2, x, y] or [x, y, 2] array, or of one function."""
    data = arrays.from_library(data, axes)
    if callable(data):
        function = Function(data, setting, axes, unsteady)
        return Component(function, 0, setting), Component(function, 1, setting)
    if isinstance(data, Gridded) and data.values.ndim == 3 and len(data.values) == 2:
        return arrays.component(data, 0), arrays.component(data, 1)
    data = data.values if isinstance(data, Gridded) else data
    if isinstance(data, np.ndarray) and data.ndim == 3 and data.shape[2] == 2:
        data = np.moveaxis(data, 2, 0)
    if not isinstance(data, list | tuple | np.ndarray) or len(data) != 2:
        found = f"shape {data.shape}" if isinstance(data, np.ndarray) else repr(data)
        raise InputError(f"{setting} is a vector: give its two components, [x, y], not {found}.")
    return data[0], data[1]
