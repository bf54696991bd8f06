"""Real Fourier transforms on the host, pruned to a band and shared among ranks."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from ..device.parallel import Communicator
from ..grid import Array, Grid, Point
from .filters import FILTERS


@cache
def _keep_freed_arrays() -> None:
    """glibc keeps freed blocks up to the size of the largest it has returned to the system.

    Without this, each transform's result comes on fresh pages, whose faults double its time.
    """
    np.empty(31 * 2**20, np.uint8)


class Fourier:
    """The modes of a grid up to `reach` along each axis, without the Nyquist modes.

    A spectrum holds amplitudes, so it means the same on every grid. Each rank has its share of
    the rows of a field, and every size-th column of a spectrum, along its last axis.
    """

    def __init__(
        self,
        grid: Grid,
        reach: float | Point = math.inf,
        dtype: DTypeLike = np.float64,
        ranks: Communicator | None = None,
    ) -> None:
        _keep_freed_arrays()
        self.grid, self.ranks = grid, ranks or Communicator()
        self.rows = self.ranks.share(grid.shape[0])
        units = [2 * math.pi / side for side in grid.size]
        limits = zip(grid.shape, np.broadcast_to(reach, grid.dimension), units, strict=True)
        self._last = [int(min((n - 1) // 2, k / unit + 1e-9)) for n, k, unit in limits]
        modes = [np.r_[0 : last + 1, -last:0] for last in self._last[:-1]]
        modes.append(np.arange(self._last[-1] + 1)[self.ranks.rank :: self.ranks.size])
        self.wavevector = [
            (unit * numbers).astype(dtype)
            for unit, numbers in zip(units, np.ix_(*modes), strict=True)
        ]
        self._multipliers: dict[Hashable, Array] = {}
        self.kx, self.ky, self.kz = (*self.wavevector, np.zeros((), dtype))[:3]

    @cached_property
    def k(self) -> Array:
        return np.asarray(np.sqrt(sum(k**2 for k in self.wavevector)))

    @cached_property
    def inverse_k2(self) -> Array:
        """The symbol of (-Δ)⁻¹, which drops the mean."""
        return np.divide(1, self.k**2, out=np.zeros_like(self.k), where=self.k > 0)

    def remembered(self, key: Hashable, make: Callable[[], Array]) -> Array:
        """A multiplier that is made only once."""
        if key not in self._multipliers:
            self._multipliers[key] = make()
        return self._multipliers[key]

    def forward(self, values: Array) -> Array:
        """Of one field, or of a stack of them, which threads share better."""
        dimension, values = self.grid.dimension, self._spread(values)
        if values.ndim > dimension and self.ranks.size > 1:
            return np.array([self.forward(field) for field in values])
        options = {"norm": "forward", "workers": self._workers(values.size)}
        spectrum = scipy.fft.rfft(values, **options)[..., : self._last[-1] + 1]
        for axis in range(-2, -dimension - 1, -1):
            if axis == -dimension and self.ranks.size > 1:
                spectrum = self._pruned(spectrum, axis + 1)
                spectrum = self.ranks.to_columns(spectrum, self.grid.shape[0])
            self._transform(scipy.fft.fft, spectrum, axis, spectrum.shape[-1], options)
        return self._pruned(spectrum, -dimension)

    def inverse(self, spectrum: Array | Sequence[Array], grid: Grid | None = None) -> Array:
        """The values on this grid, or on another that holds the band. A list gives a stack."""
        if isinstance(spectrum, np.ndarray) and spectrum.ndim <= self.grid.dimension:
            return self._inverse([spectrum], grid or self.grid)[0]
        if self.ranks.size > 1:
            return np.array([self.inverse(one, grid) for one in spectrum])
        return self._inverse(list(spectrum), grid or self.grid)

    def _inverse(self, spectra: Sequence[Array], grid: Grid) -> Array:
        (*across, length), width = grid.shape, self.wavevector[-1].size
        options = {"norm": "forward", "workers": self._workers(len(spectra) * grid.points)}
        # Alone, a rank transforms in place, in an array that already has the zeros of the lines.
        shape = (len(spectra), *across, length // 2 + 1 if self.ranks.size == 1 else width)
        half = np.zeros(shape, np.result_type(*spectra, 1j))
        for padded, spectrum in zip(half, spectra, strict=True):
            _copy_shared_modes(spectrum, padded)
        for axis in range(-grid.dimension, -1):
            self._transform(scipy.fft.ifft, half, axis, width, options)
            if axis == -grid.dimension and self.ranks.size > 1:
                width = self._last[-1] + 1
                half = self.ranks.to_rows(half[0], width)[None]
        return np.asarray(scipy.fft.irfft(half, length, **options))

    def _transform(
        self, by: Callable[..., Array], array: Array, axis: int, width: int, options: Any
    ) -> None:
        """In place along an axis, but for the modes that the band's later axes do not have."""
        for block in self._blocks(array, axis + 1, width):
            result = by(array[block], axis=axis, overwrite_x=True, **options)
            if not np.may_share_memory(result, array):
                array[block] = result

    def _pruned(self, array: Array, axis: int) -> Array:
        """Only the band's modes, from an axis on."""
        width, lengths = array.shape[-1], (2 * last + 1 for last in self._last[axis:-1])
        kept = np.empty((*array.shape[:axis], *lengths, width), array.dtype)
        for block in zip(*(self._blocks(a, axis, width) for a in (kept, array)), strict=True):
            kept[block[0]] = array[block[1]]
        return kept

    def _blocks(self, array: Array, axis: int, width: int) -> Iterator[tuple[Any, ...]]:
        """Where the band's modes lie, from an axis on."""
        ends = map(_ends, array.shape[axis:-1], self._last[axis:-1])
        return itertools.product([...], *ends, [slice(width)])

    def _spread(self, values: Array) -> Array:
        """Values that are made of a mesh's coordinates may be one node thick along some axes."""
        shape = self.grid.shape_of(self.rows)
        if np.shape(values)[-len(shape) :] == shape:
            return values
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), shape))

    def _workers(self, points: int) -> int:
        """Waking a thread takes as long as a small transform."""
        return max(1, min(self.ranks.threads, points // 30_000))

    def curl(self, spectrum: Array) -> Array:
        """In a plane, a scalar stands for a vector across it: its curl is (∂y, -∂x)."""
        ik = self._derivatives
        if spectrum.ndim <= self.grid.dimension:
            return np.asarray(self._perpendicular * spectrum)
        if len(spectrum) == 2:
            return np.asarray(ik[0] * spectrum[1] - ik[1] * spectrum[0])
        result = np.empty(spectrum.shape, np.result_type(spectrum, ik[0]))
        for component, a, b in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            np.multiply(ik[a], spectrum[b], out=result[component])
            result[component] -= ik[b] * spectrum[a]
        return result

    @cached_property
    def _derivatives(self) -> list[Array]:
        return [1j * k for k in self.wavevector]

    @cached_property
    def _perpendicular(self) -> Array:
        return np.array(np.broadcast_arrays(self._derivatives[1], -self._derivatives[0]))

    @cached_property
    def stress_symbols(self) -> tuple[Array, Array]:
        """In a plane, what turns a shear stress and a normal one into the curl of their force."""
        return self.kx**2 - self.ky**2 + 0j, -self.kx * self.ky + 0j

    def perpendicular_gradient(
        self, spectrum: Array, grid: Grid | None = None
    ) -> tuple[Array, ...]:
        """The values of the curl: u from the stream function, B from the potential."""
        return tuple(self.inverse(self.curl(spectrum), grid))

    def integral_along_x(self, column: Array) -> Array:
        """Of a function of x alone, given on this rank's rows, with its mean and the result's 0."""
        whole = np.zeros((self.grid.shape[0], 1))
        whole[self.rows.start : self.rows.stop] = column
        self.ranks.fill_rows(whole)
        spectrum = np.fft.rfft(whole, axis=0)
        spectrum[0] = 0
        spectrum[1:] /= 2j * np.pi / self.grid.size[0] * np.arange(1, len(spectrum))[:, None]
        return np.fft.irfft(spectrum, len(whole), axis=0)[self.rows.start : self.rows.stop]

    def adopt(self, spectrum: Array) -> Array:
        """A spectrum of another band of the same domain, cut or padded to this one."""
        components, kind = spectrum.shape[: -self.grid.dimension], np.result_type(self.k.dtype, 1j)
        if spectrum.shape == (*components, *self.k.shape):
            return spectrum.astype(kind)
        result = np.zeros((*components, *self.k.shape), kind)
        for index in np.ndindex(components):
            _copy_shared_modes(spectrum[index], result[index])
        return result

    def whole(self, spectrum: Array) -> Array:
        """All ranks' columns of a spectrum, on every rank."""
        result = np.zeros((*spectrum.shape[:-1], self._last[-1] + 1), spectrum.dtype)
        result[..., self.ranks.rank :: self.ranks.size] = spectrum
        return np.asarray(self.ranks.sum(result))

    def share(self, whole: Array) -> Array:
        """The inverse of `whole`."""
        return self.adopt(whole[..., self.ranks.rank :: self.ranks.size])

    def ratio(self, wavenumbers: float | Point) -> Array:
        """Each mode's k over that of the ellipsoid with these semi-axes, in its direction."""
        limits = np.broadcast_to(wavenumbers, self.grid.dimension).tolist()
        shares = (k / limit for k, limit in zip(self.wavevector, limits, strict=True))
        return np.asarray(np.sqrt(sum(share**2 for share in shares)))

    def filter(self, shape: str, cutoff: float | Point) -> Array:
        ratio = self.ratio(cutoff)
        return np.where(ratio > FILTERS[shape].reach + 1e-6, 0, FILTERS[shape].gain(ratio)).astype(
            self.k.dtype
        )

    def power(self, spectrum: Array) -> Array:
        """Each mode's part of the mean square, with its mirror image counted."""
        power = np.square(spectrum.real)
        power += np.square(spectrum.imag)
        return np.asarray(power * self._mirrored)

    def product(self, one: Array, other: Array) -> Array:
        """Each mode's part of the mean of a product."""
        return np.asarray(self._mirrored * (one * other.conj()).real)

    def norm(self, spectrum: Array, without: Array | None = None) -> float:
        """The root mean square of the field, `without` some modes that lie in its first line."""
        if without is None:
            return math.sqrt(self.inner(spectrum, spectrum))
        rest, line = spectrum[..., 1:, :], spectrum[..., :1, :] * ~without[..., :1, :]
        return math.sqrt(self.inner(rest, rest) + self.inner(line, line))

    def inner(self, one: Array, other: Array) -> float:
        """The mean of the product of two fields, from their spectra."""
        kind = np.result_type(one, other, 1j)
        a = _parts(np.asarray(one, kind))
        b = a if other is one else _parts(np.asarray(other, kind))
        # Line by line, BLAS wakes no threads, and sums in single precision stay short.
        total = 2 * np.vecdot(a, b).sum(dtype=float)
        if self.ranks.is_root:  # its first column is its own mirror image
            total -= np.vecdot(a[..., :2].mT, b[..., :2].mT).sum(dtype=float)
        return float(self.ranks.sum(total))

    @cached_property
    def _mirrored(self) -> Array:
        return np.where(self.wavevector[-1] > 0, 2, 1).astype(self.kx.dtype)

    def energy(self, vector: Array) -> Array:
        """Each mode's part of half the mean square of a vector field."""
        return self.summed(self.power(self.forward(np.asarray(vector)))) / 2

    def summed(self, per_mode: Array) -> Array:
        """Over the components, if it has any."""
        return np.asarray(per_mode.sum(0)) if per_mode.ndim > self.grid.dimension else per_mode

    def mean(self, values: Array) -> float:
        """The mean over the domain, summed over the components of a vector."""
        return self.total(self._spread(values)) / self.grid.points

    def largest(self, values: Array) -> float:
        """The largest magnitude over all ranks, or NaN if there is one."""
        # A plain minus would give -0.0 for a field that is zero.
        return self.ranks.max(np.maximum(values.max(initial=0), 0 - values.min(initial=0)))

    def strongest(self, field: Array) -> float:
        """The largest length of a vector field, or magnitude of a scalar."""
        if field.ndim == self.grid.dimension:
            return self.largest(field)
        return math.sqrt(self.largest(np.einsum("i...,i...->...", field, field)))

    def total(self, per_mode: Array) -> float:
        return float(self.ranks.sum(per_mode.sum(dtype=np.float64)))

    def shells(self, per_mode: Array) -> tuple[Array, Array]:
        """Wavenumbers, and the sums over shells one fundamental wavenumber thick around them."""
        unit = 2 * math.pi / max(self.grid.size)
        count = int(self.grid.nyquist / unit + 1e-9)
        shell = np.ceil(self.k / unit - 0.5).astype(int)
        sums = np.bincount(shell.ravel(), per_mode.ravel(), count)[:count]
        return unit * np.arange(count), self.ranks.sum(sums)

    def profiles(self, power: Array) -> list[Array]:
        """For each axis, the sums of `power` over the other axes. A rank has its own modes'."""
        axes = range(self.grid.dimension)
        return [
            power.sum(tuple(other for other in axes if other != axis), float, keepdims=True)
            for axis in axes
        ]

    def tail(self, spectrum: Array, wavenumbers: float | Point, dtype: Any = np.float64) -> float:
        """The amplitude beyond an ellipsoid, relative to that of all that varies."""
        power = self.summed(self.power(spectrum))
        whole, varying = self.total(power), self.total(power[self.k > 0])
        # Round-off in a uniform field is no variation.
        if varying <= (100 * np.finfo(dtype).eps) ** 2 * whole:
            return 0.0
        return math.sqrt(self.total(power[self.ratio(wavenumbers) > 1]) / varying)


def _parts(spectrum: Array) -> Array:
    """Its real and imaginary parts, in turn along the last axis."""
    whole = spectrum if spectrum.strides[-1] == spectrum.itemsize else spectrum.copy()
    return whole.view(whole.real.dtype)


def _ends(length: int, last: int) -> tuple[slice, slice]:
    """Where the modes from 0 to `last`, and those from `-last` to -1, lie along an axis."""
    return slice(last + 1), slice(length - last, None)


def _copy_shared_modes(source: Array, target: Array) -> None:
    *across, width = map(min, source.shape, target.shape)
    lasts = [(count - 1) // 2 for count in across]
    origins, places = (
        itertools.product(*map(_ends, array.shape, lasts), [slice(width)])
        for array in (source, target)
    )
    for origin, place in zip(origins, places, strict=True):
        target[place] = source[origin]
