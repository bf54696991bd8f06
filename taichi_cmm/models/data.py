"""A user's scalar field, whether formula, callable, number or array, behind one checked type."""

import inspect
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.ndimage

from ..errors import InputError, InputWarning
from ..formula import Formula, number, whole
from ..grid import Array, Grid, Pair
from ..spectral import Fourier

Data: TypeAlias = str | float | Array | Callable[..., Any]

COARSEST, FINEST = 256, 2048  # cells of the grid on which initial data is kept
NEGLIGIBLE_TAIL = 1e-11  # of the variance, beyond a quarter of the highest wavenumber


class Trusted(np.ndarray):
    """Marks an array that is known not to repeat its end point, however it looks."""


class Scalar:
    """A function of x and y, and of t where that is allowed."""

    def __init__(self, data: Data, setting: str, size: Pair, unsteady: bool = False) -> None:
        self.setting, self.size = setting, size
        self.array: Array | None = None
        self.formula: Formula | None = None
        self._last: tuple[object, Array] | None = None
        if isinstance(data, np.ndarray | list | tuple):
            self.array = _checked_array(data, setting)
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
        values = np.broadcast_to(_real(values, self.setting), shape)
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
            if cells >= FINEST or (_is_smooth(values, self.size) and self._agrees(values)):
                return values
            cells *= 2

    def smooth_values(self) -> Array:
        """`values`, with a coarse array refined by its Fourier series."""
        values = self.values
        while max(values.shape) <= FINEST // 2 and not _is_smooth(values, self.size):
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


def resample(values: Array, shape: tuple[int, int]) -> Array:
    """The Fourier series of periodic values, on a grid that is no coarser."""
    for axis, cells in enumerate(shape):
        if cells != values.shape[axis]:
            spectrum = np.fft.rfft(np.moveaxis(values, axis, -1), norm="forward")
            if values.shape[axis] % 2 == 0:
                spectrum[:, -1] /= 2  # the Nyquist mode gains a mirror image
            values = np.moveaxis(np.fft.irfft(spectrum, cells, norm="forward"), -1, axis)
    return values


def without_mean(values: Array, setting: str) -> Array:
    mean = values.mean()
    if abs(mean) > 1e-6 * np.abs(values).max():
        warnings.warn(
            f"{setting} has a mean of {mean:.6g}, which a periodic domain cannot hold; "
            "it is removed.",
            InputWarning,
            stacklevel=2,
        )
    return values - mean


def _is_smooth(values: Array, size: Pair) -> bool:
    grid = Grid((len(values), values.shape[1]), size)
    return (
        min(values.shape) >= 32 and Fourier(grid).tail(values, grid.nyquist / 4) < NEGLIGIBLE_TAIL
    )


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # no signature, as for some compiled functions
        return count == 2
    return True


def _real(values: Array, setting: str) -> Array:
    if values.dtype.kind == "c":
        raise InputError(f"{setting} is complex, and fields are real. Take its real part.")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{setting} holds {values.dtype} values, not numbers.")
    return np.asarray(values, dtype=np.float64, order="C")


def _checked_array(data: Any, setting: str) -> Array:
    try:
        values = np.squeeze(np.array(data))
    except ValueError:
        raise InputError(f"{setting} has rows of different lengths.") from None
    if values.ndim != 2 or min(values.shape) < 4:
        raise InputError(
            f"{setting} has shape {np.shape(data)}; expected an array [x, y] of at least 4 by 4."
        )
    values = _real(values, setting)
    bad = np.argwhere(~np.isfinite(values) | np.ma.getmaskarray(data).reshape(values.shape))
    if len(bad):
        raise InputError(
            f"{setting} has {len(bad)} NaN, infinite or missing value(s), the first at "
            f"{bad[0].tolist()}. Fill them in."
        )
    return values


def check_end_points(values: Array, setting: str) -> None:
    """Refuse an array whose last row or column is its first again, as `linspace` makes it."""

    def roughness(lines: Array) -> float:
        across_the_seam = np.concatenate([lines[-4:], lines[:4]])
        return float(np.abs(np.diff(across_the_seam, 4, axis=0)).max())

    for lines, name in ((values, "x"), (values.T, "y")):
        tolerance = 1e-6 * np.ptp(values)
        if np.abs(lines[0] - lines[-1]).max() > tolerance or np.ptp(lines, 0).max() <= tolerance:
            continue
        # Symmetric data at cell centres has equal ends too, but is smoother with both of them.
        smoother_without = roughness(lines[:-1]) < 0.7 * roughness(lines) - tolerance / 1e3
        if smoother_without or len(lines) % 16 == 1:
            raise InputError(
                f"{setting} repeats its periodic end point in {name}: the last of its "
                f"{len(lines)} values equals the first. Drop it (linspace(..., endpoint=False)), "
                "or in a case file write {file = ..., endpoint = true}."
            )


def random_field(seed: int, modes: int = 4) -> Array:
    """A stream function or potential with random phases in the modes 1 ≤ |k| ≤ `modes`.

    Each mode has the same energy, and on a 2π square the total is 1.
    """
    modes = whole(modes, "modes")
    kx, ky = np.meshgrid(*[np.fft.fftfreq(8 * modes, 1 / (8 * modes))] * 2, indexing="ij")
    k = np.hypot(kx, ky)
    chosen = (k <= modes) & ((ky > 0) | ((ky == 0) & (kx > 0)))
    phases = np.random.default_rng(whole(seed, "seed", 0)).uniform(0, 2 * np.pi, chosen.sum())
    spectrum = np.zeros(k.shape, complex)
    spectrum[chosen] = 2 * np.exp(1j * phases) / k[chosen] / np.sqrt(chosen.sum())
    return np.fft.ifft2(spectrum, norm="forward").real
