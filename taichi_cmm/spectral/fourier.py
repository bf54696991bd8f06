"""Real Fourier transforms on the host, pruned to a band and shared among ranks."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from ..device.ranks import Communicator
from ..device.split import Pieces, Split, Stored
from ..grid import Array, Grid, Point, Shape
from .columns import Columns
from .filters import FILTERS

TOGETHER = 2**21  # nodes of a stack that are transformed at once


@cache
def _keep_freed_arrays() -> None:
    """glibc keeps freed blocks up to the size of the largest it has returned to the system.

    Without this, each transform's result comes on fresh pages, whose faults double its time.
    """
    np.empty(31 * 2**20, np.uint8)


class Fourier:
    """The modes of a grid up to `reach` along each axis, without the Nyquist modes.

    A spectrum holds amplitudes, so it means the same on every grid. Each rank has its share of
    the rows of a field, and its `Columns` of a spectrum.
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
        self._columns = Columns(self.ranks, self._last)
        modes = [np.r_[: self._last[0] + 1, -self._last[0] : 0], self._columns.modes]
        modes += [np.arange(last + 1) for last in self._last[2:]]
        self.shape = tuple(map(len, modes))  # of this rank's part of a spectrum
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

    @cached_property
    def coarsest(self) -> "Fourier":
        """On the coarsest even grid that has these modes."""
        cells = (min(n, 2 * last + 2) for n, last in zip(self.grid.shape, self._last, strict=True))
        return Fourier(replace(self.grid, shape=tuple(cells)), ranks=self.ranks)

    def stacked(self, parts: Array | Sequence[Any]) -> Array:
        """A vector's spectra as one array, if they come apart or some are only 0."""
        kind = np.result_type(self.kx.dtype, 1j)
        if isinstance(parts, np.ndarray) and parts.shape == (self.grid.dimension, *self.shape):
            return parts.astype(kind, copy=False)
        return np.array([np.broadcast_to(part, self.shape) for part in parts], kind)

    def remembered(self, key: Hashable, make: Callable[[], Array]) -> Array:
        """A multiplier that is made only once."""
        if key not in self._multipliers:
            self._multipliers[key] = make()
        return self._multipliers[key]

    def forward(self, values: Array) -> Array:
        """Of one field, or of a stack of them, which threads share better."""
        values = self._spread(values)
        stack = values.shape[: -self.grid.dimension]
        fields = values.reshape(math.prod(stack), *values.shape[len(stack) :])
        spectra = np.empty((len(fields), *self.shape), np.result_type(_real(values), 1j))
        for some in self._in_turns(len(fields), self.grid):
            self._forward(fields[some], spectra[some])
        return spectra.reshape(*stack, *self.shape)

    def inverse(self, spectrum: Array | Sequence[Array], grid: Grid | None = None) -> Array:
        """The values on this grid, or on another. A list gives a stack."""
        if isinstance(spectrum, np.ndarray) and spectrum.ndim <= self.grid.dimension:
            return self.inverse([spectrum], grid)[0]
        spectra, grid = list(spectrum), grid or self.grid
        if any(2 * last >= cells for last, cells in zip(self._last, grid.shape, strict=True)):
            coarse = Fourier(grid, dtype=self.kx.dtype, ranks=self.ranks)
            return coarse.inverse([coarse.adopt(one) for one in spectra])
        if len(turns := self._in_turns(len(spectra), grid)) == 1:
            return self._inverse(spectra, grid)
        shape = grid.shape_of(self.ranks.share(grid.shape[0]))
        values = np.empty((len(spectra), *shape), np.result_type(*map(_real, spectra)))
        for some in turns:
            values[some] = self._inverse(spectra[some], grid)
        return values

    def _in_turns(self, count: int, grid: Grid) -> list[slice]:
        """Large fields go one by one, which spares memory. So do all that ranks transpose."""
        together = 1 if self.ranks.size > 1 else max(1, TOGETHER // grid.points)
        return [slice(first, first + together) for first in range(0, count, together)]

    def _forward(self, fields: Array, spectra: Array) -> None:
        options = {"norm": "forward", "workers": self._workers(fields.size)}
        half = scipy.fft.rfft(fields, **options)[..., : self._last[-1] + 1]
        if self.grid.dimension == 3:
            _in_place(scipy.fft.fft, half, 2, options)
        if self.ranks.size > 1:
            half = self._columns.from_rows(half[0], self.grid.shape[0])[None]
        self._along_x(scipy.fft.fft, half, options)
        _copy_shared_modes(half, spectra, self.grid.dimension)

    def _inverse(self, spectra: Sequence[Array], grid: Grid) -> Array:
        (*across, length), is_alone = grid.shape, self.ranks.size == 1
        options = {"norm": "forward", "workers": self._workers(len(spectra) * grid.points)}
        rows = len(self.ranks.share(across[0])), *across[1:], length // 2 + 1
        half = np.zeros((len(spectra), *rows), np.result_type(*map(_real, spectra), 1j))
        # Alone, a rank transforms in place, in the array that already has the zeros of the lines.
        columns = half if is_alone else np.zeros((1, across[0], *self.shape[1:]), half.dtype)
        for padded, spectrum in zip(columns, spectra, strict=True):
            _copy_shared_modes(spectrum, padded, grid.dimension)
        self._along_x(scipy.fft.ifft, columns, options)
        if not is_alone:
            self._columns.to_rows(columns[0], half[0])
        if grid.dimension == 3:
            _in_place(scipy.fft.ifft, half[..., : self.shape[-1]], 2, options)
        return np.asarray(scipy.fft.irfft(half, length, **options))

    def _along_x(self, by: Callable[..., Array], fields: Array, options: Any) -> None:
        """Only for the modes that the band has along the other axes."""
        for block in _blocks(fields.shape[2:], self.shape[1:]):
            _in_place(by, fields[block], 1, options)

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
        spectrum = self.curl(spectrum)  # which may free the first
        return tuple(self.inverse(spectrum, grid))

    def whole_line(self, column: Array) -> Array:
        """All values of a function of x alone, from those on this rank's rows."""
        whole = np.zeros((self.grid.shape[0], 1))
        whole[self.rows.start : self.rows.stop, 0] = np.ravel(column)
        self.ranks.fill_rows(whole)
        return whole[:, 0]

    def integral_along_x(self, column: Array) -> Array:
        """Of such a function, with its mean and the result's 0."""
        spectrum = np.fft.rfft(whole := self.whole_line(column))
        spectrum[0] = 0
        spectrum[1:] /= 2j * np.pi / self.grid.size[0] * np.arange(1, len(spectrum))
        own = np.fft.irfft(spectrum, len(whole))[self.rows.start : self.rows.stop]
        return own.reshape(-1, *(1,) * (self.grid.dimension - 1))

    def adopt(self, spectrum: Array) -> Array:
        """A spectrum of another band of the same domain, cut or padded to this one."""
        components, kind = spectrum.shape[: -self.grid.dimension], np.result_type(self.kx.dtype, 1j)
        if spectrum.shape == (*components, *self.shape):
            return spectrum.astype(kind)
        result = np.zeros((*components, *self.shape), kind)
        _copy_shared_modes(spectrum, result, self.grid.dimension)
        return result

    def share(self, whole: Array) -> Array:
        """This rank's part of a spectrum, of any band, that one process alone has made."""
        return self.adopt(self._columns_of(whole.shape).own(whole))

    def saved(self, spectrum: Array) -> Split:
        """As one process alone would have it."""
        if spectrum.ndim > self.grid.dimension:
            return Split.stacked([self.saved(component) for component in spectrum])
        rows, band = self.ranks.share(self.shape[0]), self._columns.band

        def pieces() -> Pieces:
            block = np.empty((len(rows), *band), spectrum.dtype)
            self._columns.to_rows(np.broadcast_to(spectrum, self.shape), block)
            yield rows.start * math.prod(band), block

        return Split((self.shape[0], *band), spectrum.dtype, pieces)

    def loaded(self, stored: Stored) -> Array:
        """The inverse of `saved`, from any band."""
        stack, count = stored.shape[: -self.grid.dimension], stored.shape[-self.grid.dimension]
        rows, columns = self.ranks.share(count), self._columns_of(stored.shape)
        blocks = (stored[*index, rows.start : rows.stop] for index in np.ndindex(stack))
        parts = [self.adopt(columns.from_rows(block, count)) for block in blocks]
        return np.reshape(parts, (*stack, *self.shape))

    def _columns_of(self, whole: Shape) -> Columns:
        *across, width = whole[-self.grid.dimension :]
        return Columns(self.ranks, [*(count // 2 for count in across), width - 1])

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
        return np.asarray(power * self.mirrored)

    def product(self, one: Array, other: Array) -> Array:
        """Each mode's part of the mean of a product."""
        return np.asarray(self.mirrored * (one * other.conj()).real)

    def norm(self, spectrum: Array) -> float:
        """The root mean square of the field."""
        return math.sqrt(self.inner(spectrum, spectrum))

    def inner(self, one: Array, other: Array) -> float:
        """The mean of the product of two fields, from their spectra."""
        kind = np.result_type(one, other, 1j)
        a = _parts(np.asarray(one, kind))
        b = a if other is one else _parts(np.asarray(other, kind))
        # Line by line, BLAS wakes no threads, and sums in single precision stay short.
        total = 2 * np.vecdot(a, b).sum(dtype=float)
        if self.ranks.is_root or self.grid.dimension == 3:  # these are their own mirror images
            total -= np.vecdot(a[..., :2].mT, b[..., :2].mT).sum(dtype=float)
        return float(self.ranks.sum(total))

    @cached_property
    def mirrored(self) -> Array:
        """How many modes each stands for."""
        return np.where(self.wavevector[-1] > 0, 2, 1).astype(self.kx.dtype)

    def energy(self, vector: Array) -> Array:
        """Each mode's part of half the mean square of a field."""
        vector = np.asarray(vector)
        vector = vector if vector.ndim > self.grid.dimension else vector[None]
        return np.asarray(sum(self.power(self.forward(part)) for part in vector) / 2)

    def summed(self, per_mode: Array) -> Array:
        """Over the components, if it has any."""
        return np.asarray(per_mode.sum(0)) if per_mode.ndim > self.grid.dimension else per_mode

    def mean(self, values: Array) -> float:
        """The mean over the domain, summed over the components of a vector."""
        values = self._spread(values)
        for side in self.sides.values():
            values = values * (1 + side)
        return self.total(values) / self.grid.points

    @cached_property
    def sides(self) -> dict[int, Array]:
        """For each walled axis, the Fourier series of 1 in the box and -1 in its image."""
        sides = {}
        for axis in self.grid.mirrors:
            count = self.grid.shape[axis]
            series, odd = np.zeros(count // 2 + 1, complex), np.arange(1, (count + 1) // 2, 2)
            series[odd] = -2j / (math.pi * odd)
            line = np.fft.irfft(series, count, norm="forward").astype(self.kx.dtype)
            line = line if axis else line[self.rows.start : self.rows.stop]
            sides[axis] = line.reshape(-1, *(1,) * (self.grid.dimension - 1 - axis))
        return sides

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


def _real(array: Array) -> np.dtype[Any]:
    """The precision in which it is transformed."""
    return np.dtype(np.float32 if array.dtype in (np.float32, np.complex64) else np.float64)


def _in_place(by: Callable[..., Array], array: Array, axis: int, options: Any) -> None:
    result = by(array, axis=axis, overwrite_x=True, **options)
    if not np.may_share_memory(result, array):
        array[...] = result


@lru_cache(256)
def _blocks(lengths: Shape, counts: Shape) -> list[tuple[Any, ...]]:
    """Where the lowest `counts` modes lie. All axes but the last end with the negative ones."""
    ends = (
        (slice((count + 1) // 2), slice(length - count // 2, None))
        for length, count in zip(lengths[:-1], counts, strict=False)
    )
    return list(itertools.product([...], *ends, [slice(counts[-1])]))


def _copy_shared_modes(source: Array, target: Array, dimension: int) -> None:
    shapes = source.shape[-dimension:], target.shape[-dimension:]
    counts = tuple(map(min, *shapes))
    for origin, place in zip(*(_blocks(shape, counts) for shape in shapes), strict=True):
        target[place] = source[origin]
