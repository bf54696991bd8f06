"""A submap and the sources accumulated with it, and the measures that say when it is full."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Output, ti
from ..errors import InputError
from ..grid import Array, Point
from ..spectral.fourier import Fourier
from . import characteristics
from .interpolation import Kind, interpolator, node_of
from .jets import map_jacobian, terms_at
from .layout import Layout
from .table import Table

Spectrum = tuple[Fourier, Array]
VOLUME_STRIDE = 4  # the determinant is checked on every fourth row, a different set each step


class Submap:
    """The displacement X - x, and the sources accumulated since `start`. At first, the identity."""

    def __init__(self, layout: Layout, start: float = 0.0, tables: Sequence[Table] = ()) -> None:
        self.layout, self.start = layout, start
        self.tables = list(tables) or [
            Table(layout.backend, layout.basis, part.grid, part.width) for part in layout.parts
        ]
        self.nbytes = sum(table.nbytes for table in self.tables)

    def arrays(self) -> dict[str, Array]:
        """Host copies of the coefficients, joined where they share a grid."""
        blocks, layout = [table.coefficients() for table in self.tables], self.layout
        if len(blocks) == 1:
            arrays = {"map": blocks[0]}
        elif layout.source_grid == layout.map_grid:
            used = layout.map_grid.dimension + layout.accumulated
            arrays = {"map": np.concatenate(blocks, -1)[..., :used]}
        else:
            sources = np.concatenate(blocks[1:], -1)[..., : layout.accumulated]
            arrays = {"map": blocks[0], "sources": sources}
        return arrays | {"start": np.array(self.start)}

    @classmethod
    def loaded(
        cls, layout: Layout, arrays: Mapping[str, Array], spare: "Submap | None" = None
    ) -> "Submap":
        """On whatever grids the arrays have, and in the tables of `spare` if it has those."""
        dimension = layout.map_grid.dimension
        blocks = arrays["map"], arrays.get("sources", arrays["map"][..., dimension:])
        if blocks[1].shape[-1] != layout.accumulated:
            raise InputError(
                f"the stored maps accumulate {blocks[1].shape[-1]} source(s), and this model has "
                f"{layout.accumulated}. Use the model that the run was made with."
            )
        shapes = [tuple(n // layout.basis.density for n in block.shape[:-1]) for block in blocks]
        layout = layout.on(*(replace(layout.map_grid, shape=shape) for shape in shapes))
        submap = spare if spare is not None and spare.layout == layout else cls(layout)
        submap.start = float(arrays.get("start", 0.0))
        for part, table in zip(layout.parts, submap.tables, strict=True):
            if part.moves:
                table.set_coefficients(blocks[0][..., : part.width])
            else:
                block = blocks[1][..., part.channels.start : part.channels.stop]
                padding = [(0, 0)] * dimension + [(0, part.width - block.shape[-1])]
                table.set_coefficients(np.pad(block, padding))
        return submap

    def source(self, channel: int) -> tuple[Table, int]:
        """The table that accumulates a channel, and which of its components that is."""
        parts = zip(self.layout.parts, self.tables, strict=True)
        part, table = next(pair for pair in parts if channel in pair[0].channels)
        return table, part.lead + channel - part.channels.start

    def refined(self, layout: Layout) -> "Submap":
        """On finer grids, where the displacement and the sources may no longer share a table."""
        shifts, sources = self.spectra()
        result = Submap(layout, self.start)
        for part, table in zip(layout.parts, result.tables, strict=True):
            parts = [*shifts[: part.lead], *(sources.get(channel) for channel in part.channels)]
            shape = part.grid.shape_of(layout.backend.ranks.share(part.grid.shape[0]))
            values = np.zeros((part.width, *shape), layout.backend.dtype)
            for plane, known in zip(values, parts, strict=True):
                plane[:] = known[0].inverse(known[1], part.grid) if known else 0
            table.set_values(values)
        return result

    def spectra(self) -> tuple[list[Spectrum], dict[int, Spectrum]]:
        """Of the displacement's components, and of the sources by their channels."""
        shifts: list[Spectrum] = []
        sources: dict[int, Spectrum] = {}
        for part, table in zip(self.layout.parts, self.tables, strict=True):
            fourier, spectra = table.spectra()
            own = [(fourier, spectrum) for spectrum in spectra]
            shifts += own[: part.lead]
            sources |= zip(part.channels, own[part.lead :], strict=True)
        return shifts, sources

    def advance(self, result: "Submap", flows: Sequence[Sequence[Table]], dt: float) -> None:
        """`flows[group]` holds the flow at the start, middle and end of the step."""
        result.start = self.start
        for part, old, new in zip(self.layout.parts, self.tables, result.tables, strict=True):
            characteristics.advance(part, old, new, flows[part.group], dt)

    def volume_error(self, phase: int) -> float:
        """max |det ∇X - 1| over the nodes of the rows that `phase` selects."""
        backend, table = self.layout.backend, self.tables[0]
        rows = range(phase % VOLUME_STRIDE, table.grid.shape[0], VOLUME_STRIDE)
        share, run = backend.ranks.share(len(rows)), backend.run_length
        lines, runs = len(table.grid.lines_of(range(1))), -(-table.grid.shape[-1] // run)
        worst = np.zeros((len(share), lines, runs), backend.dtype)
        if share:
            _volume_kernel(table.kind)(*table.arguments, rows[share.start], run, worst)
        return backend.ranks.max(worst.max(initial=0))

    def spectral_tail(self, map_edge: Point, source_edge: Point) -> float:
        """The largest relative amplitude, of any component, beyond its wavenumbers."""
        (shifts, sources), dtype = self.spectra(), self.layout.backend.dtype
        edges = [map_edge] * len(shifts) + [source_edge] * len(sources)
        parts = zip([*shifts, *sources.values()], edges, strict=True)
        return max(fourier.tail(spectrum, edge, dtype) for (fourier, spectrum), edge in parts)


@functools.cache
def _volume_kernel(kind: Kind) -> Any:
    real: Any = kind.real
    _, lanes, dimension, _, width = kind
    counts: Any = kind.counts
    point: Any = kind.point
    jets, last = interpolator(kind, dimension, 1), dimension - 1

    @quick_launch
    @ti.kernel
    def volume(data: Buffer, cells: counts, scale: point, first_row: int, run: int, worst: Output):
        ti.loop_config(block_dim=8 if lanes > 1 else 128)
        for row, line, part in ti.ndrange(worst.shape[0], worst.shape[1], worst.shape[2]):
            error, end = real(0.0), ti.min(cells[last], (part + 1) * run)
            number = (first_row + VOLUME_STRIDE * row) * worst.shape[1] + line
            for batch in range(part * run // lanes, (end + lanes - 1) // lanes):
                nodes = ti.Matrix.zero(real, dimension, lanes)
                for p in range(lanes):
                    nodes[:, p] = node_of(number, batch * lanes + p, cells) / scale
                jet = jets(data, width, 0, cells, scale, nodes, end - batch * lanes)
                for p in range(lanes):
                    terms = terms_at(jet, p, dimension + 1)
                    jacobian = map_jacobian([terms[1 + i] for i in ti.static(range(dimension))])
                    error = ti.max(error, ti.abs(jacobian.determinant() - 1))
            worst[row, line, part] = error

    return volume
