"""A submap and the sources accumulated with it, and the measures that say when it is full."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..device.code import Value, maximum, trace, variable, zeros
from ..device.launcher import Group, Integer, Output, kernel
from ..device.split import Arrays, Split, StoredArrays
from ..errors import InputError
from ..grid import Array, Grid, Point
from ..spectral.fourier import Fourier
from . import characteristics
from .batches import Runs, batches
from .characteristics import Target
from .jets import determinant, map_jacobian
from .layout import Layout
from .lines import reader, run_length
from .table import Table, along_x, grid_of_coefficients

Spectrum = tuple[Fourier, Array]
VOLUME_STRIDE = 4  # the determinant is checked on every fourth row, a different set each step


class Submap:
    """The displacement X - x, and the sources accumulated since `start`. At first, the identity."""

    def __init__(self, layout: Layout, start: float = 0.0, tables: Sequence[Table] = ()) -> None:
        self.layout, self.start = layout, start
        self.tables = list(tables) or [
            Table(layout.backend, layout.basis, part.grid, part.width) for part in layout.parts
        ]

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.tables)

    def arrays(self) -> Arrays:
        """The coefficients, joined where they share a grid."""
        layout, dimension = self.layout, self.layout.map_grid.dimension

        def joined(tables: Sequence[Table], width: int) -> Split:
            def make(rows: range) -> Array:
                return np.concatenate([t.coefficients(rows) for t in tables], -1)[..., :width]

            return tables[0].saved(width, make)

        arrays: Arrays = {"start": np.array(self.start)}
        if len(self.tables) == 1 or layout.source_grid == layout.map_grid:
            return arrays | {"map": joined(self.tables, dimension + layout.accumulated)}
        sources = joined(self.tables[1:], layout.accumulated)
        return arrays | {"map": self.tables[0].saved(), "sources": sources}

    @classmethod
    def loaded(
        cls, layout: Layout, arrays: StoredArrays, spare: "Submap | None" = None
    ) -> "Submap":
        """On whatever grids the arrays have, and in the tables of `spare` if it has those."""
        dimension = layout.map_grid.dimension
        lead = dimension * ("sources" not in arrays)
        stored = arrays["map"], arrays["map" if lead else "sources"]
        if (count := stored[1].shape[-1] - lead) != layout.accumulated:
            raise InputError(
                f"the stored maps accumulate {count} source(s), and this model has "
                f"{layout.accumulated}. Use the model that the run was made with."
            )
        grids = (grid_of_coefficients(layout.map_grid, layout.basis, a.shape) for a in stored)
        layout = layout.on(*grids)
        submap = spare if spare is not None and spare.layout == layout else cls(layout)
        submap.start = float(arrays.get("start", 0.0))
        first, last = submap.tables[0].rows, submap.tables[-1].rows
        moves = stored[0][first.start : first.stop]
        sources = moves[..., lead:] if lead else stored[1][last.start : last.stop]
        for part, table in zip(layout.parts, submap.tables, strict=True):
            if part.moves:
                table.set_coefficients(moves[..., : part.width])
            else:
                block = sources[..., part.channels.start : part.channels.stop]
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
            for plane, known, own in zip(values, parts, layout.parities_of(part), strict=True):
                plane[:] = known[0].inverse(known[1], part.grid, own) if known else 0
            table.set_values(values, layout.parities_of(part))
        return result

    def spectra(self) -> tuple[list[Spectrum], dict[int, Spectrum]]:
        """Of the displacement's components, and of the sources by their channels."""
        shifts: list[Spectrum] = []
        sources: dict[int, Spectrum] = {}
        for part, table in zip(self.layout.parts, self.tables, strict=True):
            fourier, spectra = table.spectra(self.layout.parities_of(part))
            own = [(fourier, spectrum) for spectrum in spectra]
            shifts += own[: part.lead]
            sources |= zip(part.channels, own[part.lead :], strict=True)
        return shifts, sources

    def advanced(
        self,
        flows: Sequence[Sequence[Table]],
        dt: float,
        step: "Submap | None" = None,
        is_wanted: bool = True,
    ) -> "Submap":
        """After a step. `flows[group]` holds the flow at its start, middle and end.

        The same characteristics fill `step` with the submap of this step alone. Unless it
        `is_wanted`, this one stays as it is.
        """
        result, targets = self, list[Target]()
        if is_wanted:
            result = self.alike()
            targets += result._targets(self.tables)
        if step:
            targets += step._targets([None] * len(step.tables))
        sharing: dict[tuple[Grid, int], list[Target]] = {}
        for target in targets:
            sharing.setdefault((target.part.grid, target.part.group), []).append(target)
        reach = dt * along_x(flows[0])
        for (_, group), together in sharing.items():
            characteristics.advance(together, flows[group], dt, reach)
        return result

    def _targets(self, old: Sequence[Table | None]) -> Iterator[Target]:
        parts = self.layout.parts
        return map(Target, parts, self.tables, old, map(self.layout.parities_of, parts))

    @classmethod
    def blank(cls, layout: Layout) -> "Submap":
        """One that is yet to be filled."""
        backend, basis = layout.backend, layout.basis
        tables = [Table(backend, basis, p.grid, p.width, is_zero=False) for p in layout.parts]
        return cls(layout, 0.0, tables)

    def alike(self) -> "Submap":
        """Another of the same layout and start, which is yet to be filled."""
        return Submap(self.layout, self.start, [table.alike() for table in self.tables])

    def volume_error(self, phase: int, margins: Point = ()) -> float:
        """max |det ∇X - 1| over the nodes of the rows that `phase` selects.

        `margins` are the shares of the other axes that are left out at each end.
        """
        backend, table = self.layout.backend, self.tables[0]
        own = backend.ranks.share(table.grid.shape[0])
        rows = own[(phase - own.start) % VOLUME_STRIDE :: VOLUME_STRIDE]
        skipped = np.multiply(margins or 0, table.grid.shape).astype(int)
        inner = replace(table.grid, shape=tuple((table.grid.shape - 2 * skipped).tolist()))
        tasks, runs = Runs.over(inner, range(len(rows)), run_length(backend.lanes, 1))
        corner = rows.start, *skipped[1:].tolist()
        worst = np.zeros(tasks, backend.dtype)
        volume(backend, tasks, runs, corner, table.grid.cells * 2, table.spline, worst)
        return backend.ranks.max(worst.max(initial=0))

    def steepness(self) -> float:
        """The root mean square of the displacement, in cells. Its slopes have so many units of
        round-off."""
        grid, ranks = self.layout.map_grid, self.layout.backend.ranks
        in_cells = self.tables[0].at_nodes()[..., : grid.dimension] / grid.spacing
        return float(ranks.sum(np.sum(in_cells**2)) / (grid.points * grid.dimension)) ** 0.5

    def spectral_tail(self, map_edge: Point, source_edge: Point) -> float:
        """The largest relative amplitude, of any component, beyond its wavenumbers."""
        (shifts, sources), layout = self.spectra(), self.layout
        edges = [map_edge] * len(shifts) + [source_edge] * len(sources)
        parts = zip([*shifts, *sources.values()], edges, layout.parities, strict=False)
        return max(
            fourier.outer_share(spectrum, edge, parity, layout.backend.dtype)
            for (fourier, spectrum), edge, parity in parts
        )


@kernel
def volume(
    task: Value, runs: Group, corner: Integer, cells: Integer, table: Group, worst: Output
) -> None:
    (first, length), errors = runs.of(task), zeros(trace.lanes)
    first[0] = VOLUME_STRIDE * first[0]
    first = first + corner
    line = reader(table, cells, first, length, order=1)
    for offset, count in batches(length):
        jet = line(offset, count)[:, : len(first)]
        errors.set(maximum(errors, abs(determinant(map_jacobian(jet[1:])) - 1)))
    lanes = (variable(errors.lane(p)) for p in range(trace.lanes))
    worst.at(task).set(functools.reduce(maximum, lanes))
