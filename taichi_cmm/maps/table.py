"""A periodic interpolant with several components, held on the device."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..device.backend import Backend
from ..device.code import INDEX_MASK, Value, loop, minimum, plain_loop, variable
from ..device.launcher import Buffer, Group, Input, Integer, Output, kernel
from ..device.parallel import Communicator
from ..errors import InputError
from ..grid import Array, Grid, shape_text
from ..spectral.fourier import Fourier
from . import fit
from .basis import NODES, Basis
from .interpolation import Spline


class Table:
    """Coefficients [x, y, component] or [x, y, z, component], with a periodic halo around them.

    The first node is at position 0, whatever the grid's origin.
    """

    def __init__(self, backend: Backend, basis: Basis, grid: Grid, components: int) -> None:
        self.backend, self.basis, self.grid, self.components = backend, basis, grid, components
        self.shape = tuple(basis.density * cells for cells in grid.shape)
        padded = [count + basis.halo for count in self.shape]
        self._strides = [components * math.prod(padded[n + 1 :]) for n in range(len(padded))]
        self.length = components * math.prod(padded)
        if self.length > INDEX_MASK:
            raise InputError(
                f"a {basis.name} table on {shape_text(grid.shape)} cells has more numbers "
                f"than the kernels can index, {INDEX_MASK:,}. Use a smaller grid."
            )
        self.nbytes = self.length * backend.dtype.itemsize
        # Kernels read whole vectors, and so up to a batch of entries beyond the last.
        self.data = backend.numbers(self.length + backend.lanes * components)
        scale = [1 / spacing for spacing in grid.spacing]
        self.spline = Spline(basis, components, self.data, grid.shape, self._strides, scale)

    @classmethod
    def through(cls, backend: Backend, basis: Basis, grid: Grid, values: Array) -> "Table":
        """The spline through a field's values, or those of a stack of fields, at all nodes."""
        values = np.ascontiguousarray(values).reshape(-1, *grid.shape)
        table = cls(backend, basis, grid, len(values))
        table._upload(np.moveaxis(values, 0, -1), 0)
        table._fit_within(range(grid.shape[0]))
        table._fit_across_rows()
        return table

    def set_values(self, values: Array) -> None:
        """Become the spline through `values[component, x, ...]`, given on this rank's rows."""
        rows = self.backend.ranks.share(self.grid.shape[0])
        self._upload(np.moveaxis(np.ascontiguousarray(values), 0, -1), rows.start)
        self.complete()

    def complete(self) -> None:
        """Turn what each rank wrote at its nodes into the whole table."""
        if self.basis is NODES:  # a rank reads only its own
            return
        ranks, density = self.backend.ranks, self.basis.density
        share = ranks.share(self.grid.shape[0])
        mine = range(density * share.start, density * share.stop)
        self._fit_within(mine)
        if ranks.size > 1:
            everything = _exchange_buffer((*self.shape, self.components), self.backend.dtype)
            self._download(everything[mine.start : mine.stop], mine.start)
            ranks.fill_rows(everything.reshape(self.grid.shape[0], -1))
            for theirs in filter(None, (range(mine.start), range(mine.stop, self.shape[0]))):
                self._upload(everything[theirs.start : theirs.stop], theirs.start)
            self._fill_halo(first_axis=1)
        self._fit_across_rows()

    def coefficients(self) -> Array:
        """A host copy, [x, ..., component], without the halo."""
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

    def spectra(self) -> tuple[Fourier, Array]:
        """Of each component's values at the nodes."""
        fourier, gain = _node_transform(self.grid, self.basis, self.backend.ranks)
        nodes = (slice(None, None, self.basis.density),) * self.grid.dimension
        spectra = fourier.forward(np.moveaxis(self.coefficients()[nodes][fourier.rows], -1, 0))
        return fourier, gain * spectra

    def refined(self, grid: Grid) -> "Table":
        """The spline through the Fourier series of the values, on a finer grid."""
        fourier, spectra = self.spectra()
        table = Table(self.backend, self.basis, grid, self.components)
        table.set_values(fourier.inverse(spectra, grid))
        return table

    def _upload(self, block: Array, first_row: int) -> None:
        """`block[x, ..., component]` may be any transposition of a contiguous array."""
        block = block.astype(self.backend.dtype, copy=False)
        upload(self.backend, *self._placing(block, first_row), block.ravel("K"), self.data)

    def _download(self, block: Array, first_row: int) -> None:
        download(self.backend, *self._placing(block, first_row), self.data, block.reshape(-1))

    def _placing(self, block: Array, first_row: int) -> tuple[int, "_Placing"]:
        """With the number of tasks. A plane's rows have one line each."""
        lines, run = block if block.ndim == 4 else block[:, None], self.backend.run_length
        steps = [stride // lines.itemsize for stride in lines.strides]
        strides = (self._strides[0], *self._strides[-2:], 1)
        start = self.basis.lead * sum(self._strides) + first_row * self._strides[0]
        tasks = math.prod(lines.shape[:2]) * -(-lines.shape[2] // run)
        return tasks, _Placing(lines.shape, steps, start, strides, run)

    def _lines(self, axis: int, rows: range) -> fit.Lines:
        """All those along an axis, in the halo too. Along the first they cross every row."""
        step, apart = self._strides[axis], self._strides[axis - 1]
        start, sheets = self.basis.lead * step, 1
        if axis:
            start += (self.basis.lead + rows.start) * self._strides[0]
            sheets = len(rows) * self._strides[0] // apart
        return fit.Lines(sheets, start, apart, self.shape[axis], step)

    def _fit_within(self, rows: range) -> None:
        """From the last axis on, so that each fit also serves the halos of those before it."""
        for axis in range(self.grid.dimension - 1, 0, -1):
            fit.solve(self.backend, self.basis, self.data, self._lines(axis, rows))

    def _fit_across_rows(self) -> None:
        fit.solve(self.backend, self.basis, self.data, self._lines(0, range(0)))

    def _fill_halo(self, first_axis: int = 0) -> None:
        for axis in reversed(range(first_axis, self.grid.dimension)):
            lines = self._lines(axis, range(self.shape[0]))
            fit.fill_halo(self.backend, self.basis, self.data, lines)


@functools.lru_cache(maxsize=2)
def _node_transform(grid: Grid, basis: Basis, ranks: Communicator) -> tuple[Fourier, Array]:
    """With the gain from a table's coefficients to its values."""
    fourier, gain = Fourier(grid, ranks=ranks), np.ones(())
    for k, h in zip(fourier.wavevector, grid.spacing, strict=True):
        weights = enumerate(basis.at_nodes(), -basis.lead) if basis.poles else [(0, 1.0)]
        gain = gain * sum(weight * np.cos(k * h * node) for node, weight in weights)
    return fourier, gain


@functools.lru_cache(maxsize=4)
def _exchange_buffer(shape: tuple[int, ...], dtype: Any) -> Array:
    return np.empty(shape, dtype)


class _Placing(NamedTuple):
    """Where a block's numbers are, by row, line in that, node and component."""

    shape: Integer
    steps: Integer  # on the host
    start: Integer  # in the table
    strides: Integer
    run: Integer

    def pairs(self, task: Value) -> Iterator[tuple[Value, Value]]:
        """A kernel's loop over the places of a task's numbers, on the host and in the table."""
        in_line = (self.shape[2] + self.run - 1) // self.run
        line, node = task // in_line, task % in_line * self.run
        for component in loop(self.shape[3]):
            first = np.array([line // self.shape[1], line % self.shape[1], node, component])
            on_host, in_table = first @ self.steps, self.start + first @ self.strides
            step, stride = variable(self.steps[2]), variable(self.strides[2])
            for _ in plain_loop(minimum(self.shape[2] - node, self.run)):
                yield on_host, in_table
                on_host.set(on_host + step)
                in_table.set(in_table + stride)


@kernel
def upload(task: Value, placing: Group, block: Input, table: Buffer) -> None:
    for on_host, in_table in placing.pairs(task):
        table.at(in_table).set(block.at(on_host))


@kernel
def download(task: Value, placing: Group, table: Buffer, block: Output) -> None:
    for on_host, in_table in placing.pairs(task):
        block.at(on_host).set(table.at(in_table))
