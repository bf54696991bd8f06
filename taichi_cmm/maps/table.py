"""A periodic interpolant with several components, held on the device."""

import functools
import math
from typing import Any

import numpy as np

from ..backend import Backend
from ..errors import InputError
from ..grid import Array, Grid
from ..runtime import Buffer, Static, ti
from .basis import Basis
from .interpolation import INDEX_MASK
from .launcher import quick_launch

LINES_PER_TASK = 32


class Table:
    """Coefficients in rows of [y, component], with a periodic halo around them."""

    def __init__(self, backend: Backend, basis: Basis, grid: Grid, components: int) -> None:
        self.backend, self.basis, self.grid, self.components = backend, basis, grid, components
        self.shape = (basis.density * grid.shape[0], basis.density * grid.shape[1])
        self.stride = self.shape[1] + basis.halo
        self.start = basis.lead * (self.stride + 1)  # the index of coefficient [0, 0]
        self.length = (self.shape[0] + basis.halo) * self.stride
        self.nbytes = self.length * components * backend.dtype.itemsize
        self.data = backend.vectors(components, self.length)
        scale = (1 / grid.spacing[0], 1 / grid.spacing[1])
        self.arguments = (self.data, grid.shape, scale)  # how kernels take a table

    @classmethod
    def through(cls, backend: Backend, basis: Basis, grid: Grid, values: Array) -> "Table":
        """The spline through one component's values at all nodes."""
        table = cls(backend, basis, grid, 1)
        table._upload(values[..., None], range(grid.shape[0]))
        table._fit()
        return table

    def set_values(self, values: Array) -> None:
        """Become the spline through `values[component, x, y]`, given on this rank's rows."""
        rows = self.backend.team.share(self.grid.shape[0])
        self.backend.count(to_device=values.nbytes)
        _scatter_planes(values, self.data, self.start + rows.start * self.stride, self.stride)
        self.complete()

    def complete(self) -> None:
        """Turn what each rank wrote at its nodes into the whole table."""
        team = self.backend.team
        if team.size > 1:
            density, rows = self.basis.density, team.share(self.grid.shape[0])
            everything = self._exchange_buffer(self.shape, self.components, self.backend.dtype)
            mine = range(density * rows.start, density * rows.stop)
            self._download(everything[mine.start : mine.stop], mine)
            team.fill_rows(everything.reshape(self.grid.shape[0], -1))
            for theirs in (range(mine.start), range(mine.stop, self.shape[0])):
                if theirs:
                    self._upload(everything[theirs.start : theirs.stop], theirs)
        self._fit()

    def coefficients(self) -> Array:
        """A host copy, [x, y, component], without the halo."""
        result = np.empty((*self.shape, self.components), self.backend.dtype)
        self._download(result, range(self.shape[0]))
        return result

    def set_coefficients(self, coefficients: Array) -> None:
        if coefficients.shape != (*self.shape, self.components):
            raise InputError(
                f"stored coefficients have shape {coefficients.shape}, and this model and grid "
                f"need {(*self.shape, self.components)}. Use the model that the run was made with."
            )
        self._upload(coefficients, range(self.shape[0]))
        self._fit(solve=False)

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def _exchange_buffer(shape: tuple[int, int], components: int, dtype: Any) -> Array:
        return np.empty((*shape, components), dtype)

    def _upload(self, block: Array, rows: range) -> None:
        block = np.ascontiguousarray(block, self.backend.dtype)
        self.backend.count(to_device=block.nbytes)
        _scatter(block, self.data, self.start + rows.start * self.stride, self.stride)

    def _download(self, block: Array, rows: range) -> None:
        self.backend.count(to_host=block.nbytes)
        _gather(self.data, block, self.start + rows.start * self.stride, self.stride)

    def _fit(self, solve: bool = True) -> None:
        _fit_kernel(self.backend.real, self.basis)(self.data, *self.shape, solve)


@quick_launch
@ti.kernel
def _scatter_planes(planes: Buffer, data: Buffer, start: int, stride: int):
    for i, j in ti.ndrange(planes.shape[1], planes.shape[2]):
        data[start + i * stride + j] = [planes[c, i, j] for c in ti.static(range(data[0].n))]


@ti.kernel
def _scatter(block: Buffer, data: Buffer, start: int, stride: int):
    for i, j in ti.ndrange(block.shape[0], block.shape[1]):
        data[start + i * stride + j] = [block[i, j, c] for c in ti.static(range(data[0].n))]


@ti.kernel
def _gather(data: Buffer, block: Buffer, start: int, stride: int):
    for i, j in ti.ndrange(block.shape[0], block.shape[1]):
        entry = data[start + i * stride + j]
        for c in ti.static(range(entry.n)):
            block[i, j, c] = entry[c]


@functools.cache
def _fit_kernel(real: Any, basis: Basis) -> Any:
    """Solves for spline coefficients, by one recursive sweep each way, and fills the halo."""
    poles, lead, halo = basis.poles, basis.lead, basis.halo
    order, gain = len(poles), math.prod(1 - pole for pole in poles)
    # A periodic line has no start, so a sweep runs up until its first state is forgotten.
    forgotten = 1e-17 if real == ti.f64 else 1e-8
    run_up = math.ceil(math.log(forgotten) / math.log(max(map(abs, poles)))) if poles else 0

    @ti.func
    def absorb(states: Static, entry: Static) -> Any:
        output = entry * real(gain)
        for p in ti.static(range(order)):
            output += real(poles[p]) * states[p, :]
            states[p, :] = output
        return output

    @ti.func
    def fit_line(data: Static, start: int, length: int, step: int, solve: int):
        if ti.static(order):
            for backwards in range(2 * solve):
                first = start + backwards * (length - 1) * step
                move = step * (1 - 2 * backwards)
                states = ti.Matrix.zero(real, order, data[0].n)
                k = -run_up % length
                for _ in range(run_up):
                    absorb(states, data[first + k * move])
                    k = ti.select(k + 1 == length, 0, k + 1)
                for n in range(length):
                    index = (first + n * move) & INDEX_MASK
                    data[index] = absorb(states, data[index])
        for n in range(halo):
            k = ti.select(n < lead, n - lead, length + n - lead)
            data[start + k * step] = data[start + k % length * step]

    @quick_launch
    @ti.kernel
    def fit(data: Buffer, nx: int, ny: int, solve: int):
        ti.loop_config(block_dim=LINES_PER_TASK)
        for row in range(nx):
            fit_line(data, (row + lead) * (ny + halo) + lead, ny, 1, solve)
        ti.loop_config(block_dim=LINES_PER_TASK)
        for column in range(ny + halo):
            fit_line(data, lead * (ny + halo) + column, nx, ny + halo, solve)

    return fit
