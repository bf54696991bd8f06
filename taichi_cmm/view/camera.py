"""Which part of the periodic domain the window shows."""

import math
from dataclasses import dataclass, replace

from ..grid import Domain, Grid, Pair, Shape

WIDEST = 0.25  # the least zoom: four periods


@dataclass(frozen=True)
class Camera:
    """Pixels are square, and counted from the bottom left. At zoom 1 the domain just fits."""

    size: Pair
    pixels: Shape
    center: Pair
    zoom: float = 1.0
    origin: Pair = (0.0, 0.0)

    @classmethod
    def overview(cls, domain: Domain, pixels: Shape) -> "Camera":
        return cls(domain.size, pixels, domain.center, origin=domain.origin)

    @property
    def pixel(self) -> float:
        return max(self.size[0] / self.pixels[0], self.size[1] / self.pixels[1]) / self.zoom

    def position(self, pixel: Pair) -> Pair:
        x, y = (self.center[d] + (pixel[d] - self.pixels[d] / 2) * self.pixel for d in (0, 1))
        return x, y

    def grid(self, coarseness: int = 1) -> Grid:
        """A node for every `coarseness`-th pixel; at 1, the nodes that `sample` would take."""
        nx, ny = (math.ceil((count - 1) / coarseness) + 1 for count in self.pixels)
        step = coarseness * self.pixel
        return Grid((nx, ny), (nx * step, ny * step), self.position((0, 0)))

    def panned(self, dx: float, dy: float) -> "Camera":
        """The picture follows a drag of so many pixels, and wraps at the periodic edges."""
        x, y = self.position((self.pixels[0] / 2 - dx, self.pixels[1] / 2 - dy))
        return replace(self, center=Domain(self.size, self.origin).wrap(x, y))

    def zoomed(self, factor: float, about: Pair, deepest: float) -> "Camera":
        """The point under the pixel `about` stays under it."""
        zoom = min(max(self.zoom * factor, WIDEST), max(deepest, self.zoom))
        dx, dy = ((about[d] - self.pixels[d] / 2) * (1 - zoom / self.zoom) for d in (0, 1))
        return replace(self, zoom=zoom).panned(dx, dy)

    def deepest(self, epsilon: float) -> float:
        """The zoom at which a pixel is only a few rounding errors of a position wide."""
        return (
            self.pixel * self.zoom / (8 * epsilon * (max(self.size) + max(map(abs, self.origin))))
        )
