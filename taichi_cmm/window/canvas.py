"""Colours a picture on the device, draws its lines, and lays the panels over it."""

import functools
from typing import Any

import matplotlib
import numpy as np

from ..device.runtime import ti
from ..drawing.scale import LOG_RANGE, Scale
from ..grid import Array, Shape
from .camera import Camera
from .painter import Painter

Host: Any = ti.types.ndarray()
SHADES = 256
_WALL = np.uint32(0xFF404040)
_LOG_TOP = float(np.arcsinh(LOG_RANGE))


@functools.cache
def palette(signed: bool) -> Array:
    """Perceptually uniform, and dark where the field is small."""
    colours = matplotlib.colormaps["berlin" if signed else "magma"](np.arange(SHADES))
    return np.ascontiguousarray(255 * np.asarray(colours)[:, :3], np.float32)


def value_at(level: float, scale: Scale) -> float:
    """The value that has the colour at `level`, 0 to 1, of the colour bar."""
    share = 2 * level - 1 if scale.signed else level
    if scale.logarithmic:
        share = np.sinh(share * _LOG_TOP) / LOG_RANGE
    return share * scale.high if scale.signed else scale.low + share * (scale.high - scale.low)


class Canvas:
    """`pixels[x, y]` holds packed RGBA, with y up, as GGUI presents it."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.pixels = np.zeros(shape, np.uint32)

    def paint(self, painter: Painter, scale: Scale, pixels: Shape) -> None:
        # Deep in a zoom only the last digits vary, so offsets go before single precision comes.
        planes = np.empty(painter.planes.shape, np.float32)
        base = 0.0 if scale.signed else scale.low
        planes[0] = np.clip((painter.planes[0] - base) / (scale.high - base), -9, 9)
        planes[1:] = painter.planes[1:] - np.floor(painter.planes[1:, :1, :1])
        # An array of its own: a GPU hands back all of it, even what the kernel did not write.
        view, colours = np.empty(pixels, np.uint32), palette(scale.signed)
        _colour(planes, painter.coarseness, colours, scale.signed, scale.logarithmic, view)
        self.pixels[: len(view), : view.shape[1]] = view

    def cover(self, is_beyond: Array, pixels: Shape) -> None:
        """Hides the pixels that lie beyond a wall."""
        np.copyto(self.pixels[: pixels[0], : pixels[1]], _WALL, where=is_beyond)

    def dot(self, camera: Camera, points: Array, colour: int) -> None:
        """Marks every periodic image of the points that is in view."""
        size, corner = np.array(camera.size)[:, None], np.array(camera.position((0, 0)))[:, None]
        first, reach = (points - corner) % size, np.array(camera.pixels)[:, None]
        counts = np.ceil(reach * camera.steps[:, None] / size).astype(int).ravel()
        if not camera.is_periodic:
            first, counts = points - corner, np.ones(2, int)
        for axis in camera.walls:
            first[axis], counts[axis] = (points - corner)[axis], 1
        for periods in np.ndindex(*counts):
            at = np.round((first + size * np.array(periods)[:, None]) / camera.steps[:, None])
            x, y = at[:, ((at >= 0) & (at < reach - 1)).all(0)].astype(int)
            for dx, dy in np.ndindex(2, 2):
                self.pixels[x + dx, y + dy] = colour

    def place(self, image: Array, corner: Shape) -> None:
        """Copy in an opaque RGBA image, given from its top row down."""
        block = np.ascontiguousarray(image).view(np.uint32)[::-1, :, 0].T
        target = self.pixels[corner[0] :, corner[1] :][: len(block), : block.shape[1]]
        target[...] = block[: len(target), : target.shape[1]]

    def image(self) -> Array:
        """RGB from the top row down."""
        return self.pixels.view(np.uint8).reshape(*self.shape, 4).transpose(1, 0, 2)[::-1, :, :3]


@ti.kernel
def _colour(
    planes: Host, coarseness: int, colours: Host, signed: int, logarithmic: int, pixels: Host
):
    for x, y in ti.ndrange(pixels.shape[0], pixels.shape[1]):
        at = ti.Vector([x, y]) / coarseness
        i, j = ti.min(int(at[0]), planes.shape[1] - 2), ti.min(int(at[1]), planes.shape[2] - 2)
        s, t = at[0] - i, at[1] - j
        level, ink = 0.0, 0.0
        for plane in range(planes.shape[0]):
            a, b = planes[plane, i, j], planes[plane, i + 1, j]
            c, d = planes[plane, i, j + 1], planes[plane, i + 1, j + 1]
            below, above = a + s * (b - a), c + s * (d - c)
            value = below + t * (above - below)
            if plane == 0:
                level = value
            else:
                per_pixel = (
                    ti.Vector([b - a + t * (a - b - c + d), above - below]).norm() / coarseness
                )
                distance = ti.abs(value - ti.round(value)) / (per_pixel + 1e-12)
                # Lines closer than a pixel melt into an even haze, rather than into moiré.
                ink = ti.max(
                    ink, ti.math.mix(ti.max(0.0, 1 - distance), 0.5, ti.min(1.0, 2 * per_pixel))
                )
        if logarithmic:
            stretched = ti.abs(level) * LOG_RANGE
            level = ti.math.sign(level) * ti.log(stretched + ti.sqrt(stretched**2 + 1)) / _LOG_TOP
        if signed:
            level = (level + 1) / 2
        shade = ti.max(0, ti.min(int(level * SHADES), SHADES - 1))
        packed = ti.u32(255) << 24
        for channel in ti.static(range(3)):
            packed |= (
                ti.cast(ti.math.mix(colours[shade, channel], 255.0, 0.6 * ink), ti.u32)
                << 8 * channel
            )
        pixels[x, y] = packed
