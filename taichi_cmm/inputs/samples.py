"""Checks and refinement of periodic data given at the nodes of a grid."""

import math
import warnings
from typing import Any

import numpy as np

from ..errors import InputError, InputWarning
from ..grid import Array, Domain, Grid
from ..spectral.fourier import Fourier

NEGLIGIBLE_TAIL = 3.1623e-6  # of the amplitude, beyond a quarter of the highest wavenumber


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


def shifted(values: Array, cells: list[float], sharp: bool) -> Array:
    """On the domain's own nodes, for values whose first node is so many cells past its origin."""
    for axis, shift in enumerate(cells):
        if shift != round(shift):  # twice the nodes keep the shortest wave, whatever its phase
            lines = np.moveaxis(values, axis, -1)
            k = 2 * np.pi * np.fft.rfftfreq(2 * lines.shape[-1])
            if sharp:
                import scipy.ndimage  # slow to import

                at = np.arange(2 * lines.shape[-1]) / 2 - shift % 0.5
                lines = np.array(
                    [
                        scipy.ndimage.map_coordinates(line, [at], None, 5, "grid-wrap")
                        for line in lines
                    ]
                )
            else:
                spectrum = np.fft.rfft(resample(lines, (len(lines), 2 * lines.shape[-1])))
                lines = np.fft.irfft(spectrum * np.exp(-1j * k * (2 * shift % 1)))
            values, shift = np.moveaxis(lines, -1, axis), math.floor(2 * shift)
        values = np.roll(values, round(shift), axis)
    return np.ascontiguousarray(values)


def spline(values: Array) -> Array:
    import scipy.ndimage

    return np.asarray(scipy.ndimage.spline_filter(values, 5, mode="grid-wrap"))


def spline_at(coefficients: Array, domain: Domain, x: Array, y: Array) -> Array:
    import scipy.ndimage

    places = zip(
        np.broadcast_arrays(x, y), domain.origin, domain.size, coefficients.shape, strict=True
    )
    cells = [(at - origin) * count / side for at, origin, side, count in places]
    return np.asarray(
        scipy.ndimage.map_coordinates(coefficients, cells, None, 5, "grid-wrap", prefilter=False)
    )


def series_at(values: Array, domain: Domain, x: Array, y: Array) -> Array:
    """The Fourier series at a few points."""
    fourier = transform(values, domain)
    along_x = np.exp(1j * np.outer(x - domain.origin[0], fourier.kx))
    along_y = np.exp(1j * np.outer(y - domain.origin[1], fourier.ky)) * np.where(fourier.ky, 2, 1)
    return np.asarray(
        (np.einsum("pk,kl->pl", along_x, fourier.forward(values)) * along_y).sum(1).real
    )


def transform(values: Array, domain: Domain) -> Fourier:
    return Fourier(domain.grid((len(values), values.shape[1])))


def is_smooth(values: Array, domain: Domain) -> bool:
    fourier = transform(values, domain)
    if not domain.is_isotropic:  # then only lengths in cells compare
        fourier = Fourier(Grid(fourier.grid.shape, fourier.grid.shape))
    tail = fourier.tail(fourier.forward(values), fourier.grid.nyquist / 4)
    return min(values.shape) >= 32 and tail < NEGLIGIBLE_TAIL
