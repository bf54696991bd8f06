"""An interpolant with several components, of which each rank's device holds a slab."""

import functools
import math
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..device.backend import Backend
from ..device.ranks import Communicator
from ..device.split import Split, Stored
from ..errors import InputError
from ..grid import Array, Grid, Parity, shape_text
from ..spectral.fourier import Fourier
from ..spectral.lines import along
from ..spectral.parity import MIRRORED, Parities, listed
from ..spectral.transforms import fourier_on
from . import copying, fit
from .basis import NODES, Basis
from .copying import Placing
from .interpolation import Spline
from .slab import Slab


class Table:
    """Coefficients [x, y, component] or [x, y, z, component], with a periodic halo around them.

    The first node is at position 0, whatever the grid's origin. Between walls, a few nodes of a
    *gap* follow the last, so kernels read every table as a periodic one.
    """

    def __init__(
        self, backend: Backend, basis: Basis, grid: Grid, components: int, is_zero: bool = True
    ) -> None:
        """Unless it `is_zero`, it is yet to be filled."""
        self.backend, self.basis, self.grid, self.components = backend, basis, grid, components
        gaps = [basis.gap * (axis in grid.walls) for axis in range(grid.dimension)]
        self._cells = tuple(nodes + gap for nodes, gap in zip(grid.shape, gaps, strict=True))
        self.shape = tuple(basis.density * cells for cells in self._cells)
        padded = [count + basis.halo for count in self.shape]
        self._strides = tuple(components * math.prod(padded[n + 1 :]) for n in range(len(padded)))
        slab = Slab(backend.ranks, basis, self._cells[0], gaps[0])
        self.rows = slab.own_rows()  # of coefficients
        self.node_rows = backend.ranks.share(grid.shape[0])
        self._allocate(slab, is_zero)

    @classmethod
    def through(
        cls, backend: Backend, basis: Basis, grid: Grid, values: Array, parity: Parities = ()
    ) -> "Table":
        """The spline through a field's values, or those of a stack of fields, at all nodes."""
        values = values.reshape(-1, *grid.shape)
        table = cls(backend, basis, grid, len(values))
        table.set_values(values[:, table.node_rows.start : table.node_rows.stop], parity)
        return table

    @property
    def nbytes(self) -> int:
        """On the rank that has most. All must decide alike what stays in memory."""
        return self.slab.most_rows * self._strides[0] * self.backend.dtype.itemsize

    @property
    def spline(self) -> Spline:
        return Spline(self.basis, self.components, self.data, *self._geometry)

    def alike(self) -> "Table":
        """Another of the same shape and margin, which is yet to be filled."""
        other = object.__new__(Table)
        vars(other).update(vars(self), data=self.backend.leased(self.data.size))
        return other

    def set_values(self, values: Array, parity: Parities = ()) -> None:
        """Become the spline through `values[component, x, ...]`, given on this rank's rows."""
        self._upload(last_of(values))
        self.complete(parity)

    def set_gained(self, values: Array, parity: Parities) -> None:
        """Likewise, from values whose modes have been divided by `node_gain`. Along periodic axes
        those are the coefficients, which spares a fit."""
        if not self.grid.walls:
            return self.set_coefficients(last_of(values))
        self._upload(last_of(values))
        self.complete(parity, self.grid.walls)

    def complete(self, parity: Parities = (), axes: Container[int] = range(3)) -> None:
        """Turn the values that each rank wrote at its nodes into the spline through them."""
        if self.basis is NODES:  # a rank reads only its own
            return
        about, is_shared = (self.backend, self.basis, self.data), self.backend.ranks.size > 1
        # From the last axis on, so that each fit also serves the halos of those before it.
        for axis in range(self.grid.dimension - 1, is_shared - 1, -1):
            if axis in self.grid.walls and self.basis.gap:
                fit.fill_gap(*about, self._lines[axis], *self._signs(parity, axis))
            (fit.solve if axis in axes else fit.fill_halo)(*about, self._lines[axis])
        if is_shared:
            if self.slab.gap:
                self._fill_gap_between_ranks(*self._signs(parity, 0))
            if 0 in axes:
                fit.solve_across_ranks(*about, self._lines[0], np.diff(self.slab.edges))
            self._copy_between_ranks()

    def coefficients(self, rows: range | None = None) -> Array:
        """A host copy [x, ..., component] of this rank's rows, or of some of them."""
        rows = self.rows if rows is None else rows
        block = np.empty((len(rows), *self.shape[1:], self.components), self.backend.dtype)
        self._download(self._placing(block, rows.start), block)
        return block

    def set_coefficients(self, coefficients: Array) -> None:
        """From this rank's rows."""
        if coefficients.shape != (needed := (len(self.rows), *self.shape[1:], self.components)):
            raise InputError(
                f"stored coefficients have shape {coefficients.shape}, and this model and grid "
                f"need {needed}. Use the model that the run was made with."
            )
        self._upload(coefficients, with_halo=True)
        if self.backend.ranks.size > 1:
            self._copy_between_ranks()

    def saved(self, width: int = 0, make: Callable[[range], Array] | None = None) -> Split:
        """Its first components, or as many that `make` gives for the same rows."""
        width = width or self.components
        make = make or (lambda rows: self.coefficients(rows)[..., :width])
        return Split.by_rows((*self.shape, width), self.backend.dtype, self.rows, make)

    def load(self, stored: Stored) -> None:
        self.set_coefficients(stored[self.rows.start : self.rows.stop])

    def spectra(self, parities: list[Parity]) -> tuple[Fourier, Array]:
        """Of the values at the nodes, of as many components as there are `parities`."""
        fourier, gain = _node_transform(self.grid, self.basis, self.backend.ranks)
        spectra = fourier.forward(first_of(self.at_nodes())[: len(parities)], parities)
        return fourier, gain * spectra

    def at_nodes(self) -> Array:
        """What `set_gained` takes, with the components last. Hermite's slopes are left out."""
        basis, rows = self.basis, self.rows
        if self.slab.gap:
            rows = range(rows.start - basis.lead, self.node_rows.stop + basis.lead)
        block = self.coefficients(rows)[(slice(None, None, basis.density),) * self.grid.dimension]
        for axis in self.grid.walls if basis.gap else ():
            lines = np.roll(block, basis.lead, axis) if axis else block
            count, weights = lines.shape[axis] - basis.gap, enumerate(basis.at_nodes())
            block = np.asarray(sum(w * lines[along(axis, slice(n, n + count))] for n, w in weights))
        return block

    def refined(self, grid: Grid, parities: list[Parity]) -> "Table":
        """The spline through the Fourier series of the values, on a finer grid."""
        if grid == self.grid:
            return self
        fourier, spectra = self.spectra(parities)
        spectra *= 1 / node_gain(fourier.wavevector, grid, self.basis)
        table = Table(self.backend, self.basis, grid, self.components, is_zero=False)
        table.set_gained(fourier.inverse(spectra, grid, parities), parities)
        return table

    def margin_for(self, grid: Grid, distance: float) -> int:
        """To be read up to a distance along x from each rank's nodes of a grid."""
        if self.slab.is_whole:
            return self.slab.margin
        step = self.grid.cells[0] / grid.cells[0]
        return self.slab.margin_for(grid.shape[0], step, distance / self.grid.spacing[0])

    def widen(self, grid: Grid, distance: float) -> None:
        """To at least `margin_for` these."""
        self.set_margin(max(self.slab.margin, self.margin_for(grid, distance)))

    def set_margin(self, margin: int) -> None:
        if margin != self.slab.margin:
            own = self.coefficients()
            del self.data  # frees it first
            self._allocate(replace(self.slab, margin=margin))
            self.set_coefficients(own)

    def _allocate(self, slab: Slab, is_zero: bool = True) -> None:
        backend, grid, width = self.backend, self.grid, self.components
        what = f"a {self.basis.name} table on {shape_text(grid.cells)} cells"
        backend.check_size(slab.most_rows * self._strides[0], what)
        self.slab, self._first, held = slab, slab.rows().start, slab.held()
        self.length = len(slab.rows()) * self._strides[0]
        # Kernels read whole vectors, and so up to a batch of entries beyond the last.
        count = self.length + backend.lanes * width
        self.data = backend.numbers(count) if is_zero else backend.leased(count)
        scale = tuple(1 / spacing for spacing in grid.spacing)
        self._geometry = self._cells, held.start, len(held), self._strides, scale
        self._lines = [self._lines_along(axis) for axis in range(grid.dimension)]
        self._uploads: dict[Hashable, Placing] = {}  # those that are alike share it

    def _upload(self, block: Array, with_halo: bool = False) -> None:
        """From `block[x, ..., component]`, which may lie in memory component by component."""
        is_dense = block.flags.c_contiguous or first_of(block).flags.c_contiguous
        block = block.astype(self.backend.dtype, "K" if is_dense else "C", copy=False)
        if (key := (block.shape, block.strides, with_halo)) not in self._uploads:
            self._uploads[key] = self._placing(block, self.rows.start, with_halo)
        placing = self._uploads[key]
        copying.upload(self.backend, placing.tasks, placing, block.ravel("K"), self.data)

    def _download(self, placing: Placing, block: Array) -> None:
        copying.download(self.backend, placing.tasks, placing, self.data, block.reshape(-1))

    def _placing(self, block: Array, first_row: int, with_halo: bool = False) -> Placing:
        """A plane's rows have one line each. The halo along x is other ranks', if there are any."""
        lines, basis = block if block.ndim == 4 else block[:, None], self.basis
        steps = tuple(stride // lines.itemsize for stride in lines.strides)
        strides = (self._strides[0], *self._strides[-2:], 1)
        start = self._start(first_row) + basis.lead * sum(self._strides[1:])
        shape, first = list(lines.shape), [0, 0, 0]
        for axis, wraps in enumerate((self.backend.ranks.size == 1, block.ndim == 4, True)):
            if with_halo and wraps:
                shape[axis] += basis.halo
                first[axis] = -basis.lead
                start -= basis.lead * strides[axis]
        run = self.backend.run_length
        return Placing(tuple(shape), start, strides, lines.shape[:3], tuple(first), steps, run)

    def _start(self, row: int) -> int:
        return (row - self._first) * self._strides[0]

    def _lines_along(self, axis: int) -> fit.Lines:
        """This rank's along an axis, in the halos of the later axes too."""
        start, step = self._start(self.rows.start), self._strides[axis]
        if not axis:
            return fit.Lines(1, start, 0, len(self.rows), step)
        apart = self._strides[axis - 1]
        sheets = len(self.rows) * self._strides[0] // apart
        return fit.Lines(sheets, start + self.basis.lead * step, apart, self.shape[axis], step)

    def _signs(self, parity: Parities, axis: int) -> tuple[list[int], bool]:
        """Of its components, and whether all are their own mirror images."""
        kinds = [own[axis] for own in listed(parity, self.components)]
        return [1 if kind > 0 else -1 for kind in kinds], {*map(abs, kinds)} == {MIRRORED}

    def _fill_gap_between_ranks(self, signs: list[int], is_mirrored: bool) -> None:
        """Each adds what its own rows give."""
        backend, nodes, own = self.backend, self.grid.shape[0], self.node_rows
        bridge = np.stack([self.basis.bridge(nodes, sign, is_mirrored) for sign in signs], -1)
        row = self._strides[0] // len(signs), len(signs)
        gap, count = np.zeros((self.slab.gap, *row), backend.dtype), bridge.shape[1]
        for first, weights in ((0, bridge), (nodes - count, bridge[::-1, ::-1])):
            if rows := range(max(first, own.start), min(first + count, own.stop)):
                numbers = np.empty((len(rows), *row), backend.dtype)
                self._download(self._flat(rows.start - self._first, numbers), numbers)
                gap += np.einsum("gnc,nlc->glc", weights[:, np.subtract(rows, first)], numbers)
        gap = backend.ranks.sum(gap)
        if self.rows.stop > nodes:
            placing = self._flat(nodes - self._first, gap)
            copying.upload(backend, placing.tasks, placing, gap.ravel(), self.data)

    def _flat(self, first_row: int, numbers: Array) -> Placing:
        """For whole rows, counted among those in memory."""
        return Placing.flat(first_row * self._strides[0], numbers.size, self.backend.run_length)

    def _copy_between_ranks(self) -> None:
        backend, row = self.backend, self._strides[0]
        sent, received = (
            [(rank, np.empty(count * row, backend.dtype), first) for rank, first, count in blocks]
            for blocks in self.slab.copies()
        )
        for _, numbers, first in sent:
            self._download(self._flat(first, numbers), numbers)
        backend.ranks.exchange(*([block[:2] for block in blocks] for blocks in (sent, received)))
        for _, numbers, first in received:
            placing = self._flat(first, numbers)
            copying.upload(backend, placing.tasks, placing, numbers, self.data)


def last_of(planes: Array) -> Array:
    """With its components moved from the first axis to the last."""
    return planes.transpose(*range(1, planes.ndim), 0)


def first_of(entries: Array) -> Array:
    """The inverse."""
    return entries.transpose(-1, *range(entries.ndim - 1))


def along_x(tables: Sequence[Table]) -> float:
    """A bound on their first components: the displacement or the velocity along x. It says how
    wide margins must be, so a process that is alone does without."""
    backend, most = tables[0].backend, 0.0
    for table in tables if backend.ranks.size > 1 else ():
        lines, width = table._lines[0], table.components
        entries = lines.length * lines.step // width
        found = np.zeros(-(-entries // copying.SCANNED), backend.dtype)
        copying.largest(backend, len(found), table.data, lines.start, width, entries, found)
        most = np.maximum(most, table.basis.overshoot**table.grid.dimension * found.max(initial=0))
    return backend.ranks.max(most)


@functools.lru_cache(maxsize=2)
def _node_transform(grid: Grid, basis: Basis, ranks: Communicator) -> tuple[Fourier, Array]:
    fourier = fourier_on(grid, ranks=ranks)
    return fourier, node_gain(fourier.wavevector, grid, basis)


def node_gain(wavevector: Sequence[Array], grid: Grid, basis: Basis) -> Array:
    """From the modes of a table's coefficients to those of its values, along periodic axes."""
    gain = np.ones(())
    for axis, (k, h) in enumerate(zip(wavevector, grid.spacing, strict=True)):
        if basis.poles and axis not in grid.walls:
            weights = enumerate(basis.at_nodes(), -basis.lead)
            gain = gain * sum(weight * np.cos(k * h * node) for node, weight in weights)
    return gain


def grid_of_coefficients(like: Grid, basis: Basis, shape: Sequence[int]) -> Grid:
    """Over the same box."""
    gaps = (basis.gap * (axis in like.walls) for axis in range(like.dimension))
    return replace(
        like, shape=tuple(n // basis.density - gap for n, gap in zip(shape, gaps, strict=False))
    )
