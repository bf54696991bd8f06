"""Real Fourier transforms on the host, pruned to a band and shared among ranks."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from ..device.parallel import Communicator
from ..grid import Array, Grid, Pair
from .filters import FILTERS


@cache
def _keep_freed_arrays() -> None:
    """glibc keeps freed blocks up to the size of the largest it has returned to the system.

    Without this, each transform's result comes on fresh pages, whose faults double its time.
    """
    np.empty(31 * 2**20, np.uint8)


class Fourier:
    """The modes of a grid with |kx| and |ky| up to `reach`, without the Nyquist modes.

    A spectrum holds amplitudes, so it means the same on every grid. Each rank has its share of
    the rows of a field, and every size-th column of a spectrum.
    """

    def __init__(
        self,
        grid: Grid,
        reach: float | Pair = math.inf,
        dtype: DTypeLike = np.float64,
        ranks: Communicator | None = None,
    ) -> None:
        _keep_freed_arrays()
        self.grid, self.ranks = grid, ranks or Communicator()
        self.rows = self.ranks.share(grid.shape[0])
        unit_x, unit_y = (2 * math.pi / side for side in grid.size)
        reach_x, reach_y = np.broadcast_to(reach, 2).tolist()
        self._last_x = int(min((grid.shape[0] - 1) // 2, reach_x / unit_x + 1e-9))
        self._last_y = int(min((grid.shape[1] - 1) // 2, reach_y / unit_y + 1e-9))
        modes_x = np.r_[0 : self._last_x + 1, -self._last_x : 0]
        modes_y = np.arange(self._last_y + 1)[self.ranks.rank :: self.ranks.size]
        self.kx = (unit_x * modes_x[:, None]).astype(dtype)
        self.ky = (unit_y * modes_y[None, :]).astype(dtype)

    @cached_property
    def k(self) -> Array:
        return np.sqrt(self.kx**2 + self.ky**2)

    @cached_property
    def inverse_k2(self) -> Array:
        """The symbol of (-Δ)⁻¹, which drops the mean."""
        return np.divide(1, self.k**2, out=np.zeros_like(self.k), where=self.k > 0)

    def forward(self, values: Array) -> Array:
        """Of one field, or of a stack of them, which threads share better."""
        if values.ndim > 2 and self.ranks.size > 1:
            return np.array([self.forward(plane) for plane in values])
        options = {"norm": "forward", "workers": self._workers(values.size)}
        half = scipy.fft.rfft(values, **options)
        columns = self.ranks.to_columns(half[..., : self._last_y + 1], self.grid.shape[0])
        full, last = scipy.fft.fft(columns, axis=-2, overwrite_x=True, **options), self._last_x
        return np.concatenate([full[..., : last + 1, :], full[..., full.shape[-2] - last :, :]], -2)

    def inverse(self, spectrum: Array | Sequence[Array], grid: Grid | None = None) -> Array:
        """The values on this grid, or on another that holds the band. A list gives a stack."""
        if isinstance(spectrum, np.ndarray):
            return self._inverse([spectrum], grid or self.grid)[0]
        if self.ranks.size > 1:
            return np.array([self.inverse(one, grid) for one in spectrum])
        return self._inverse(spectrum, grid or self.grid)

    def _inverse(self, spectra: Sequence[Array], grid: Grid) -> Array:
        (nx, ny), last, width = grid.shape, self._last_x, self.ky.size
        options = {"norm": "forward", "workers": self._workers(len(spectra) * grid.points)}
        # Alone, a rank transforms in place, in an array that already has the zeros of the rows.
        shape = (len(spectra), nx, ny // 2 + 1 if self.ranks.size == 1 else width)
        half = np.zeros(shape, np.result_type(*spectra, 1j))
        for padded, spectrum in zip(half[..., :width], spectra, strict=True):
            padded[: last + 1], padded[nx - last :] = spectrum[: last + 1], spectrum[last + 1 :]
        columns = scipy.fft.ifft(half[..., :width], axis=1, overwrite_x=True, **options)
        if self.ranks.size > 1:
            half = self.ranks.to_rows(columns[0], self._last_y + 1)[None]
        elif not np.may_share_memory(columns, half):
            half = columns
        return np.asarray(scipy.fft.irfft(half, ny, **options))

    def _workers(self, points: int) -> int:
        """Waking a thread takes as long as a small transform."""
        return max(1, min(self.ranks.threads, points // 30_000))

    def perpendicular_gradient(
        self, spectrum: Array, grid: Grid | None = None
    ) -> tuple[Array, Array]:
        """The values of (∂y, -∂x): u from the stream function, B from the potential."""
        u, v = self.inverse([1j * self.ky * spectrum, -1j * self.kx * spectrum], grid)
        return u, v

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
        result = np.zeros(self.k.shape, np.result_type(self.k.dtype, 1j))
        last, columns = (
            min(self._last_x, len(spectrum) // 2),
            slice(min(result.shape[1], spectrum.shape[1])),
        )
        result[: last + 1, columns] = spectrum[: last + 1, columns]
        result[len(result) - last :, columns] = spectrum[len(spectrum) - last :, columns]
        return result

    def whole(self, spectrum: Array) -> Array:
        """All ranks' columns of a spectrum, on every rank."""
        result = np.zeros((len(spectrum), self._last_y + 1), spectrum.dtype)
        result[:, self.ranks.rank :: self.ranks.size] = spectrum
        return np.asarray(self.ranks.sum(result))

    def share(self, whole: Array) -> Array:
        """The inverse of `whole`."""
        return self.adopt(whole[:, self.ranks.rank :: self.ranks.size])

    def filter(self, shape: str, cutoff: float) -> Array:
        ratio = self.k / cutoff
        return np.where(ratio > FILTERS[shape].reach + 1e-6, 0, FILTERS[shape].gain(ratio)).astype(
            self.k.dtype
        )

    def power(self, spectrum: Array) -> Array:
        """Each mode's part of the mean square, with its mirror image counted."""
        return self._mirrored * (spectrum.real**2 + spectrum.imag**2)

    def product(self, one: Array, other: Array) -> Array:
        """Each mode's part of the mean of a product."""
        return np.asarray(self._mirrored * (one * other.conj()).real)

    def norm(self, spectrum: Array) -> float:
        """The root mean square of the field."""
        return math.sqrt(self.inner(spectrum, spectrum))

    def inner(self, one: Array, other: Array) -> float:
        """The mean of the product of two fields, from their spectra."""
        parts = (np.ascontiguousarray(s, np.result_type(one, other)) for s in (one, other))
        by_column = np.einsum("ij,ij->j", *(part.view(part.real.dtype) for part in parts))
        return self.total(np.repeat(self._mirrored, 2) * by_column)

    @cached_property
    def _mirrored(self) -> Array:
        return np.where(self.ky > 0, 2, 1).astype(self.ky.dtype)

    def energy(self, vector: Array) -> Array:
        """Each mode's part of half the mean square of `vector[component, x, y]`."""
        return np.asarray(self.power(self.forward(np.asarray(vector))).sum(0) / 2)

    def mean(self, values: Array) -> float:
        """The mean over the domain, summed over the components of a vector."""
        return self.total(values) / self.grid.points

    def largest(self, values: Array) -> float:
        """The largest magnitude over all ranks, or NaN if there is one."""
        return self.ranks.max(np.maximum(values.max(initial=0), -values.min(initial=0)))

    def total(self, per_mode: Array) -> float:
        return float(self.ranks.sum(per_mode.sum(dtype=np.float64)))

    def shells(self, per_mode: Array) -> tuple[Array, Array]:
        """Wavenumbers, and the sums over shells one fundamental wavenumber thick around them."""
        unit = 2 * math.pi / max(self.grid.size)
        count = int(self.grid.nyquist / unit + 1e-9)
        shell = np.ceil(self.k / unit - 0.5).astype(int)
        sums = np.bincount(shell.ravel(), per_mode.ravel(), count)[:count]
        return unit * np.arange(count), self.ranks.sum(sums)

    def tail(self, spectrum: Array, wavenumber: float, dtype: Any = np.float64) -> float:
        """The amplitude beyond a wavenumber, relative to that of all that varies."""
        power = self.power(spectrum)
        whole, varying = self.total(power), self.total(power[self.k > 0])
        # Round-off in a uniform field is no variation.
        if varying <= (100 * np.finfo(dtype).eps) ** 2 * whole:
            return 0.0
        return math.sqrt(self.total(power[self.k > wavenumber]) / varying)
