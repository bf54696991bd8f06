"""Which rows of a table a rank holds, and from whom it gets those that are not its own."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..device.ranks import Communicator
from ..grid import Array
from .basis import Basis

SLACK = 1 / 64  # of a cell: two kernels may round one position to either side of a node


class Block(NamedTuple):
    """Rows of a table's entries that one rank copies to another."""

    other: int  # the rank
    first: int  # among the rows in this one's memory
    rows: int


@dataclass(frozen=True)
class Slab:
    """A rank owns its share of the `cells` along x. It *holds* `margin` more on each side: it has
    every entry that a point in them reads. A process that is alone holds all.

    Between walls, the last rank also owns the cells of the `gap`."""

    ranks: Communicator
    basis: Basis
    cells: int
    gap: int = 0
    margin: int = 0

    @functools.cached_property
    def edges(self) -> Array:
        """Where each rank's own cells start, and where the last one's end."""
        return np.append(self.ranks.edges(self.cells - self.gap)[:-1], self.cells)

    @functools.cached_property
    def _most(self) -> int:
        return int(np.diff(self.edges).max())

    def _own(self, rank: int | None) -> range:
        return range(*self.edges[self.ranks.rank if rank is None else rank :][:2].tolist())

    def _owner(self, cell: Any) -> Any:
        return np.searchsorted(self.edges, cell, "right") - 1

    @functools.cached_property
    def is_whole(self) -> bool:
        return self._most + 2 * self.margin >= self.cells

    def held(self, rank: int | None = None) -> range:
        """They may go on periodically past either end."""
        own, margin = self._own(rank), self.margin
        return range(self.cells) if self.is_whole else range(own.start - margin, own.stop + margin)

    def own_rows(self, rank: int | None = None) -> range:
        """Of entries, of which a Hermite cell has two."""
        own = self._own(rank)
        return range(self.basis.density * own.start, self.basis.density * own.stop)

    def rows(self, rank: int | None = None) -> range:
        """Those of entries that are in memory."""
        held, basis = self.held(rank), self.basis
        first = basis.density * held.start - basis.lead
        return range(first, first + basis.density * len(held) + basis.halo)

    @property
    def most_rows(self) -> int:
        """That any rank has in memory."""
        cells = min(self.cells, self._most + 2 * self.margin)
        return self.basis.density * cells + self.basis.halo

    def margin_for(self, nodes: int, step: float, cells_away: float) -> int:
        """The least with which every rank holds all so near its share of a grid with `nodes`, which
        lie `step` cells apart."""
        own, theirs = self.edges, self.ranks.edges(nodes)
        before = own[:-1] - theirs[:-1] * step
        after = (theirs[1:] - 1) * step - own[1:]
        reach = max(before.max(), after.max()) + cells_away + SLACK
        return math.ceil(reach) if reach < self.cells else self.cells

    def strays(self, places: Array, slack: float = 0.0) -> tuple[Array, Array]:
        """Which of some places along x, in cells, this rank does not hold; and their owners."""
        held = self.held()
        within = (places if slack else np.floor(places)) - held.start
        within -= self.cells * np.floor(within / self.cells)
        found = np.flatnonzero((within < slack) | (within >= len(held) - slack))
        cells = np.floor(places[found]).astype(int) % self.cells
        return found, self._owner(cells)

    @functools.cache  # noqa: B019, since a run has few slabs, and they are small
    def copies(self) -> tuple[list[Block], list[Block]]:
        """What this rank sends, and what it gets, so that all have their other rows."""
        me, start = self.ranks.rank, self.rows().start
        period = self.basis.density * self.cells
        sent = [
            Block(rank, row % period - start, count)
            for rank in range(self.ranks.size)
            for owner, row, count in self._lacking(rank)
            if owner == me
        ]
        return sent, [Block(owner, row - start, count) for owner, row, count in self._lacking(me)]

    def _lacking(self, rank: int) -> Iterator[tuple[int, int, int]]:
        """Runs of rows: the owner, the first and their number."""
        rows, own, density = self.rows(rank), self.own_rows(rank), self.basis.density
        period = density * self.cells
        for row, stop in ((rows.start, own.start), (own.stop, rows.stop)):
            while row < stop:
                owner = int(self._owner(row % period // density))
                count = min(stop - row, self.own_rows(owner).stop - row % period)
                yield owner, row, count
                row += count
