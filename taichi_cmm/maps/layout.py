"""How a displacement and any number of sources are divided among tables.

Kernels are compiled for each width of table, and wide ones compile slowly. So beyond the first
table, sources go in groups of one width, and many of them cost no more to compile than a few.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ..device.backend import Backend
from ..grid import DIMENSION, Grid
from .basis import Basis

GROUP = 3


def groups(sources: int) -> list[range]:
    """The sources that share each table of the flow, after its velocity. The last is padded."""
    first = sources if sources <= 2 else 1
    return [range(first), *(range(n, n + GROUP) for n in range(first, sources, GROUP))]


class Part(NamedTuple):
    """One table of a submap."""

    grid: Grid
    group: int  # the table of the flow that drives it
    moves: bool  # whether it starts with the displacement
    sources: range

    @property
    def lead(self) -> int:
        """The components before its sources."""
        return DIMENSION * self.moves

    @property
    def width(self) -> int:
        return self.lead + len(self.sources)


@dataclass(frozen=True)
class Layout:
    backend: Backend
    basis: Basis
    map_grid: Grid
    source_grid: Grid
    sources: int  # that a submap accumulates: the first of the flow's
    flow_sources: int

    @cached_property
    def parts(self) -> list[Part]:
        """The displacement's comes first."""
        first, *others = groups(self.flow_sources)
        first = first[: self.sources]
        parts = [Part(self.map_grid, 0, True, first)]
        if first and self.source_grid != self.map_grid:
            parts = [
                Part(self.map_grid, 0, True, range(0)),
                Part(self.source_grid, 0, False, first),
            ]
        return parts + [
            Part(self.source_grid, number, False, group)
            for number, group in enumerate(others, 1)
            if group.start < self.sources
        ]

    def on(self, map_grid: Grid, source_grid: Grid) -> "Layout":
        return replace(self, map_grid=map_grid, source_grid=source_grid)
