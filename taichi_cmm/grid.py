"""Regular grids: over the whole periodic domain, or over a window of it."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[float, float]
Shape: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Grid:
    """The nodes `origin + index * size / shape`, indexed [x, y]."""

    shape: Shape
    size: Pair
    origin: Pair = (0.0, 0.0)

    @classmethod
    def covering(cls, size: Pair, cells: int | Shape) -> "Grid":
        """One number counts the cells of the longer side; the other side gets cells as square."""
        if isinstance(cells, tuple):
            return cls(cells, size)
        nx, ny = (max(8, 2 * round(cells * side / max(size) / 2)) for side in size)
        return cls((nx, ny), size)

    @property
    def spacing(self) -> Pair:
        return self.size[0] / self.shape[0], self.size[1] / self.shape[1]

    @property
    def points(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def nyquist(self) -> float:
        """The highest wavenumber that the grid holds in every direction."""
        return math.pi / max(self.spacing)

    def axes(self) -> tuple[Array, Array]:
        x, y = (self.origin[d] + np.arange(self.shape[d]) * self.spacing[d] for d in (0, 1))
        return x, y

    def mesh(self, rows: range | None = None) -> tuple[Array, Array]:
        """Coordinates that broadcast to the grid's shape, or to some of its rows."""
        x, y = self.axes()
        return (x if rows is None else x[rows.start : rows.stop])[:, None], y[None, :]

    def refined(self, factor: float) -> "Grid":
        nx, ny = (2 * round(factor * cells / 2) for cells in self.shape)
        return Grid((nx, ny), self.size, self.origin)
