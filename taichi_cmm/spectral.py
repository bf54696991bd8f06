"""Real Fourier transforms on the host, pruned to a band and shared among ranks; filters."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from .grid import Array, Grid
from .parallel import Team


@cache
def _keep_freed_arrays() -> None:
    """glibc keeps freed blocks up to the size of the largest it has returned to the system.

    Without this, each transform's result comes on fresh pages, whose faults double its time.
    """
    np.empty(31 * 2**20, np.uint8)


class FilterShape(NamedTuple):
    gain: Callable[[Array], Array]  # of k / cut-off
    reach: float  # the k / cut-off beyond which the gain is below 1e-7


FILTERS = {
    "smooth": FilterShape(lambda ratio: np.exp(-(ratio**8)), 1.42),
    "sharp": FilterShape(lambda ratio: 1.0 * (ratio <= 1 + 1e-12), 1.0),
}


class Fourier:
    """The modes of a grid with |kx| and |ky| up to `reach`, without the Nyquist modes.

    A spectrum holds amplitudes, so it means the same on every grid. Each rank has its share of
    the rows of a field, and every size-th column of a spectrum.
    """

    def __init__(
        self,
        grid: Grid,
        reach: float = math.inf,
        dtype: DTypeLike = np.float64,
        team: Team | None = None,
    ) -> None:
        _keep_freed_arrays()
        self.grid, self.team = grid, team or Team()
        self.rows = self.team.share(grid.shape[0])
        unit_x, unit_y = (2 * math.pi / side for side in grid.size)
        self._last_x = int(min((grid.shape[0] - 1) // 2, reach / unit_x + 1e-9))
        self._last_y = int(min((grid.shape[1] - 1) // 2, reach / unit_y + 1e-9))
        modes_x = np.r_[0 : self._last_x + 1, -self._last_x : 0]
        modes_y = np.arange(self._last_y + 1)[self.team.rank :: self.team.size]
        self.kx = (unit_x * modes_x[:, None]).astype(dtype)
        self.ky = (unit_y * modes_y[None, :]).astype(dtype)

    @cached_property
    def k(self) -> Array:
        return np.hypot(self.kx, self.ky)

    @cached_property
    def inverse_k2(self) -> Array:
        """The symbol of (-Δ)⁻¹, which drops the mean."""
        return np.divide(1, self.k**2, out=np.zeros_like(self.k), where=self.k > 0)

    def forward(self, values: Array) -> Array:
        workers = self.team.threads
        half = scipy.fft.rfft(values, axis=1, norm="forward", workers=workers)
        columns = self.team.to_columns(half[:, : self._last_y + 1], self.grid.shape[0])
        full = scipy.fft.fft(columns, axis=0, norm="forward", workers=workers, overwrite_x=True)
        return np.concatenate([full[: self._last_x + 1], full[len(full) - self._last_x :]])

    def inverse(self, spectrum: Array, grid: Grid | None = None) -> Array:
        """The values on this grid, or on another that holds the band."""
        (nx, ny), workers = (grid or self.grid).shape, self.team.threads
        padded = np.zeros((nx, spectrum.shape[1]), spectrum.dtype)
        padded[: self._last_x + 1] = spectrum[: self._last_x + 1]
        padded[nx - self._last_x :] = spectrum[self._last_x + 1 :]
        columns = scipy.fft.ifft(padded, axis=0, norm="forward", workers=workers, overwrite_x=True)
        half = self.team.to_rows(columns, self._last_y + 1)
        return scipy.fft.irfft(half, ny, axis=1, norm="forward", workers=workers)

    def perpendicular_gradient(
        self, spectrum: Array, grid: Grid | None = None
    ) -> tuple[Array, Array]:
        """The values of (∂y, -∂x): u from the stream function, B from the potential."""
        return (
            self.inverse(1j * self.ky * spectrum, grid),
            self.inverse(-1j * self.kx * spectrum, grid),
        )

    def filter(self, shape: str, cutoff: float) -> Array:
        ratio = self.k / cutoff
        return np.where(ratio > FILTERS[shape].reach + 1e-6, 0, FILTERS[shape].gain(ratio)).astype(
            self.k.dtype
        )

    def power(self, spectrum: Array) -> Array:
        """Each mode's part of the mean square, with its mirror image counted."""
        return np.where(self.ky > 0, 2, 1) * np.abs(spectrum) ** 2

    def energy(self, vector: Array) -> Array:
        """Each mode's part of half the mean square of `vector[component, x, y]`."""
        return np.sum([self.power(self.forward(component)) for component in vector], axis=0) / 2

    def mean(self, values: Array) -> float:
        """The mean over the domain, summed over the components of a vector."""
        return self.total(values) / self.grid.points

    def largest(self, values: Array) -> float:
        """The largest magnitude over all ranks, or NaN if there is one."""
        return self.team.max(np.maximum(values.max(initial=0), -values.min(initial=0)))

    def total(self, per_mode: Array) -> float:
        return float(self.team.sum(per_mode.sum(dtype=np.float64)))

    def shells(self, per_mode: Array) -> tuple[Array, Array]:
        """Wavenumbers, and the sums over shells one fundamental wavenumber thick around them."""
        unit = 2 * math.pi / max(self.grid.size)
        count = int(self.grid.nyquist / unit + 1e-9)
        shell = np.ceil(self.k / unit - 0.5).astype(int)
        sums = np.bincount(shell.ravel(), per_mode.ravel(), count)[:count]
        return unit * np.arange(count), self.team.sum(sums)

    def tail(self, values: Array, wavenumber: float) -> float:
        """The share of a field's variance that lies beyond a wavenumber."""
        power = self.power(self.forward(values)) * (self.k > 0)
        # Round-off in a uniform field is no variance.
        floor = (100 * np.finfo(values.dtype).eps * self.largest(values)) ** 2
        whole = self.total(power)
        return self.total(power * (self.k > wavenumber)) / whole if whole > floor else 0.0
