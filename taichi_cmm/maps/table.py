"""A periodic interpolant with several components, held on the device."""

import functools
from typing import Any

import numpy as np

from ..backend import Backend
from ..errors import InputError
from ..grid import Array, Grid
from ..runtime import Buffer, ti
from .basis import Basis
from .fit import fit_kernel
from .interpolation import INDEX_MASK
from .launcher import quick_launch

RUN = 32  # entries that a thread copies, so that it finds its place only once


class Table:
    """Coefficients in rows of [y, component], with a periodic halo around them."""

    def __init__(self, backend: Backend, basis: Basis, grid: Grid, components: int) -> None:
        self.backend, self.basis, self.grid, self.components = backend, basis, grid, components
        self.shape = (basis.density * grid.shape[0], basis.density * grid.shape[1])
        self.stride = self.shape[1] + basis.halo
        self.start = basis.lead * (self.stride + 1)  # the index of coefficient [0, 0]
        self.length = (self.shape[0] + basis.halo) * self.stride
        if self.length > INDEX_MASK:
            raise InputError(
                f"a {basis.name} table on {grid.shape[0]}x{grid.shape[1]} cells has more entries "
                f"than the kernels can index, {INDEX_MASK:,}. Use a smaller grid."
            )
        self.nbytes = self.length * components * backend.dtype.itemsize
        self.data = backend.vectors(components, self.length)
        scale = (1 / grid.spacing[0], 1 / grid.spacing[1])
        self.arguments = (self.data, grid.shape, scale)  # how kernels take a table

    @classmethod
    def through(cls, backend: Backend, basis: Basis, grid: Grid, values: Array) -> "Table":
        """The spline through one component's values at all nodes."""
        table = cls(backend, basis, grid, 1)
        table._upload(values[..., None], range(grid.shape[0]))
        table._fit(range(grid.shape[0]), along_x=True)
        return table

    def set_values(self, values: Array) -> None:
        """Become the spline through `values[component, x, y]`, given on this rank's rows."""
        rows = self.backend.team.share(self.grid.shape[0])
        self.backend.count(to_device=values.nbytes)
        _scatter_planes(values, self.data, self.start + rows.start * self.stride, self.stride)
        self.complete()

    def complete(self) -> None:
        """Turn what each rank wrote at its nodes into the whole table."""
        team, density = self.backend.team, self.basis.density
        share = team.share(self.grid.shape[0])
        mine = range(density * share.start, density * share.stop)
        self._fit(mine, along_x=team.size == 1)
        if team.size > 1:
            everything = self._exchange_buffer(self.shape, self.components, self.backend.dtype)
            self._download(everything[mine.start : mine.stop], mine)
            team.fill_rows(everything.reshape(self.grid.shape[0], -1))
            for theirs in (range(mine.start), range(mine.stop, self.shape[0])):
                if theirs:
                    self._upload(everything[theirs.start : theirs.stop], theirs)
            self._fit(range(0), along_x=True)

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
        self._fit(range(0), along_x=False)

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

    def _fit(self, along_y: range, along_x: bool) -> None:
        fit = fit_kernel(self.backend.real, self.basis, self.backend.lanes)
        fit(self.data, *self.shape, along_y.start, len(along_y), along_x * self.shape[1])


@quick_launch
@ti.kernel
def _scatter_planes(planes: Buffer, data: Buffer, start: int, stride: int):
    for i, run in ti.ndrange(planes.shape[1], planes.shape[2] // RUN + 1):
        for j in range(run * RUN, ti.min((run + 1) * RUN, planes.shape[2])):
            entry = [planes[c, i, j] for c in ti.static(range(data[0].n))]
            data[(start + i * stride + j) & INDEX_MASK] = entry


@ti.kernel
def _scatter(block: Buffer, data: Buffer, start: int, stride: int):
    for i, run in ti.ndrange(block.shape[0], block.shape[1] // RUN + 1):
        for j in range(run * RUN, ti.min((run + 1) * RUN, block.shape[1])):
            entry = [block[i, j, c] for c in ti.static(range(data[0].n))]
            data[(start + i * stride + j) & INDEX_MASK] = entry


@ti.kernel
def _gather(data: Buffer, block: Buffer, start: int, stride: int):
    for i, run in ti.ndrange(block.shape[0], block.shape[1] // RUN + 1):
        for j in range(run * RUN, ti.min((run + 1) * RUN, block.shape[1])):
            entry = data[(start + i * stride + j) & INDEX_MASK]
            for c in ti.static(range(entry.n)):
                block[i, j, c] = entry[c]
