"""Regular grids: over the whole periodic domain, or over a window of it."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[float, float]
Shape: TypeAlias = tuple[int, int]

DIMENSION = 2


@dataclass(frozen=True)
class Grid:
    """The nodes `origin + index * size / shape`, indexed [x, y]."""

    shape: Shape
    size: Pair
    origin: Pair = (0.0, 0.0)

    @classmethod
    def covering(cls, size: Pair, cells: int | Shape, origin: Pair = (0.0, 0.0)) -> "Grid":
        """One number counts the cells of the longer side; the other side gets cells as square."""
        if isinstance(cells, tuple):
            return cls(cells, size, origin)
        nx, ny = (max(8, 2 * round(cells * side / max(size) / 2)) for side in size)
        return cls((nx, ny), size, origin)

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


@dataclass(frozen=True)
class Domain:
    """The periodic rectangle from `origin` to `origin + size`."""

    size: Pair
    origin: Pair = (0.0, 0.0)
    axes: str = "xy"  # what formulas, files and plots call its coordinates
    is_isotropic: bool = True  # false for a phase space, whose axes are different quantities

    @property
    def center(self) -> Pair:
        return self.origin[0] + self.size[0] / 2, self.origin[1] + self.size[1] / 2

    def grid(self, cells: int | Shape) -> Grid:
        if not self.is_isotropic and not isinstance(cells, tuple):
            cells = (cells, cells)
        return Grid.covering(self.size, cells, self.origin)

    def wrap(self, x: Any, y: Any) -> tuple[Any, Any]:
        """The periodic images inside the domain."""
        (x0, y0), (width, height) = self.origin, self.size
        return x0 + (x - x0) % width, y0 + (y - y0) % height

    def scattered(self, count: int) -> tuple[Array, Array]:
        """Points that line up with no grid, always the same."""
        x, y = np.random.default_rng(0).random((2, count))
        return self.origin[0] + x * self.size[0], self.origin[1] + y * self.size[1]

    def __str__(self) -> str:
        ends = zip(self.origin, self.size, strict=True)
        return " x ".join(f"[{start:g}, {start + side:g})" for start, side in ends)
