"""The transposes between a field, which ranks split along x, and its spectrum, split along y."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..device.ranks import Communicator
from ..grid import Array


class Columns:
    """A rank has every size-th mode along y, with its negative. So a mode has the same owner in
    every band. `last` is the band's highest along each axis. If it `is_signed`, y has negative
    modes."""

    def __init__(self, ranks: Communicator, last: Sequence[int], is_signed: bool) -> None:
        self._ranks, self._last, self._is_signed = ranks, last[1], is_signed
        self._depth = tuple(mode + 1 for mode in last[2:])  # of a volume's modes along z
        self.band = ((1 + is_signed) * last[1] + 1, *self._depth)
        numbers = np.r_[: self._last + 1, -self._last : 0][: self.band[0]]
        self.modes = numbers[np.abs(numbers) % ranks.size == ranks.rank]
        self._widths = np.bincount(np.abs(numbers) % ranks.size, minlength=ranks.size)

    def own(self, whole: Array) -> Array:
        """This rank's part of a spectrum that it has whole."""
        return whole.take(self.modes, -len(self.band))

    def from_rows(self, rows: Array, count: int) -> Array:
        """From this rank's share of `count` rows, with at least the band's modes."""
        outgoing = np.empty(len(rows) * math.prod(self.band), rows.dtype)
        for packed, spread in self._parts(outgoing, rows):
            packed[...] = spread
        columns = np.empty((count, len(self.modes), *self._depth), rows.dtype)
        by_column, by_row = self._counts(len(rows), count)
        self._ranks.swap(outgoing, by_column, columns, by_row)
        return columns

    def to_rows(self, columns: Array, rows: Array) -> None:
        """The inverse. What `rows` has beyond the band stays as it is."""
        incoming = np.empty(len(rows) * math.prod(self.band), rows.dtype)
        by_column, by_row = self._counts(len(rows), len(columns))
        self._ranks.swap(np.ascontiguousarray(columns, rows.dtype), by_row, incoming, by_column)
        for packed, spread in self._parts(incoming, rows):
            spread[...] = packed

    def _counts(self, height: int, count: int) -> tuple[Array, Array]:
        """For each rank: its columns of these rows, and these columns of its rows."""
        heights, depth = np.diff(self._ranks.edges(count)), math.prod(self._depth)
        return height * depth * self._widths, heights * depth * len(self.modes)

    def _parts(self, packed: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
        """The same modes, where they are packed rank by rank, and where they lie in `rows`."""
        size, rows = self._ranks.size, rows[..., : self._depth[0]] if self._depth else rows
        ends = np.cumsum([0, *self._widths * len(rows) * math.prod(self._depth)])
        for rank, (start, stop) in enumerate(itertools.pairwise(ends[: self._last + 2])):
            block = packed[start:stop].reshape(len(rows), self._widths[rank], *self._depth)
            positive = range(rank, self._last + 1, size)
            yield block[:, : len(positive)], rows[:, rank : self._last + 1 : size]
            if self._is_signed:
                yield block[:, len(positive) :], rows[:, rows.shape[1] - positive[-1] :: size]
