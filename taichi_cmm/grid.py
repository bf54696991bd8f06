"""The domain, and regular grids: over all of it, over a window of it, or on a plane through it."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[float, float]
Point: TypeAlias = tuple[float, ...]  # a number for each axis
Shape: TypeAlias = tuple[int, ...]
Axes: TypeAlias = Sequence[str]  # the coordinates' names: a string, if each is one letter
Parity: TypeAlias = tuple[int, ...]  # a sign for each axis: see `spectral.parity`

EARTH_RADIUS = 6371e3  # metres
TURN = 360.0  # degrees of longitude


def whole_turns(degrees: Any) -> Any:
    """The nearest multiple of a turn."""
    return TURN * np.round(degrees / TURN)


def point(values: Any) -> Point:
    return tuple(np.asarray(values, float).tolist())


@dataclass(frozen=True)
class Plane:
    """The points `anchor + a right + b up` of three-dimensional space, at coordinates (a, b)."""

    anchor: Point
    right: Point
    up: Point
    names: Axes = "xyz"  # of the space's coordinates

    @classmethod
    def across(cls, normal: Any, through: Any, names: Axes = "xyz") -> "Plane":
        """Its coordinates follow the two axes that lie most nearly in it."""
        normal = np.divide(normal, np.linalg.norm(normal))
        right, up = np.delete(np.eye(3) - np.outer(normal, normal), np.abs(normal).argmax(), 0)
        up -= right * (right @ up) / (right @ right)
        directions = (point(d / np.linalg.norm(d)) for d in (right, up))
        return cls(point(normal * (normal @ through)), next(directions), next(directions), names)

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
            for name, share in zip(self.names, self.normal.round(15), strict=True)
            if share
        )
        return f"{''.join(terms).lstrip('+')} = {self.normal @ self.anchor + 0:.{digits}g}"


@dataclass(frozen=True)
class Grid:
    """The nodes `origin + index * size / cells`, indexed [x, y] or [x, y, z].

    A row is all nodes of one x, and a line those that differ only in the last index.
    """

    shape: Shape
    size: Point
    origin: Point = ()  # by default 0
    plane: Plane | None = None  # whose coordinates these are
    walls: tuple[int, ...] = ()  # the axes along which it has a node on the far end too
    has_images: bool = False  # whether its spectra have room for any parity: see `spectral.images`

    def __post_init__(self) -> None:
        if not len(self.origin):
            object.__setattr__(self, "origin", (0.0,) * self.dimension)

    @classmethod
    def covering(cls, size: Point, cells: int | Shape, origin: Point = ()) -> "Grid":
        """One number counts the cells of the longest side; the others get cells as square."""
        if not isinstance(cells, tuple):
            cells = tuple(max(8, 2 * round(cells * side / max(size) / 2)) for side in size)
        return cls(cells, size, origin)

    @functools.cached_property
    def dimension(self) -> int:
        return len(self.shape)

    @functools.cached_property
    def spacing(self) -> Point:
        return tuple(side / cells for side, cells in zip(self.size, self.cells, strict=True))

    @functools.cached_property
    def points(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def cells(self) -> Shape:
        return tuple(n - (axis in self.walls) for axis, n in enumerate(self.shape))

    @functools.cached_property
    def with_its_images(self) -> "Grid":
        """The periodic grid that it makes with its mirror images in the walls."""
        copies = [1 + (axis in self.walls) for axis in range(self.dimension)]
        shape = tuple(np.multiply(copies, self.cells).tolist())
        return Grid(shape, point(np.multiply(copies, self.size)), self.origin)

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

    def mesh(self, rows: range | Array | None = None) -> tuple[Array, ...]:
        """Coordinates that broadcast to the grid's shape, or to some of its rows."""
        x, *others = self.axes()
        return np.ix_(x if rows is None else x[np.array(rows, int)], *others)

    def placed(self, coordinates: Any) -> Array:
        """The domain's `[axis, ...]` for the grid's own coordinates."""
        coordinates = np.array(np.broadcast_arrays(*coordinates))
        return self.plane.position(*coordinates) if self.plane else coordinates

    def part(self, rows: range) -> "Grid":
        """Some of its rows."""
        (first, *origin), step = self.origin, self.spacing[0]
        size = len(rows) * step, *self.size[1:]
        return Grid(self.shape_of(rows), size, (first + rows.start * step, *origin), self.plane)

    def refined(self, factor: float) -> "Grid":
        return self.with_cells([2 * round(factor * cells / 2) for cells in self.cells])

    def with_cells(self, cells: Iterable[int]) -> "Grid":
        return replace(self, shape=tuple(n + (axis in self.walls) for axis, n in enumerate(cells)))

    def with_square_cells(self, cells: int) -> "Grid":
        return replace(self, shape=Grid.covering(self.size, cells).shape)


@dataclass(frozen=True)
class Domain:
    """The box from `origin` to `origin + size`. It is periodic along the axes without ends."""

    size: Point
    origin: Point = (0.0, 0.0)
    axes: Axes = "xy"  # what formulas, files and plots call its coordinates
    is_isotropic: bool = True  # false for a phase space, whose axes are different quantities
    walls: tuple[int, ...] = ()  # the axes that end in them
    has_images: bool = field(default=False, compare=False)  # see `Grid`
    open: tuple[int, ...] = ()  # the axes whose ends fluid may cross
    margins: Point = ()  # for each axis, how far the solver's box goes on beyond those
    is_spherical: bool = False  # x and y are degrees of longitude and latitude

    @functools.cached_property
    def dimension(self) -> int:
        return len(self.size)

    @property
    def center(self) -> Point:
        return point(np.add(self.origin, np.divide(self.size, 2)))

    @property
    def ends(self) -> tuple[int, ...]:
        """The axes that are not periodic."""
        return tuple(sorted({*self.walls, *self.open}))

    @functools.cached_property
    def closed(self) -> "Domain":
        """With walls for its open edges, as data that ends there has it."""
        return replace(self, walls=self.ends, open=(), margins=()) if self.open else self

    @functools.cached_property
    def padded(self) -> "Domain":
        """The solver's box, which is periodic beyond the margins: see `inputs/margins.py`."""
        if not self.open:
            return self
        size = point(np.add(self.size, np.multiply(2, self.margins)))
        origin = point(np.subtract(self.origin, self.margins))
        return replace(self, size=size, origin=origin, open=(), margins=())

    def metric(self, *coordinates: Any) -> Array:
        """[axis, ...]: the true length of a unit of each coordinate."""
        if not self.is_spherical:
            return np.ones((self.dimension, *[1] * np.ndim(coordinates[0])))
        degree = EARTH_RADIUS * math.pi / 180
        latitude = np.clip(coordinates[1], self.origin[1], self.origin[1] + self.size[1])
        return np.array(np.broadcast_arrays(degree * np.cos(np.radians(latitude)), degree))

    def grid(self, cells: int | Shape) -> Grid:
        if not self.is_isotropic and not isinstance(cells, tuple):
            cells = (cells,) * self.dimension
        return Grid.covering(self.size, cells, self.origin)

    @property
    def walled(self) -> str:
        """The names of the axes that have walls."""
        return "".join(self.axes[axis] for axis in self.walls)

    @property
    def period(self) -> Point:
        """The longest wavelength along each axis."""
        return tuple(side * (1 + (axis in self.walls)) for axis, side in enumerate(self.size))

    def nodes(self, cells: int | Shape) -> Grid:
        """Those of `grid`, and those on the far walls. The solver works on these."""
        counts = self.grid(cells).shape
        return self.with_shape(counts).with_cells(counts)

    def with_shape(self, shape: Shape) -> Grid:
        """The grid that has so many of those nodes."""
        has_images = self.has_images and bool(self.walls)
        return Grid(shape, self.size, self.origin, None, self.walls, has_images)

    def grid_with(self, cells: int, least: int) -> Grid:
        """Like `grid`, with `least` cells at least across the short sides of a long box."""
        return self.grid(tuple(max(least, count) for count in self.grid(cells).shape))

    def is_background(self, wavevector: Sequence[Array]) -> Array:
        """Which modes are uniform in space. Those of a phase space may still vary along v."""
        in_space = [k * (self.is_isotropic or not axis) for axis, k in enumerate(wavevector)]
        return np.asarray(functools.reduce(np.logical_and, [k == 0 for k in in_space]))

    def matches(self, other: "Domain", tolerance: float) -> bool:
        mine, theirs = ((*domain.size, *domain.origin) for domain in (self, other))
        is_alike = len(mine) == len(theirs) and self.ends == other.ends
        is_alike &= (self.walls, self.is_spherical) == (other.walls, other.is_spherical)
        return is_alike and np.allclose(mine, theirs, 0, tolerance * max(self.size))

    def grid_of(self, values: Array) -> Grid:
        """Of a field's values at `nodes`, or of a stack of them."""
        return self.with_shape(values.shape[-self.dimension :])

    def section(self, plane: Plane | None) -> "Domain":
        """What a picture on this plane shows of it. An oblique one is not periodic."""
        if plane is None:
            return self
        if axes := plane.axes:
            size, origin = (point(np.take(numbers, axes)) for numbers in (self.size, self.origin))
            walls, edges = (
                tuple(n for n, axis in enumerate(axes) if axis in ends)
                for ends in (self.walls, self.open)
            )
            names = [self.axes[axis] for axis in axes]
            return Domain(size, origin, names, self.is_isotropic, walls, open=edges)
        side = max(self.size)
        return Domain((side, side), point(plane.coordinates(self.center) - side / 2), "ab")

    def wrap(self, *coordinates: Any) -> tuple[Any, ...]:
        """The periodic images inside the domain. Other coordinates stay as they are."""
        parts = enumerate(zip(coordinates, self.origin, self.size, strict=True))
        return tuple(
            at if axis in self.ends else start + _remainder(at - start, side)
            for axis, (at, start, side) in parts
        )

    def turned(self, points: Array) -> Array:
        """`points[axis, ...]`, with the longitudes by which a region on the sphere knows them."""
        if not self.is_spherical or 0 not in self.ends:
            return points
        return np.array([points[0] - whole_turns(points[0] - self.center[0]), points[1]])

    def clip(self, *coordinates: Any) -> tuple[Any, ...]:
        """The nearest points between the walls."""
        parts = enumerate(zip(coordinates, self.origin, self.size, strict=True))
        return tuple(
            np.clip(at, start, start + side) if axis in self.walls else at
            for axis, (at, start, side) in parts
        )

    @property
    def _slack(self) -> Array:
        """For each axis, how far past an end single precision could put a point."""
        return np.asarray(2e-7 * (np.abs(self.origin) + self.size))

    def is_beyond(self, *coordinates: Any) -> Array:
        """Which points lie past a wall, by more than single precision could put them."""
        gaps = [np.abs(a - b) for a, b in zip(coordinates, self.clip(*coordinates), strict=True)]
        return np.asarray(functools.reduce(np.logical_or, map(np.greater, gaps, self._slack)))

    def is_outside(self, *coordinates: Any) -> Array:
        """Likewise, which lie past an open edge."""
        found = np.zeros((), bool)
        for axis in self.open:
            slack = float(self._slack[axis])
            low, at = self.origin[axis] - slack, coordinates[axis]
            found = found | (at < low) | (at > low + self.size[axis] + 2 * slack)
        return found

    def beyond(self, grid: Grid) -> Array:
        """Which nodes lie past a wall. It broadcasts to the grid's shape."""
        if not self.walls:
            return np.zeros((1,) * grid.dimension, bool)
        return self.is_beyond(*(grid.plane.position(*grid.mesh()) if grid.plane else grid.mesh()))

    def wall_name(self, axis: int, side: int) -> str:
        """Of the near wall, on side 0, or of the far one."""
        return f"the wall at {self.axes[axis]} = {self.origin[axis] + side * self.size[axis]:g}"

    def nearest_images(self, points: Array, to: Any) -> Array:
        """The periodic ones of `points[axis, n]`."""
        size = np.array(self.size)[:, None]
        periods = np.round((points - np.array(to)[:, None]) / size)
        periods[list(self.ends)] = 0
        return np.asarray(points - size * periods)

    def scattered(self, count: int) -> tuple[Array, ...]:
        """Points that line up with no grid, always the same."""
        shares = np.random.default_rng(0).random((self.dimension, count))
        return tuple(np.array(self.origin)[:, None] + shares * np.array(self.size)[:, None])

    def __str__(self) -> str:
        ends = enumerate(zip(self.origin, self.size, strict=True))
        box = " x ".join(f"[{a:g}, {a + side:g}{')]'[n in self.ends]}" for n, (a, side) in ends)
        box += " degrees" * self.is_spherical
        box += f" with walls in {' and '.join(self.walled)}" * bool(self.walls)
        return box + f", open in {' and '.join(self.axes[n] for n in self.open)}" * bool(self.open)


def _remainder(length: Any, period: float) -> Any:
    """NumPy's own takes five times as long."""
    return np.maximum(length - period * np.floor(length / period), 0)


def shape_text(shape: Shape) -> str:
    return "x".join(map(str, shape))
