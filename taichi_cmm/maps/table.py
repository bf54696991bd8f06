"""A periodic interpolant with several components, held on the device."""

import functools
from typing import Any

import numpy as np

from ..device.backend import Backend
from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Input, Output, ti
from ..errors import InputError
from ..grid import Array, Grid
from ..spectral.fourier import Fourier
from . import fit
from .basis import Basis
from .interpolation import INDEX_MASK

_Shape: Any = ti.types.vector(3, ti.i32)


class Table:
    """Coefficients in rows of [y, component], with a periodic halo around them.

    Node [0, 0] is at position 0, whatever the grid's origin.
    """

    def __init__(self, backend: Backend, basis: Basis, grid: Grid, components: int) -> None:
        self.backend, self.basis, self.grid, self.components = backend, basis, grid, components
        self.shape = (basis.density * grid.shape[0], basis.density * grid.shape[1])
        self.stride = (self.shape[1] + basis.halo) * components
        self.start = basis.lead * (self.stride + components)  # the index of coefficient [0, 0]
        self.length = (self.shape[0] + basis.halo) * self.stride
        if self.length > INDEX_MASK:
            raise InputError(
                f"a {basis.name} table on {grid.shape[0]}x{grid.shape[1]} cells has more numbers "
                f"than the kernels can index, {INDEX_MASK:,}. Use a smaller grid."
            )
        self.nbytes = self.length * backend.dtype.itemsize
        self.data = backend.numbers(self.length)
        scale = (1 / grid.spacing[0], 1 / grid.spacing[1])
        self.arguments = (self.data, grid.shape, scale)  # how kernels take a table

    @classmethod
    def through(cls, backend: Backend, basis: Basis, grid: Grid, values: Array) -> "Table":
        """The spline through `values[x, y]` or `values[x, y, component]`, at all nodes."""
        values = np.ascontiguousarray(np.atleast_3d(values))
        table = cls(backend, basis, grid, values.shape[-1])
        table._upload(values, 0)
        table._fit_rows(range(grid.shape[0]))
        table._fit_columns()
        return table

    def set_values(self, values: Array) -> None:
        """Become the spline through `values[component, x, y]`, given on this rank's rows."""
        rows = self.backend.ranks.share(self.grid.shape[0])
        self._upload(np.moveaxis(np.ascontiguousarray(values), 0, -1), rows.start)
        self.complete()

    def complete(self) -> None:
        """Turn what each rank wrote at its nodes into the whole table."""
        ranks, density = self.backend.ranks, self.basis.density
        share = ranks.share(self.grid.shape[0])
        mine = range(density * share.start, density * share.stop)
        self._fit_rows(mine)
        if ranks.size > 1:
            everything = _exchange_buffer((*self.shape, self.components), self.backend.dtype)
            self._download(everything[mine.start : mine.stop], mine.start)
            ranks.fill_rows(everything.reshape(self.grid.shape[0], -1))
            for theirs in filter(None, (range(mine.start), range(mine.stop, self.shape[0]))):
                self._upload(everything[theirs.start : theirs.stop], theirs.start)
        self._fit_columns()

    def coefficients(self) -> Array:
        """A host copy, [x, y, component], without the halo."""
        result = np.empty((*self.shape, self.components), self.backend.dtype)
        self._download(result, 0)
        return result

    def set_coefficients(self, coefficients: Array) -> None:
        if coefficients.shape != (*self.shape, self.components):
            raise InputError(
                f"stored coefficients have shape {coefficients.shape}, and this model and grid "
                f"need {(*self.shape, self.components)}. Use the model that the run was made with."
            )
        self._upload(np.ascontiguousarray(coefficients), 0)
        self._fill_halo()

    def spectra(self) -> tuple[Fourier, list[Array]]:
        """Of each component's values at the nodes."""
        basis, fourier = self.basis, Fourier(self.grid, ranks=self.backend.ranks)
        rows = self.coefficients()[:: basis.density, :: basis.density][fourier.rows]
        gain = np.ones(())
        for k, h in zip((fourier.kx, fourier.ky), self.grid.spacing, strict=True):
            weights = enumerate(basis.at_nodes(), -basis.lead) if basis.poles else [(0, 1.0)]
            gain = gain * sum(weight * np.cos(k * h * node) for node, weight in weights)
        return fourier, [gain * fourier.forward(rows[..., c]) for c in range(self.components)]

    def refined(self, grid: Grid) -> "Table":
        """The spline through the Fourier series of the values, on a finer grid."""
        fourier, spectra = self.spectra()
        table = Table(self.backend, self.basis, grid, self.components)
        table.set_values(np.array([fourier.inverse(s, grid) for s in spectra], self.backend.dtype))
        return table

    def _upload(self, block: Array, first_row: int) -> None:
        """`block[x, y, component]` may be any transposition of a contiguous array."""
        block = block.astype(self.backend.dtype, copy=False)
        steps = [stride // block.itemsize for stride in block.strides]
        start, run = self.start + first_row * self.stride, self.backend.run_length
        _scatter(block.ravel("K"), self.data, block.shape, steps, start, self.stride, run)

    def _download(self, block: Array, first_row: int) -> None:
        start, run = self.start + first_row * self.stride, self.backend.run_length
        _gather(self.data, block.reshape(len(block), -1), start, self.stride, run)

    def _fit_rows(self, rows: range) -> None:
        n, start = self.components, self.start + rows.start * self.stride
        lines = fit.Lines(len(rows) * n, start, n, self.stride, self.shape[1], n)
        fit.solve(self.backend, self.basis, self.data, lines)

    def _fit_columns(self) -> None:
        count = self.shape[1] * self.components
        lines = fit.Lines(count, self.start, count, 0, self.shape[0], self.stride)
        fit.solve(self.backend, self.basis, self.data, lines)
        self._fill_halo()

    def _fill_halo(self) -> None:
        fit.fill_halo(self.data, *self.shape, self.components, self.basis.lead, self.basis.halo)


@functools.lru_cache(maxsize=4)
def _exchange_buffer(shape: tuple[int, ...], dtype: Any) -> Array:
    return np.empty(shape, dtype)


@quick_launch
@ti.kernel
def _scatter(
    block: Input, data: Buffer, shape: _Shape, steps: _Shape, start: int, stride: int, run: int
):
    ti.loop_config(block_dim=64)
    for i, part in ti.ndrange(shape[0], (shape[1] + run - 1) // run):
        for c in range(shape[2]):
            for j in range(part * run, ti.min((part + 1) * run, shape[1])):
                value = block[i * steps[0] + j * steps[1] + c * steps[2]]
                data[start + i * stride + j * shape[2] + c] = value


@quick_launch
@ti.kernel
def _gather(data: Buffer, block: Output, start: int, stride: int, run: int):
    ti.loop_config(block_dim=64)
    for i, part in ti.ndrange(block.shape[0], (block.shape[1] + run - 1) // run):
        for j in range(part * run, ti.min((part + 1) * run, block.shape[1])):
            block[i, j] = data[start + i * stride + j]
