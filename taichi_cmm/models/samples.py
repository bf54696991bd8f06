"""Checks and refinement of periodic data given at the nodes of a grid."""

import warnings
from typing import Any

import numpy as np

from ..errors import InputError, InputWarning
from ..grid import Array, Grid, Pair
from ..spectral import Fourier

NEGLIGIBLE_TAIL = 1e-11  # of the variance, beyond a quarter of the highest wavenumber


class Trusted(np.ndarray):
    """Marks an array that is known not to repeat its end point, however it looks."""


def checked_array(data: Any, setting: str) -> Array:
    try:
        values = np.squeeze(np.array(data))
    except ValueError:
        raise InputError(f"{setting} has rows of different lengths.") from None
    if values.ndim != 2 or min(values.shape) < 4:
        raise InputError(
            f"{setting} has shape {np.shape(data)}; expected an array [x, y] of at least 4 by 4."
        )
    values = as_real(values, setting)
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


def as_real(values: Array, setting: str) -> Array:
    if values.dtype.kind == "c":
        raise InputError(f"{setting} is complex, and fields are real. Take its real part.")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{setting} holds {values.dtype} values, not numbers.")
    return np.asarray(values, dtype=np.float64, order="C")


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


def is_smooth(values: Array, size: Pair) -> bool:
    grid = Grid((len(values), values.shape[1]), size)
    return (
        min(values.shape) >= 32 and Fourier(grid).tail(values, grid.nyquist / 4) < NEGLIGIBLE_TAIL
    )
