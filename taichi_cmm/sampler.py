"""Samples the fields that drive the flow, from the head submap and a cache of the rest."""

import itertools

import numpy as np

from .grid import Array, Grid
from .maps.basis import Basis
from .maps.composition import compose_on_grid
from .maps.table import Table
from .maps.walk import Walk
from .pullback import Pullback


class Sampler:
    """The cache holds the fields at the last remap, so a step costs the same on any stack."""

    def __init__(self, pullback: Pullback, grid: Grid, cache_basis: Basis | None) -> None:
        self._pullback, self._grid = pullback, grid
        backend, channels = pullback.backend, pullback.channels
        self._active = [name for name in channels if not pullback.model.carried[name].passive]
        count = max((channels.index(name) + 1 for name in self._active), default=0)
        self._slopes = np.array([pullback.model.carried[name].slope for name in channels[:count]])
        self._rows = backend.team.share(grid.shape[0])
        self._walk = Walk(backend, len(channels), len(self._rows) * grid.shape[1], False)
        self._values = np.empty((count, len(self._rows), grid.shape[1]), backend.dtype)
        self._cache = Table(backend, cache_basis, grid, count) if cache_basis and count else None

    def refresh(self) -> None:
        """Refill the cache from all finished submaps, so that its errors never pile up."""
        if self._cache is not None:
            self._walk.start_on_grid(self._grid, self._rows)
            finished = itertools.islice(self._pullback.stack.newest_first(), 1, None)
            self._pullback.cross(self._walk, finished)
            self._pullback.add_initial(self._walk, self._active)
            self._walk.store_sums(self._cache, self._rows)
            self._cache.complete()

    def sample(self) -> dict[str, Array]:
        """The active fields on this rank's rows. The next call overwrites them."""
        if not self._active:
            return {}
        pullback, walk = self._pullback, self._walk
        head = pullback.stack.head
        if self._cache is not None and len(head.tables) == 1:
            compose_on_grid(head.tables[0], self._cache, self._slopes, self._rows, self._values)
        else:
            walk.start_on_grid(self._grid, self._rows)
            if self._cache is None:
                pullback.cross(walk, pullback.stack.newest_first())
                pullback.add_initial(walk, self._active)
            else:
                pullback.cross(walk, [head])
                walk.add(self._cache)
            walk.sums(0, out=self._values.reshape(len(self._values), -1))
        return {name: self._values[pullback.channels.index(name)] for name in self._active}
