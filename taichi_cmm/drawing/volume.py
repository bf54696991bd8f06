"""Volume rendering: a box of the domain is sampled once, and can then be seen from any side."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import matplotlib
import numpy as np

from ..device.backend import Backend
from ..grid import Array, Domain, Grid, Pair, Shape, point
from ..maps.copying import Placing, upload
from .rays import CHANNELS, SHADES, Rays, march
from .scale import Scale

BACKGROUND = "#0b0c12"
STEP = 0.5  # of a cell, along a ray
HIDDEN, SOLID = 88, 98.5  # percentiles of the field's strength, between which the opacity rises
DENSITY = 45  # the optical depth of the box's thickness, if all of it were solid
FADING = 0.55  # of the brightness, from the nearest corner to the farthest
_ENDS = np.array(  # of a unit cube's edges, as [edge, end, axis]
    [
        [np.insert(sides, axis, end) for end in (0, 1)]
        for axis, sides in itertools.product(range(3), np.ndindex(2, 2))
    ]
)


def nodes(domain: Domain, box: Grid, count: int) -> Grid:
    """About `count`³, from face to face of the box, in cells that look like cubes."""
    sides = np.multiply(box.size, stretching(domain))
    shape = np.maximum(np.round(count * sides / np.prod(sides) ** (1 / 3)), 4).astype(int)
    return Grid(
        tuple(shape.tolist()), point(np.multiply(box.size, shape / (shape - 1))), box.origin
    )


def stretching(domain: Domain) -> Array:
    """Of each axis on the page. A phase space's have no common unit, so it is shown as a cube."""
    return np.ones(3) if domain.is_isotropic else 1 / np.array(domain.size)


@dataclass(frozen=True)
class Sight:
    """A parallel projection in which a box just fits, whichever way it is turned."""

    domain: Domain
    box: Grid
    angles: Pair  # azimuth and elevation, in degrees
    pixels: Shape

    @cached_property
    def frame(self) -> Array:
        """Its rows are the directions right, up and towards the eye."""
        azimuth, elevation = np.radians(self.angles)
        flat = np.array([math.cos(azimuth), math.sin(azimuth), 0])
        eye, right = flat * math.cos(elevation), np.array([-flat[1], flat[0], 0])
        eye[2] = math.sin(elevation)
        return np.array([right, np.cross(eye, right), eye])

    @cached_property
    def pixel(self) -> float:
        """Its width."""
        diagonal = np.linalg.norm(np.multiply(self.box.size, stretching(self.domain)))
        return float(diagonal) / min(self.pixels)

    def projected(self, points: Array) -> Array:
        """`points[n, axis]` in pixels: from the bottom left, and towards the eye."""
        relative = (points - self.box.center) * stretching(self.domain) / self.pixel
        return np.asarray(relative @ self.frame.T + (*np.divide(self.pixels, 2), 0))

    def position(self, x: float, y: float, nearness: float = 0.0) -> Array:
        """The inverse of `projected`."""
        relative = np.subtract((x, y, nearness), (*np.divide(self.pixels, 2), 0)) @ self.frame
        return np.asarray(self.box.center + relative * self.pixel / stretching(self.domain))

    @cached_property
    def edges(self) -> list["Edge"]:
        ends = self.box.origin + _ENDS * self.box.size
        points = self.projected(ends.reshape(-1, 3))[:, :2].reshape(-1, 2, 2)
        # Along the two other axes, an edge lies on the near face or on the far one.
        faces = ((_ENDS.sum(1) - 1) * self.frame[2] > 1e-9).sum(1)
        return list(map(Edge, np.repeat(range(3), 4).tolist(), points, faces.tolist()))

    def labelled_edges(self) -> list[tuple["Edge", Array]]:
        """One on the outline for each axis that shows, with the direction away from the box."""
        found, middle = [], np.divide(self.pixels, 2)
        for axis in range(3):
            outline = [edge for edge in self.edges if edge.axis == axis and edge.faces == 1]
            edge = min(outline, key=lambda e: e.ends.mean(0) @ (0.3, 1), default=None)
            if edge and np.hypot(*(along := edge.ends[1] - edge.ends[0])) > min(self.pixels) / 12:
                away = np.array([along[1], -along[0]]) / np.hypot(*along)
                found.append((edge, away * np.sign(away @ (edge.ends[0] - middle))))
        return found


class Edge(NamedTuple):
    axis: int
    ends: Array  # [end, x or y], in pixels
    faces: int  # how many of the two that meet in it face the eye


class Rendering(NamedTuple):
    """Each is indexed [x, y], from the bottom left."""

    colours: Array  # red, green and blue, already multiplied by the opacity
    opacity: Array
    nearness: Array  # of what shows most, in pixels


class Block:
    """A field's values on `grid`, on the device. Strong values glow, and weak ones are clear."""

    def __init__(self, arch: str, domain: Domain, grid: Grid, values: Array, scale: Scale) -> None:
        self._backend, self.grid = Backend(arch, "f32"), grid
        self._cell = np.multiply(grid.spacing, stretching(domain))
        planes = np.empty((4, *grid.shape), np.float32)
        planes[0] = scale.levels(values)
        # Unclipped, so that the light still shapes what the colours saturate.
        heights = ((values - scale.low) / (scale.high - scale.low)).astype(np.float32)
        planes[1:] = np.gradient(heights, *(self._cell / self._cell.min()).tolist())
        planes[1:] /= np.sqrt(np.einsum("i...,i...", planes[1:], planes[1:]) + 0.004**2)
        self._numbers = self._backend.numbers(planes.size, is_zeroed=False)
        placing = Placing.flat(0, planes.size, self._backend.run_length)
        upload(self._backend, placing.tasks, placing, planes, self._numbers)
        self._transfer = _transfer(scale, planes[0].ravel()[::7])

    def render(self, sight: Sight) -> Rendering:
        """What lies in the sight's box. Its rays take longer steps if its pixels are coarse."""
        grid, (right, up, eye), pixel = self.grid, sight.frame, sight.pixel
        step, diagonal = max(STEP * self._cell.min(), 0.7 * pixel), pixel * min(sight.pixels)
        corners = np.array([sight.box.origin, np.add(sight.box.origin, sight.box.size)])
        low, high = np.clip((corners - grid.origin) / grid.spacing, 0, np.subtract(grid.shape, 1))
        light = _unit(eye + 0.8 * up - 0.5 * right)
        rays = Rays(
            (sight.position(0.5, 0.5) - grid.origin) / grid.spacing,
            pixel * right / self._cell,
            pixel * up / self._cell,
            np.where(np.abs(eye) < 1e-6, 1e-6, -eye) * step / self._cell,
            low,
            high,
            light,
            _unit(light + eye),
            FADING * step / diagonal,
            sight.pixels[1],
        )
        sides, transfer = (
            np.multiply(sight.box.size, stretching(sight.domain)),
            self._transfer.copy(),
        )
        thickness = min(np.prod(sides) ** (1 / 3), 2 * sides.min())
        transfer[:, 3] = -np.expm1(-transfer[:, 3] * DENSITY * step / thickness)
        found = np.empty((*sight.pixels, CHANNELS), np.float32)
        march(
            self._backend, math.prod(sight.pixels), rays, grid.shape, self._numbers, transfer, found
        )
        return Rendering(found[..., :3], 1 - found[..., 3], found[..., 4] * (-step / pixel))


def _transfer(scale: Scale, levels: Array) -> Array:
    """A colour and a density for each level. Only the strongest tenth of the box or so shows, or
    its outer layers would hide the rest."""
    shades = np.linspace(0, 1, SHADES)
    zero = float(scale.levels(np.zeros(1))[0]) if scale.signed else float(scale.is_hollow)
    strength, found = (np.abs(at - zero) / max(zero, 1 - zero) for at in (shades, levels))
    start, end = np.percentile(found, [HIDDEN, SOLID])
    start = np.clip(start, 0.03, 0.6)
    rising = np.clip((strength - start) / max(end - start, 0.2), 0, 1)
    table = np.array(matplotlib.colormaps.get_cmap(scale.colormap)(shades), np.float32)
    table[:, 3] = rising**2 * (3 - 2 * rising)
    return table


def _unit(vector: Array) -> Array:
    return np.asarray(vector / np.linalg.norm(vector))
