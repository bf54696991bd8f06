"""Checks and refinement of data given at the nodes of a grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..grid import Array, Axes, Domain, Parity, Shape, point
from ..maps.basis import QUINTIC
from ..maps.flows import lagrange_weights
from ..maps.table import grid_of_coefficients
from ..spectral import series
from ..spectral.fourier import Fourier
from ..spectral.parity import TANGENT, of_kind
from ..spectral.transforms import fourier_on
from .names import roles

NEGLIGIBLE_TAIL = 3.1623e-6  # of the amplitude, beyond a quarter of the highest wavenumber
FEWEST = {2: 32, 3: 16}  # by dimension: nodes along an axis whose spectrum shows such a tail
NEAREST = 12  # nodes through which a polynomial holds smooth data as well as its series does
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


def resample(values: Array, shape: Shape, walls: Sequence[int] = (), parity: Parity = ()) -> Array:
    """The series through a scalar's values, on a grid that is no coarser."""
    for axis, nodes in enumerate(shape):
        if nodes == values.shape[axis]:
            continue
        if axis in walls:
            values = _between_walls(
                values, axis, series.Kind.of(of_kind(parity, TANGENT)[axis]), nodes
            )
            continue
        spectrum = np.fft.rfft(np.moveaxis(values, axis, -1), norm="forward")
        if values.shape[axis] % 2 == 0:
            spectrum[..., -1] /= 2  # the Nyquist mode gains a mirror image
        values = np.moveaxis(np.fft.irfft(spectrum, nodes, norm="forward"), -1, axis)
    return values


def _between_walls(values: Array, axis: int, kind: series.Kind, nodes: int) -> Array:
    """The values on the walls stay as they are."""
    count = values.shape[axis]
    near, far = (values.take(side, axis) * kind.is_odd for side in (0, -1))
    modes = series.forward(values - np.linspace(near, far, count, axis=axis), axis, kind, count - 2)
    return series.inverse(modes, axis, kind, nodes - 1) + np.linspace(near, far, nodes, axis=axis)


def mean(values: Array, domain: Domain, parity: Parity) -> float:
    """A sine series has none."""
    if any(parity[axis] < 0 for axis in domain.walls):
        return 0.0
    return transform(values, domain).mean(values) if domain.walls else float(values.mean())


def without_mean(values: Array, mean: float, setting: str, scale: float = 0.0) -> Array:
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


def spline(values: Array, walls: Sequence[int] = (), parity: Parity = ()) -> Array:
    """Its coefficients, as a table would have them."""
    import scipy.ndimage

    for axis in walls:
        lines = np.moveaxis(values, axis, 0)
        bridge = QUINTIC.bridge(len(lines), 1 if parity[axis] > 0 else -1)
        near, far = (
            np.tensordot(bridge, end[: bridge.shape[1]], 1) for end in (lines, lines[::-1])
        )
        values = np.moveaxis(np.concatenate([lines, near + far[::-1]]), 0, axis)
    return np.asarray(scipy.ndimage.spline_filter(values, 5, mode="grid-wrap"))


def spline_at(coefficients: Array, domain: Domain, *points: Array) -> Array:
    import scipy.ndimage

    grid = grid_of_coefficients(domain.grid_of(coefficients), QUINTIC, coefficients.shape)
    places = zip(np.broadcast_arrays(*domain.clip(*points)), grid.origin, grid.spacing, strict=True)
    cells = [(at - origin) / spacing for at, origin, spacing in places]
    return np.asarray(
        scipy.ndimage.map_coordinates(coefficients, cells, None, 5, "grid-wrap", prefilter=False)
    )


def series_at(values: Array, domain: Domain, *points: Array) -> Array:
    """The Fourier series at a few points, or across walls a local polynomial."""
    sums = values
    for axis, (at, start, side) in enumerate(zip(points, domain.origin, domain.size, strict=True)):
        nodes, shares = values.shape[axis], (at - start) / side
        if axis in domain.walls:
            weights = _local_weights(nodes, shares)
        else:
            waves = np.exp(-2j * np.pi * np.outer(shares, np.arange((nodes + 1) // 2)))
            weights = np.fft.irfft(waves, nodes)
        sums = (
            np.einsum("pk,pk...->p...", weights, sums) if axis else np.tensordot(weights, sums, 1)
        )
    return sums


def _local_weights(nodes: int, shares: Array) -> Array:
    """[point, node] of the polynomial through the nearest nodes."""
    count, places = min(nodes, NEAREST), shares * (nodes - 1)
    weights = np.zeros((len(shares), nodes))
    for row, place in zip(weights, places.tolist(), strict=True):
        first = min(max(round(place - count / 2), 0), nodes - count)
        row[first : first + count] = lagrange_weights(range(first, first + count), place)
    return weights


def transform(values: Array, domain: Domain) -> Fourier:
    return fourier_on(domain.grid_of(values))


def rough_axes(values: Array, domain: Domain, parity: Parity) -> Array:
    """For each axis, whether a spline would need more nodes along it."""
    fourier = transform(values, domain)
    spectrum, edges = fourier.forward(values, parity), fourier.grid.wavenumbers(1 / 4)
    alone = np.where(np.eye(values.ndim), edges, math.inf)
    tails = np.array([fourier.outer_share(spectrum, point(edge), parity) for edge in alone])
    return (tails >= NEGLIGIBLE_TAIL) | np.less(values.shape, FEWEST[values.ndim])
