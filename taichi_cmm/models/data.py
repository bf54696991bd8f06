"""A user's scalar field, whether formula, callable, number or array, behind one checked type."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.ndimage

from ..errors import InputError
from ..formula import Formula, number
from ..grid import Array, Grid, Pair
from .samples import as_real, checked_array, is_smooth, resample

Data: TypeAlias = str | float | Array | Callable[..., Any]

COARSEST, FINEST = 256, 2048  # cells of the grid on which initial data is kept


class Scalar:
    """A function of x and y, and of t where that is allowed."""

    def __init__(self, data: Data, setting: str, size: Pair, unsteady: bool = False) -> None:
        self.setting, self.size = setting, size
        self.array: Array | None = None
        self.formula: Formula | None = None
        self._last: tuple[object, Array] | None = None
        if isinstance(data, np.ndarray | list | tuple):
            self.array = checked_array(data, setting)
            self.unsteady = False
        elif callable(data):
            self._function = data
            self.unsteady = unsteady and _takes(data, 3)
            if not self.unsteady and not _takes(data, 2):
                expected = "f(x, y) or f(x, y, t)" if unsteady else "f(x, y)"
                raise InputError(f"{setting}: the function must be callable as {expected}.")
        else:
            text = data if isinstance(data, str) else repr(number(data, setting))
            self._function = self.formula = Formula(text, setting, "xyt" if unsteady else "xy")
            self.unsteady = "t" in self.formula.variables

    def __call__(self, x: Array, y: Array, t: float = 0.0) -> Array:
        shape = np.broadcast_shapes(np.shape(x), np.shape(y))
        if self.formula is None:  # users' functions may count on arrays of one shape
            x, y = np.broadcast_arrays(x, y)
        if self.array is not None:
            cells = np.array(self.array.shape) / self.size
            return scipy.ndimage.map_coordinates(
                self._spline, [x * cells[0], y * cells[1]], None, 5, "grid-wrap", prefilter=False
            )
        values = np.asarray(self._function(x, y, t) if self.unsteady else self._function(x, y))
        if values.shape not in ((), shape) and self.formula is None:
            raise InputError(
                f"{self.setting}: the function returned shape {values.shape} for points of "
                f"shape {shape}. Return one value for each point."
            )
        values = np.broadcast_to(as_real(values, self.setting), shape)
        if not np.isfinite(values).all():
            at = [np.broadcast_to(c, shape)[~np.isfinite(values)][0] for c in (x, y)]
            when = f", t = {t:g}" if self.unsteady else ""
            raise InputError(
                f"{self.setting} is NaN or infinite at x = {at[0]:g}, y = {at[1]:g}{when}. "
                "It must be finite everywhere."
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
            grid = Grid.covering(self.size, cells)
            values = np.array(self(*grid.mesh()))
            if cells >= FINEST or (is_smooth(values, self.size) and self._agrees(values)):
                return values
            cells *= 2

    def smooth_values(self) -> Array:
        """`values`, with a coarse array refined by its Fourier series."""
        values = self.values
        while max(values.shape) <= FINEST // 2 and not is_smooth(values, self.size):
            values = resample(values, (2 * len(values), 2 * values.shape[1]))
        return values

    def storable(self) -> Any:
        """What stands for this field in a run folder: a formula, an array, or the function."""
        if self.formula is not None:
            return self.formula.text
        return self._function if self.unsteady else self.values

    def check_periodic(self) -> None:
        """Compare both sides of each edge, so that a kink is found as well as a jump."""
        if self.array is not None:
            return
        along = np.linspace(0, 1, 61)[:, None]
        for t in probe_times(self):
            spread = np.ptp(self(along * self.size[0], along.T * self.size[1], t))
            for axis, name in enumerate("xy"):
                points = [along * self.size[0], along * self.size[1]]
                points[axis] = np.array([[-0.003, 0.0, 0.003]]) * self.size[axis]
                low = self(points[0], points[1], t)
                points[axis] = points[axis] + self.size[axis]
                high = self(points[0], points[1], t)
                mismatch = np.abs(high - low).max()
                if mismatch > 2e-3 * spread + 1e-12 * np.abs(low).max():
                    raise InputError(
                        f"{self.setting} is not periodic in {name}: near {name} = 0 and {name} = "
                        f"{self.size[axis]:g} its values differ by {mismatch:.3g}. Make it "
                        "periodic, or set the domain's size to its period."
                    )

    def _agrees(self, values: Array) -> bool:
        """Whether the samples also give the function between them: a high mode can alias."""
        x, y = np.random.default_rng(0).random((2, 64)) * np.array(self.size)[:, None]
        between = Scalar(values, self.setting, self.size)(x, y)
        return bool(np.abs(between - self(x, y)).max() <= 1e-5 * np.abs(between).max())

    @cached_property
    def _spline(self) -> Array:
        return scipy.ndimage.spline_filter(self.array, 5, mode="grid-wrap")


def probe_times(*scalars: Scalar) -> tuple[float, ...]:
    """The times at which given functions are checked before a run."""
    return (0.0, 0.013, 0.37) if any(scalar.unsteady for scalar in scalars) else (0.0,)


def components(data: Any, setting: str) -> tuple[Data, Data]:
    """The two components of a pair, of a [2, x, y] or [x, y, 2] array, or of one function."""
    if callable(data):
        if _takes(data, 3) and not _takes(data, 2):
            return (lambda x, y, t: data(x, y, t)[0]), (lambda x, y, t: data(x, y, t)[1])
        return (lambda x, y: data(x, y)[0]), (lambda x, y: data(x, y)[1])
    if isinstance(data, np.ndarray) and data.ndim == 3 and data.shape[2] == 2:
        data = np.moveaxis(data, 2, 0)
    if not isinstance(data, list | tuple | np.ndarray) or len(data) != 2:
        found = f"shape {data.shape}" if isinstance(data, np.ndarray) else repr(data)
        raise InputError(f"{setting} is a vector: give its two components, [x, y], not {found}.")
    return data[0], data[1]


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # no signature, as for some compiled functions
        return count == 2
    return True
