"""How a displacement and any number of sources are divided among tables.

Kernels are compiled for each width of table, and wide ones compile slowly. So beyond the first
table, sources go in groups of one width, and many of them cost no more to compile than a few.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ..device.backend import Backend
from ..grid import Grid, Parity
from .basis import Basis

GROUP = 3


def groups(widths: Sequence[int]) -> list[range]:
    """The channels of sources that share each table of the flow, after its velocity.

    Scalars fill groups, of which the last is padded. Where there are vectors, each field is alone.
    """
    ends = list(itertools.accumulate(widths, initial=0))
    if ends[-1] > len(widths):
        return list(itertools.starmap(range, itertools.pairwise(ends)))
    first = len(widths) if len(widths) <= 2 else 1
    return [range(first), *(range(n, n + GROUP) for n in range(first, len(widths), GROUP))]


class Part(NamedTuple):
    """One table of a submap."""

    grid: Grid
    group: int  # the table of the flow that drives it
    moves: bool  # whether it starts with the displacement
    channels: range  # of the sources that it accumulates
    is_potential: bool = False  # whether those are the components of a vector's potential

    @property
    def lead(self) -> int:
        """The components before its sources."""
        return self.grid.dimension * self.moves

    @property
    def width(self) -> int:
        return self.lead + len(self.channels)


@dataclass(frozen=True)
class Layout:
    backend: Backend
    basis: Basis
    map_grid: Grid
    source_grid: Grid
    accumulated: int  # channels that a submap accumulates: the first of the flow's
    widths: tuple[int, ...]  # of each of the flow's sources, in channels
    parities: tuple[Parity, ...]  # of each of the flow's channels, the velocity's first

    @cached_property
    def parts(self) -> list[Part]:
        """The displacement's comes first."""
        has_vectors = sum(self.widths) > len(self.widths)
        first, *others = groups(self.widths)
        parts = [
            Part(self.source_grid, number, False, group, has_vectors and len(group) > 1)
            for number, group in enumerate([first[: self.accumulated], *others])
            if group.start < self.accumulated
        ]
        if parts and self.source_grid == self.map_grid:
            return [parts[0]._replace(moves=True), *parts[1:]]
        return [Part(self.map_grid, 0, True, range(0)), *parts]

    def parities_of(self, part: Part) -> list[Parity]:
        sources = self.parities[self.map_grid.dimension :]
        return [*self.parities[: part.lead], *(sources[n] for n in part.channels)]

    def on(self, map_grid: Grid, source_grid: Grid) -> "Layout":
        return replace(self, map_grid=map_grid, source_grid=source_grid)
