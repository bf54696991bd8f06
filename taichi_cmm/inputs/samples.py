"""Checks and refinement of periodic data given at the nodes of a grid."""

import math
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..grid import Array, Axes, Domain, Shape, point
from ..spectral.fourier import Fourier
from .names import roles

NEGLIGIBLE_TAIL = 3.1623e-6  # of the amplitude, beyond a quarter of the highest wavenumber
FEWEST = {2: 32, 3: 16}  # by dimension: nodes along an axis whose spectrum shows such a tail
VOLUME_HINT = " For three dimensions, give the domain a size of three entries."


def checked_array(data: Any, setting: str, axes: Axes) -> Array:
    try:
        values = np.squeeze(np.array(data))
    except ValueError:
        raise InputError(f"{setting} has rows of different lengths.") from None
    if values.ndim != len(axes) or min(values.shape) < 4:
        raise wrong_shape(np.shape(data), setting, axes)
    values = as_real(values, setting)
    bad = np.argwhere(~np.isfinite(values) | np.ma.getmaskarray(data).reshape(values.shape))
    if len(bad):
        raise InputError(
            f"{setting} has {len(bad)} NaN, infinite or missing value(s), the first at "
            f"{bad[0].tolist()}. Fill them in, or choose a record that was written whole."
        )
    return values


def wrong_shape(shape: Shape, setting: str, axes: Axes) -> InputError:
    is_volume = len(shape) >= 3 > len(axes) and min(shape[-3:]) >= 4
    return InputError(
        f"{setting} has shape {shape}; expected an array [{', '.join(roles(axes))}] of at least "
        f"{' by '.join('4' * len(axes))}.{VOLUME_HINT * is_volume}"
    )


def as_real(values: Array, setting: str) -> Array:
    if values.dtype.kind == "c":
        raise InputError(f"{setting} is complex, and fields are real. Take its real part.")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{setting} holds {values.dtype} values, not numbers.")
    return np.asarray(values, dtype=np.float64, order="C")


def resample(values: Array, shape: Shape) -> Array:
    """The Fourier series of periodic values, on a grid that is no coarser."""
    for axis, cells in enumerate(shape):
        if cells != values.shape[axis]:
            spectrum = np.fft.rfft(np.moveaxis(values, axis, -1), norm="forward")
            if values.shape[axis] % 2 == 0:
                spectrum[..., -1] /= 2  # the Nyquist mode gains a mirror image
            values = np.moveaxis(np.fft.irfft(spectrum, cells, norm="forward"), -1, axis)
    return values


def without_mean(values: Array, setting: str, scale: float = 0.0) -> Array:
    mean = values.mean()
    if abs(mean) > 1e-6 * (scale or np.abs(values).max()):
        warn(
            f"{setting} has a mean of {mean:.6g}, which a periodic domain cannot hold; "
            "it is removed."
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
                        for line in lines.reshape(-1, lines.shape[-1])
                    ]
                ).reshape(*lines.shape[:-1], -1)
            else:
                spectrum = np.fft.rfft(resample(lines, (*lines.shape[:-1], 2 * lines.shape[-1])))
                lines = np.fft.irfft(spectrum * np.exp(-1j * k * (2 * shift % 1)))
            values, shift = np.moveaxis(lines, -1, axis), math.floor(2 * shift)
        values = np.roll(values, round(shift), axis)
    return np.ascontiguousarray(values)


def spline(values: Array) -> Array:
    import scipy.ndimage

    return np.asarray(scipy.ndimage.spline_filter(values, 5, mode="grid-wrap"))


def spline_at(coefficients: Array, domain: Domain, *points: Array) -> Array:
    import scipy.ndimage

    places = zip(
        np.broadcast_arrays(*points), domain.origin, domain.period, coefficients.shape, strict=True
    )
    cells = [(at - origin) * count / side for at, origin, side, count in places]
    return np.asarray(
        scipy.ndimage.map_coordinates(coefficients, cells, None, 5, "grid-wrap", prefilter=False)
    )


def series_at(values: Array, domain: Domain, *points: Array) -> Array:
    """The Fourier series at a few points."""
    fourier = transform(values, domain)
    sums = fourier.forward(values) * np.where(fourier.wavevector[-1], 2, 1)
    for axis, (at, start) in enumerate(zip(points, domain.origin, strict=True)):
        waves = np.exp(1j * np.outer(at - start, fourier.wavevector[axis]))
        sums = np.einsum("pk,pk...->p...", waves, sums) if axis else np.tensordot(waves, sums, 1)
    return np.asarray(sums.real)


def transform(values: Array, domain: Domain) -> Fourier:
    return Fourier(domain.grid_of(values))


def rough_axes(values: Array, domain: Domain) -> Array:
    """For each axis, whether a spline would need more nodes along it."""
    fourier = transform(values, domain)
    spectrum, edges = fourier.forward(values), fourier.grid.wavenumbers(1 / 4)
    alone = np.where(np.eye(values.ndim), edges, math.inf)
    tails = np.array([fourier.tail(spectrum, point(edge)) for edge in alone])
    return (tails >= NEGLIGIBLE_TAIL) | np.less(values.shape, FEWEST[values.ndim])
