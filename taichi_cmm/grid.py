"""Regular grids: over the whole periodic domain, over a window of it, or on a plane through it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[float, float]
Point: TypeAlias = tuple[float, ...]  # a number for each axis
Shape: TypeAlias = tuple[int, ...]


def point(values: Any) -> Point:
    return tuple(np.asarray(values, float).tolist())


@dataclass(frozen=True)
class Plane:
    """The points `anchor + a right + b up` of three-dimensional space, at coordinates (a, b)."""

    anchor: Point
    right: Point
    up: Point

    @classmethod
    def across(cls, normal: Any, through: Any) -> "Plane":
        """Its coordinates follow the two axes that lie most nearly in it."""
        normal = np.divide(normal, np.linalg.norm(normal))
        right, up = np.delete(np.eye(3) - np.outer(normal, normal), np.abs(normal).argmax(), 0)
        up -= right * (right @ up) / (right @ right)
        directions = (point(d / np.linalg.norm(d)) for d in (right, up))
        return cls(point(normal * (normal @ through)), *directions)

    @property
    def normal(self) -> Array:
        """With its largest component positive."""
        normal = self.frame[2]
        return np.asarray(normal * np.sign(normal[np.abs(normal).argmax()]))

    @property
    def axes(self) -> list[int] | None:
        """Those of the domain that its coordinates are, unless it is oblique."""
        found = [d.index(1.0) for d in (self.right, self.up) if 1.0 in d]
        return found if len(found) == 2 else None

    @property
    def frame(self) -> Array:
        """Its rows are the directions right, up and towards the viewer."""
        return np.array([self.right, self.up, np.cross(self.right, self.up)])

    def position(self, a: Any, b: Any) -> Array:
        parts = zip(self.anchor, self.right, self.up, strict=True)
        return np.array([start + a * right + b * up for start, right, up in parts])

    def coordinates(self, points: Any) -> Array:
        """Of the projections of `points[axis, ...]`."""
        return self.frame[:2] @ (np.transpose(points) - self.anchor).T

    def equation(self, digits: int = 6) -> str:
        """In the form that a user gives."""
        terms = (
            name if share == 1 else f"{share:+.{digits}g}*{name}"
            for name, share in zip("xyz", self.normal.round(15), strict=True)
            if share
        )
        return f"{''.join(terms).lstrip('+')} = {self.normal @ self.anchor + 0:.{digits}g}"


@dataclass(frozen=True)
class Grid:
    """The nodes `origin + index * size / shape`, indexed [x, y] or [x, y, z].

    A row is all nodes of one x, and a line those that differ only in the last index.
    """

    shape: Shape
    size: Point
    origin: Point = ()  # by default 0
    plane: Plane | None = None  # whose coordinates these are

    def __post_init__(self) -> None:
        if not len(self.origin):
            object.__setattr__(self, "origin", (0.0,) * self.dimension)

    @classmethod
    def covering(cls, size: Point, cells: int | Shape, origin: Point = ()) -> "Grid":
        """One number counts the cells of the longest side; the others get cells as square."""
        if not isinstance(cells, tuple):
            cells = tuple(max(8, 2 * round(cells * side / max(size) / 2)) for side in size)
        return cls(cells, size, origin)

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> Point:
        return tuple(side / cells for side, cells in zip(self.size, self.shape, strict=True))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def center(self) -> Point:
        return point(np.add(self.origin, np.divide(self.size, 2)))

    @property
    def row_points(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def nyquist(self) -> float:
        """The highest wavenumber that the grid holds in every direction."""
        return math.pi / max(self.spacing)

    def wavenumbers(self, share: float = 1.0) -> Point:
        """A share of the highest wavenumber along each axis."""
        return tuple(share * math.pi / spacing for spacing in self.spacing)

    def shape_of(self, rows: range) -> Shape:
        return len(rows), *self.shape[1:]

    def lines_of(self, rows: range) -> range:
        lines = math.prod(self.shape[1:-1])
        return range(rows.start * lines, rows.stop * lines)

    def axes(self) -> tuple[Array, ...]:
        parts = zip(self.origin, self.shape, self.spacing, strict=True)
        return tuple(start + np.arange(cells) * step for start, cells, step in parts)

    def mesh(self, rows: range | None = None) -> tuple[Array, ...]:
        """Coordinates that broadcast to the grid's shape, or to some of its rows."""
        x, *others = self.axes()
        return np.ix_(x if rows is None else x[rows.start : rows.stop], *others)

    def placed(self, coordinates: Any) -> Array:
        """The domain's `[axis, ...]` for the grid's own coordinates."""
        coordinates = np.array(np.broadcast_arrays(*coordinates))
        return self.plane.position(*coordinates) if self.plane else coordinates

    def refined(self, factor: float) -> "Grid":
        return replace(self, shape=tuple(2 * round(factor * cells / 2) for cells in self.shape))

    def with_square_cells(self, cells: int) -> "Grid":
        return replace(self, shape=Grid.covering(self.size, cells).shape)


@dataclass(frozen=True)
class Domain:
    """The periodic box from `origin` to `origin + size`."""

    size: Point
    origin: Point = (0.0, 0.0)
    axes: str = "xy"  # what formulas, files and plots call its coordinates
    is_isotropic: bool = True  # false for a phase space, whose axes are different quantities

    @property
    def dimension(self) -> int:
        return len(self.size)

    @property
    def center(self) -> Point:
        return point(np.add(self.origin, np.divide(self.size, 2)))

    def grid(self, cells: int | Shape) -> Grid:
        if not self.is_isotropic and not isinstance(cells, tuple):
            cells = (cells,) * self.dimension
        return Grid.covering(self.size, cells, self.origin)

    def grid_with(self, cells: int, least: int) -> Grid:
        """Like `grid`, with `least` cells at least across the short sides of a long box."""
        return self.grid(tuple(max(least, count) for count in self.grid(cells).shape))

    def is_background(self, wavevector: Sequence[Array]) -> Array:
        """Which modes are uniform in space. Those of a phase space may still vary along v."""
        in_space = wavevector if self.is_isotropic else (wavevector[0], 0 * wavevector[1])
        return np.asarray(functools.reduce(np.logical_and, [k == 0 for k in in_space]))

    def matches(self, other: "Domain", tolerance: float) -> bool:
        mine, theirs = ((*domain.size, *domain.origin) for domain in (self, other))
        return len(mine) == len(theirs) and np.allclose(mine, theirs, 0, tolerance * max(self.size))

    def grid_of(self, values: Array) -> Grid:
        """Of a field's values, or of a stack of them."""
        return self.grid(values.shape[-self.dimension :])

    def section(self, plane: Plane | None) -> "Domain":
        """What a picture on this plane shows of it. An oblique one is not periodic."""
        if plane is None:
            return self
        if axes := plane.axes:
            size, origin = (point(np.take(numbers, axes)) for numbers in (self.size, self.origin))
            return Domain(size, origin, "".join(self.axes[axis] for axis in axes))
        side = max(self.size)
        return Domain((side, side), point(plane.coordinates(self.center) - side / 2), "ab")

    def wrap(self, *coordinates: Any) -> tuple[Any, ...]:
        """The periodic images inside the domain."""
        parts = zip(coordinates, self.origin, self.size, strict=True)
        return tuple(start + (at - start) % side for at, start, side in parts)

    def nearest_images(self, points: Array, to: Any) -> Array:
        """Of `points[axis, n]`."""
        size = np.array(self.size)[:, None]
        return np.asarray(points - size * np.round((points - np.array(to)[:, None]) / size))

    def scattered(self, count: int) -> tuple[Array, ...]:
        """Points that line up with no grid, always the same."""
        shares = np.random.default_rng(0).random((self.dimension, count))
        return tuple(np.array(self.origin)[:, None] + shares * np.array(self.size)[:, None])

    def __str__(self) -> str:
        ends = zip(self.origin, self.size, strict=True)
        return " x ".join(f"[{start:g}, {start + side:g})" for start, side in ends)


def shape_text(shape: Shape) -> str:
    return "x".join(map(str, shape))
