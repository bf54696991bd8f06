"""Which part of the domain the window shows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..grid import Array, Domain, Grid, Pair, Plane, Point, Shape, point
from ..inputs.windows import is_thin

WIDEST = 0.25  # the least zoom: four periods
SLIDE = 1 / 32  # of the view's width, so that the plane moves as finely as the zoom
TURN = math.radians(15)


@dataclass(frozen=True)
class Camera:
    """Pixels are counted from the bottom left. At zoom 1 the domain just fits.

    In a volume it looks at a plane, and its positions are in that plane's coordinates.
    """

    size: Point
    pixels: Shape
    center: Point
    zoom: float = 1.0
    origin: Point = (0.0, 0.0)
    plane: Plane | None = None
    walls: tuple[int, ...] = ()  # those of its own two axes that end
    is_isotropic: bool = True  # its pixels are square; a phase space or a thin box fills the window
    shares: Point = (1.0, 1.0)  # of each side, that fit at zoom 1

    @classmethod
    def overview(cls, domain: Domain, pixels: Shape, plane: Plane | None = None) -> "Camera":
        shown = domain.section(plane)
        return cls(
            shown.size,
            pixels,
            shown.center,
            1.0,
            shown.origin,
            plane,
            shown.ends,
            shown.is_isotropic and not is_thin(shown),
        )

    @classmethod
    def framing(cls, domain: Domain, pixels: Shape, part: Grid) -> "Camera":
        """In which this part of the domain just fits."""
        camera = cls.overview(domain, pixels, part.plane)
        if not camera.is_isotropic:
            return replace(
                camera, center=part.center, shares=point(np.divide(part.size, camera.size))
            )
        return replace(
            camera, center=part.center, zoom=camera.pixel / np.divide(part.size, pixels).max()
        )

    @property
    def pixel(self) -> float:
        """Its width."""
        return float(self.steps[0])

    @property
    def steps(self) -> Array:
        """A pixel's width and height."""
        fitting = np.divide(self.size, self.pixels) * self.shares / self.zoom
        return np.full(2, fitting.max()) if self.is_isotropic else fitting

    @property
    def is_periodic(self) -> bool:
        return self.plane is None or self.plane.axes is not None

    @property
    def target(self) -> Array:
        """The point of the domain in the middle of the view."""
        return self.grid().placed(self.center)

    def position(self, pixel: Pair) -> Pair:
        x, y = (
            self.center[d] + (pixel[d] - self.pixels[d] / 2) * float(self.steps[d]) for d in (0, 1)
        )
        return x, y

    def grid(self, coarseness: int = 1) -> Grid:
        """A node for every `coarseness`-th pixel; at 1, the nodes that `sample` would take."""
        nx, ny = (math.ceil((count - 1) / coarseness) + 1 for count in self.pixels)
        return Grid(
            (nx, ny), point(coarseness * self.steps * (nx, ny)), self.position((0, 0)), self.plane
        )

    def panned(self, dx: float, dy: float) -> "Camera":
        """The picture follows a drag of so many pixels. It wraps round, or stops at a wall."""
        center: Point = self.position((self.pixels[0] / 2 - dx, self.pixels[1] / 2 - dy))
        if self.is_periodic:
            shown = Domain(self.size, self.origin, walls=self.walls)
            center = point(shown.clip(*shown.wrap(*center)))
        return replace(self, center=center)

    def zoomed(self, factor: float, about: Pair, deepest: float) -> "Camera":
        """The point under the pixel `about` stays under it."""
        zoom = min(max(self.zoom * factor, WIDEST), max(deepest, self.zoom))
        dx, dy = ((about[d] - self.pixels[d] / 2) * (1 - zoom / self.zoom) for d in (0, 1))
        return replace(self, zoom=zoom).panned(dx, dy)

    def facing(self, domain: Domain, target: Array, plane: Plane | None) -> "Camera":
        """At the same scale, on this point of the domain, with the plane moved to pass there."""
        target = np.array(domain.closed.clip(*domain.wrap(*target)))
        if plane is None:
            return replace(self, center=point(target))
        plane = replace(plane, anchor=point(plane.normal * (plane.normal @ target)))
        camera = Camera.overview(domain, self.pixels, plane)
        if self.plane and plane.axes == self.plane.axes:
            camera = replace(camera, shares=self.shares)
        zoom = camera.pixel / self.pixel if camera.is_isotropic and self.is_isotropic else self.zoom
        return replace(camera, center=point(plane.coordinates(target)), zoom=zoom)

    def steered(self, domain: Domain, key: str, is_reversed: bool) -> "Camera":
        """I and K move the plane, Y and V turn it about the target, and tab faces the next axis."""
        plane, target = self.plane, self.target
        assert plane is not None
        if key in ("i", "k"):
            reach = (
                self.grid().size[0] if domain.is_isotropic else np.divide(domain.size, self.zoom)
            )
            target += (1 if key == "i" else -1) * SLIDE * reach * plane.normal
        elif key in ("y", "v"):
            if not domain.is_isotropic:  # an oblique plane would mix its units
                return self
            frame, angle, axis = plane.frame, -TURN if is_reversed else TURN, int(key == "v")
            frame[axis] = math.cos(angle) * frame[axis] + math.sin(angle) * frame[2]
            plane = replace(plane, right=_tidied(frame[0]), up=_tidied(frame[1]))
        else:
            nearest = int(np.abs(plane.normal).argmax())
            plane = Plane.across(
                np.eye(3)[(nearest + (plane.axes is not None)) % 3], target, plane.names
            )
        return self.facing(domain, target, plane)

    def deepest(self, epsilon: float) -> float:
        """The zoom at which a pixel is only a few rounding errors of a position wide."""
        return (
            self.pixel * self.zoom / (8 * epsilon * (max(self.size) + max(map(abs, self.origin))))
        )


def _tidied(direction: Array) -> Point:
    """Turns that add up to right angles give an axis exactly."""
    rounded = np.round(direction) + 0
    return point(rounded if np.allclose(direction, rounded, 0, 1e-12) else direction)
