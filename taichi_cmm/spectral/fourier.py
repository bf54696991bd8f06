"""Real Fourier transforms on the host, pruned to a band and shared among ranks."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..device.ranks import Communicator
from ..device.split import Pieces, Split, Stored
from ..device.threads import SHARE, in_parts, worthwhile
from ..grid import Array, Grid, Parity, Point, Shape
from .columns import Columns
from .filters import FILTERS
from .parity import Parities, listed
from .series import TERMS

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
    the rows of a field, and its `Columns` of a spectrum. Only walls make a field's `parity` matter,
    and give it tails of so many `terms`.
    """

    def __init__(
        self,
        grid: Grid,
        reach: float | Point = math.inf,
        dtype: DTypeLike = np.float64,
        ranks: Communicator | None = None,
        terms: int = TERMS,
    ) -> None:
        _keep_freed_arrays()
        self.grid, self.ranks, self.terms = grid, ranks or Communicator(), terms
        self.rows = self.ranks.share(grid.shape[0])
        whole, self.signed = grid.with_its_images, self._signed_axes()
        units = [2 * math.pi / side for side in whole.size]
        limits = zip(whole.shape, np.broadcast_to(reach, grid.dimension), units, strict=True)
        self._last = [int(min((n - 1) // 2, k / unit + 1e-9)) for n, k, unit in limits]
        self._columns = Columns(self.ranks, self._last, self.signed[1])
        self.numbers = [self._all_numbers(axis) for axis in range(grid.dimension)]
        self.numbers[1] = self._columns.modes
        self.shape = tuple(map(len, self.numbers))  # of this rank's part of a spectrum
        self.wavevector = [
            (unit * numbers).astype(dtype)
            for unit, numbers in zip(units, np.ix_(*self.numbers), strict=True)
        ]
        halved = (
            k
            for k, is_signed in zip(self.wavevector[:-1], self.signed, strict=False)
            if not is_signed
        )
        self._lines_count = math.prod(np.where(k > 0, 2, 1).astype(dtype) for k in halved)
        # Whether its lines begin with a mode that is its own mirror image
        self._has_own_images = self.ranks.is_root or grid.dimension == 3
        self._multipliers: dict[Hashable, Array] = {}
        self.kx, self.ky, self.kz = (*self.wavevector, np.zeros((), dtype))[:3]

    def _signed_axes(self) -> tuple[bool, ...]:
        """Which have negative modes. Those of the others follow from the rest."""
        return (True,) * (self.grid.dimension - 1) + (False,)

    def _all_numbers(self, axis: int) -> Array:
        last = self._last[axis]
        return np.asarray(np.r_[: last + 1, -last * self.signed[axis] : 0])

    @cached_property
    def k(self) -> Array:
        return np.asarray(np.sqrt(sum(k**2 for k in self.wavevector)))

    @cached_property
    def inverse_k2(self) -> Array:
        """The symbol of (-Δ)⁻¹, which drops the mean."""
        return np.divide(1, self.k**2, out=np.zeros_like(self.k), where=self.k > 0)

    @cached_property
    def coarsest(self) -> "Fourier":
        """On the coarsest grid that has these modes."""
        least = ((last + 1) * (2 - (n in self.grid.walls)) for n, last in enumerate(self._last))
        grid = self.grid.with_cells(map(min, self.grid.cells, least))
        return type(self)(grid, ranks=self.ranks, terms=self.terms)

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

    def forward(self, values: Array | Sequence[Array], parity: Parities | None = None) -> Array:
        """Of one field, or of a stack or a list of them, which threads share better."""
        fields: Array | Sequence[Array]
        stack: Shape
        if isinstance(values, list) and np.ndim(values[0]) == self.grid.dimension:
            fields = [self.spread(np.asarray(field)) for field in values]
            stack, kind = (len(fields),), np.result_type(*fields)
        else:
            values = self.spread(np.asarray(values))
            stack, kind = values.shape[: -self.grid.dimension], values.dtype
            fields = values.reshape(math.prod(stack), *values.shape[len(stack) :])
        spectra = np.empty((len(fields), *self.shape), _complex(kind))
        parities = self._parities(parity, len(fields))

        def work(some: slice) -> None:
            self._forward(fields[some], spectra[some], parities[some])

        self._each(work, len(fields), self.grid)
        return spectra.reshape(stack + self.shape)

    def inverse(
        self,
        spectrum: Array | Sequence[Array],
        grid: Grid | None = None,
        parity: Parities | None = None,
    ) -> Array:
        """The values on this grid, or on another. A list gives a stack."""
        if isinstance(spectrum, np.ndarray) and spectrum.ndim <= self.grid.dimension:
            return self.inverse([spectrum], grid, parity)[0]
        spectra, own = list(spectrum), grid or self.grid
        if any(
            2 * last >= n for last, n in zip(self._last, own.with_its_images.shape, strict=True)
        ):
            coarse = type(self)(own, dtype=self.kx.dtype, ranks=self.ranks, terms=self.terms)
            return coarse.inverse([coarse.adopt(one) for one in spectra], parity=parity)
        shape = own.shape_of(self.ranks.share(own.shape[0]))
        is_single = all(_complex(one.dtype) is np.complex64 for one in spectra)
        values = np.empty((len(spectra), *shape), np.float32 if is_single else float)
        parities = self._parities(parity, len(spectra))

        def work(some: slice) -> None:
            self._inverse(spectra[some], values[some], own, parities[some])

        self._each(work, len(values), own)
        return values

    def _parities(self, parity: Parities | None, count: int) -> list[Parity]:
        if not self.grid.walls:
            return []
        assert parity is not None, "between walls, a transform needs the parity"
        return listed(parity, count)

    def _each(self, work: Callable[[slice], None], count: int, grid: Grid) -> None:
        """A thread is quickest with whole fields, which stay in its cache. But large ones go one by
        one, which spares memory, and so do all that ranks transpose."""
        threads = worthwhile(self.ranks.threads, count * grid.points)
        together = 1 if self.ranks.size > 1 else max(1, TOGETHER // grid.points)
        together = min(together, threads) if threads > 1 else together
        for first in range(0, count, together):
            in_parts(work, range(first, min(first + together, count)), threads)

    def _threads_within(self, nodes: int) -> int:
        """They wake for each pass, and a field moves between their caches. So two gain nothing
        where each would have little more than its least share."""
        return worthwhile(self.ranks.threads, nodes) if nodes >= 4 * SHARE else 1

    def _forward(self, fields: Any, spectra: Array, parities: Sequence[Parity]) -> None:
        *across, length = fields[0].shape
        threads = self._threads_within(len(fields) * fields[0].size)
        whole = np.empty((len(fields), *across, length // 2 + 1), spectra.dtype)
        half = whole[..., : self._last[-1] + 1]

        def within(rows: slice) -> None:
            for field, lines in zip(fields, whole, strict=True):
                np.fft.rfft(field[rows], norm="forward", out=lines[rows])
            if self.grid.dimension == 3:
                np.fft.fft(half[:, rows], axis=2, norm="forward", out=half[:, rows])

        in_parts(within, range(across[0]), threads)
        if self.ranks.size > 1:
            half = self._columns.from_rows(half[0], self.grid.shape[0])[None]
        self._along_x(np.fft.fft, half, "forward", threads)
        _copy_shared_modes(half, spectra, self.signed)

    def _inverse(self, spectra: Any, values: Array, grid: Grid, parities: Sequence[Parity]) -> None:
        threads, is_alone = self._threads_within(values.size), self.ranks.size == 1
        length = grid.shape[-1]
        half = np.zeros((*values.shape[:-1], length // 2 + 1), _complex(values.dtype))
        # Alone, a rank transforms in place, in the array that already has the zeros of the lines.
        columns = half if is_alone else np.zeros((1, grid.shape[0], *self.shape[1:]), half.dtype)
        for padded, spectrum in zip(columns, spectra, strict=True):
            _copy_shared_modes(spectrum, padded, self.signed)
        norm: Any = "forward"
        if values.dtype == np.float32:  # NumPy does an unscaled transform in f64, and slowly
            columns *= grid.points
            norm = "backward"

        def within(rows: slice) -> None:
            if grid.dimension == 3:
                lines = half[:, rows, :, : self.shape[-1]]
                np.fft.ifft(lines, axis=2, norm=norm, out=lines)
            np.fft.irfft(half[:, rows], length, norm=norm, out=values[:, rows])

        self._along_x(np.fft.ifft, columns, norm, threads)
        if not is_alone:
            self._columns.to_rows(columns[0], half[0])
        in_parts(within, range(values.shape[1]), threads)

    def _along_x(self, by: Callable[..., Array], fields: Array, norm: str, threads: int) -> None:
        """In place, and only for the modes that the band has along the other axes."""
        for place in _blocks(fields.shape[2:], self.shape[1:], self.signed[1:]):
            block = fields[place]

            def across(some: slice, block: Array = block) -> None:
                lines = block[:, :, some]
                by(lines, axis=1, norm=norm, out=lines)

            in_parts(across, range(block.shape[2]), threads)

    def spread(self, values: Array) -> Array:
        """Values that are made of a mesh's coordinates may be one node thick along some axes."""
        shape = self.grid.shape_of(self.rows)
        if np.shape(values)[-len(shape) :] == shape:
            return values
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), shape))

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
        _copy_shared_modes(spectrum, result, self.signed)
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
        counts = zip(whole[-self.grid.dimension :], self.signed, strict=True)
        last = [(count - 1) // (1 + is_signed) for count, is_signed in counts]
        return Columns(self.ranks, last, self.signed[1])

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

    def filtered(self, gain: Array, spectrum: Array, parity: Parities) -> Array:
        """By the gain of a `filter`. What is smooth up to the walls passes."""
        return np.asarray(gain * spectrum)

    # What only walls change

    def rest(self, spectrum: Array, parity: Parities) -> Array:
        """What a filter or a spline would act on: the modes without their tails."""
        return spectrum

    def power_of_rest(self, spectra: Array, power: Array, parity: Parities) -> Array:
        """About its `half_power`, for a stack, and sooner if that of the `spectra` is at hand."""
        return power

    def doubt(self, spectrum: Array, parity: Parities) -> float:
        """The root mean square by which its tails may be wrong. A series in powers is about as
        wrong as its last term is large."""
        return 0.0

    def slope(self, spectrum: Array, axis: int, parity: Parities) -> Array:
        """Along an axis. A sine series jumps to zero on a wall, and that is no part of it."""
        return np.asarray(self._derivatives[axis] * spectrum)

    def converted(self, spectrum: Array, parity: Parities, wanted: Parities) -> Array:
        """The same field inside the box, with another parity."""
        return spectrum

    def symmetric(self, spectrum: Array, parity: Parities) -> Array:
        """Of a spectrum that may have any parities, the part that has this one."""
        return spectrum

    def continued(self, spectrum: Array, parity: Parities) -> Array:
        """Such a spectrum, `converted`."""
        return spectrum

    def with_images(self, values: Array, parity: Parities | None) -> Array:
        """A copy, as an equation's methods get it."""
        return values.copy()

    @property
    def handed(self) -> "Fourier":
        """Likewise, these transforms."""
        return self

    # Sums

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
        one = np.asarray(one, np.result_type(one, 1j))
        # Line by line, BLAS wakes no threads, and sums in single precision stay short.
        lines = 2 * np.vecdot(one, other).real
        if self._has_own_images:
            lines -= (one[..., 0].conj() * other[..., 0]).real
        if self.grid.walls:
            lines = lines[..., None] * self._lines_count
        return float(self.ranks.sum(np.add.reduce(lines, None, float)))

    def half_power(self, spectrum: Array) -> Array:
        """Half of `power`, which takes a pass less, and in double precision."""
        parts = np.square(_parts(spectrum), dtype=float)
        power = parts[..., ::2] + parts[..., 1::2]
        if self._has_own_images:
            power[..., 0] /= 2
        if self.grid.walls:
            power *= self._lines_count
        return power

    def mean_squares(self, spectrum: Array, weights: Array) -> list[float]:
        """For each of a stack of weights of the modes. A vector's are summed."""
        lines = np.vecdot(self.summed(self.half_power(spectrum)), weights)
        sums = np.add.reduce(lines, tuple(range(1, lines.ndim)))
        return list((2 * self.ranks.sum(sums)).tolist())

    @cached_property
    def mirrored(self) -> Array:
        """How many modes each stands for."""
        return np.asarray(
            np.where(self.wavevector[-1] > 0, 2, 1) * self._lines_count, self.kx.dtype
        )

    def energy(self, vector: Array, parity: Parities | None = None) -> Array:
        """Each mode's part of half the mean square of a field."""
        vector = np.asarray(vector)
        vector = vector if vector.ndim > self.grid.dimension else vector[None]
        parities = [None] * len(vector) if parity is None else listed(parity, len(vector))
        parts = zip(vector, parities, strict=True)
        return np.asarray(sum(self.power(self.forward(*part)) for part in parts) / 2)

    def summed(self, per_mode: Array) -> Array:
        """Over the components, if it has any."""
        return np.asarray(per_mode.sum(0)) if per_mode.ndim > self.grid.dimension else per_mode

    def mean(self, values: Array) -> float:
        """The mean over the domain, summed over the components of a vector."""
        return self.total(self.spread(values)) / self.grid.points

    def weights(self, axis: int) -> Array:
        """Of the nodes along an axis, in a mean."""
        return np.array(1 / self.grid.shape[axis])

    def on_axis(self, line: Array, axis: int) -> Array:
        """Numbers for all nodes along an axis, so that they broadcast to this rank's values."""
        line = line if axis else line[self.rows.start : self.rows.stop]
        return line.reshape(-1, *(1,) * (self.grid.dimension - 1 - axis))

    def largest(self, values: Array) -> float:
        """The largest magnitude over all ranks, or NaN if there is one."""
        return self.each_largest(values[None])[0]

    def each_largest(self, stack: Array) -> list[float]:
        axes = tuple(range(1, stack.ndim))
        lows, highs = stack.min(axes, initial=0).tolist(), stack.max(axes, initial=0).tolist()
        return [self.ranks.max(max(high, -low)) for low, high in zip(lows, highs, strict=True)]

    def strongest(self, field: Array) -> float:
        """The largest length of a vector field, or magnitude of a scalar."""
        if field.ndim == self.grid.dimension:
            return self.largest(field)
        return math.sqrt(self.largest(np.einsum("i...,i...->...", field, field)))

    def total(self, per_mode: Array) -> float:
        return float(self.ranks.sum(per_mode.sum(dtype=np.float64)))

    def shells(self, per_mode: Array, along_x: bool = False) -> tuple[Array, Array]:
        """Wavenumbers, and the sums over shells one fundamental wavenumber thick around them."""
        axes = slice(1 if along_x else None)
        unit = 2 * math.pi / max(self.grid.with_its_images.size[axes])
        count = int(min(self.grid.wavenumbers()[axes]) / unit + 1e-9)
        k = np.broadcast_to(np.abs(self.kx), self.shape) if along_x else self.k
        shell = np.ceil(k / unit - 0.5).astype(int)
        sums = np.bincount(shell.ravel(), per_mode.ravel(), count)[:count]
        return unit * np.arange(count), self.ranks.sum(sums)

    def outer_share(
        self, spectrum: Array, wavenumbers: float | Point, parity: Parities, dtype: Any = np.float64
    ) -> float:
        """The amplitude beyond an ellipsoid, relative to that of all that varies."""
        power = self.summed(self.power(spectrum))
        whole, varying = self.total(power), self.total(power[self.k > 0])
        # Round-off in a uniform field is no variation.
        if varying <= (100 * np.finfo(dtype).eps) ** 2 * whole:
            return 0.0
        if (rest := self.rest(spectrum, parity)) is not spectrum:
            power = self.summed(self.power(rest))
        return math.sqrt(self.total(power[self.ratio(wavenumbers) > 1]) / varying)


def quick_length(least: int) -> int:
    """The next that has no prime factor above 5."""
    return next(n for n in itertools.count(max(least, 1)) if pow(30, n, n) == 0)


def _parts(spectrum: Array) -> Array:
    """Its real and imaginary parts, in turn along the last axis."""
    whole = np.ascontiguousarray(spectrum, _complex(spectrum.dtype))
    return whole.view(whole.dtype.char.lower())


def _complex(dtype: np.dtype[Any]) -> Any:
    """The type in which such numbers are transformed."""
    return np.complex64 if dtype.char in "fF" else np.complex128


@lru_cache(256)
def _blocks(lengths: Shape, counts: Shape, signed: tuple[bool, ...]) -> list[tuple[Any, ...]]:
    """Where the lowest `counts` modes lie. A signed axis ends with the negative ones."""
    ends = (
        (slice((count + 1) // 2), slice(length - count // 2, None)) if is_signed else [slice(count)]
        for length, count, is_signed in zip(lengths, counts, signed, strict=True)
    )
    return list(itertools.product([...], *ends))


@lru_cache(256)
def _shared_blocks(one: Shape, other: Shape, signed: tuple[bool, ...]) -> list[tuple[Any, Any]]:
    counts = tuple(map(min, one, other))
    return list(zip(_blocks(one, counts, signed), _blocks(other, counts, signed), strict=True))


def _copy_shared_modes(source: Array, target: Array, signed: tuple[bool, ...]) -> None:
    shapes = source.shape[-len(signed) :], target.shape[-len(signed) :]
    for origin, place in _shared_blocks(*shapes, signed):
        target[place] = source[origin]
