"""Colours a picture on the device, draws its lines, and lays the panels over it."""

import functools
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np

from ..device.runtime import ti
from ..drawing.scale import Scale
from ..grid import Array, Point, Shape
from .camera import Camera
from .lettering import lettering

Host: Any = ti.types.ndarray()
SHADES = 256
RUN = 64  # pixels that a thread colours
EMPTY, WALL = np.uint32(0xFF120C0B), np.uint32(0xFF404040)  # ABGR
UNKNOWN, LAND = np.uint32(0xFF3A302A), np.uint32(0xFF485C66)
_SPAN = np.linspace(-0.9, 0.9, 19)[:, None]  # pixels, across which `soften` takes a mean
_WEIGHTS = (1 - np.abs(_SPAN[:, 0])) / 10


def on_dark(scale: Scale) -> Scale:
    """Perceptually uniform, and dark where the field is small."""
    return replace(scale, palette="berlin" if scale.signed else "magma" + "_r" * scale.is_hollow)


def palette(scale: Scale) -> Array:
    return _shades(on_dark(scale).palette)


@functools.cache
def _shades(name: str) -> Array:
    colours = matplotlib.colormaps[name](np.arange(SHADES))
    return np.ascontiguousarray(255 * np.asarray(colours)[:, :3], np.float32)


def coloured(planes: Array, coarseness: int, scale: Scale, pixels: Shape, step: int = 1) -> Array:
    """Every `step`-th pixel. The first plane is coloured, and lines lie where another is whole."""
    # Deep in a zoom only the last digits vary, so offsets go before single precision comes.
    single = np.empty(planes.shape, np.float32)
    single[0] = scale.levels(planes[0].astype(np.float32) if scale.signed else planes[0])
    single[1:] = planes[1:] - np.floor(np.nan_to_num(planes[1:, :1, :1]))
    np.nan_to_num(single, copy=False)
    image = np.empty([-(-count // step) for count in pixels], np.uint32)
    _colour(single, coarseness / step, palette(scale), 0.45 / step**0.5, image)
    return image


def soften(image: Array, values: Array, scale: Scale) -> None:
    """A pixel that spans many colours gets their mean, or a change of sign would be dotted."""
    levels = scale.levels(values.astype(np.float32) if scale.signed else values)
    jumps = np.abs(levels[2:, 1:-1] - levels[:-2, 1:-1]) + np.abs(
        levels[1:-1, 2:] - levels[1:-1, :-2]
    )
    x, y = np.add(np.nonzero(jumps > 0.15), 1)
    near = values[[x, x - 1, x + 1, x, x], [y, y, y, y - 1, y + 1]]
    near = np.where(np.isnan(near), np.nan_to_num(near[0]), near)
    slope = np.hypot(near[2] - near[1], near[4] - near[3]) / 2
    spanned = np.clip(near[0] + _SPAN * slope, near.min(0), near.max(0))
    shades = np.minimum(scale.levels(spanned) * SHADES, SHADES - 1).astype(int)
    channels = image.view(np.uint8).reshape(*image.shape, 4)
    channels[x, y, :3] = np.einsum("k,kpc->pc", _WEIGHTS, palette(scale)[shades])


class Canvas:
    """`pixels[x, y]` holds packed RGBA, with y up, as GGUI presents it."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.pixels = np.full(shape, EMPTY)

    def write(self, text: str, at: Point, anchor: Point, within: Shape) -> None:
        """Light with a dark rim, to be read on any colour. `anchor` has shares of its size."""
        kept, added = _ink(text)
        x, y = (round(at[d] - anchor[d] * kept.shape[d]) for d in (0, 1))
        (width, height, _), colours = kept.shape, self._channels()[..., :3]
        if 0 <= x <= within[0] - width and 0 <= y <= within[1] - height:
            under = colours[x : x + width, y : y + height]
            under[...] = under * kept + added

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
        return self._channels().transpose(1, 0, 2)[::-1, :, :3]

    def _channels(self) -> Array:
        return self.pixels.view(np.uint8).reshape(*self.shape, 4)


@functools.lru_cache(maxsize=256)
def _ink(text: str) -> tuple[Array, Array]:
    """What a label leaves of the colours under it, and what it adds."""
    rim, letters = (
        np.asarray(lettering(f" {text} ", 13, outline), np.float32)[::-1].T[..., None] / 255
        for outline in (1, 0)
    )
    return (1 - 0.7 * rim) * (1 - letters), 235 * letters


@ti.kernel
def _colour(planes: Host, coarseness: float, colours: Host, lines: float, pixels: Host):
    ti.loop_config(block_dim=8)
    for x, run in ti.ndrange(pixels.shape[0], (pixels.shape[1] + RUN - 1) // RUN):
        cell = 1 / coarseness
        i = ti.min(int(x * cell), planes.shape[1] - 2)
        s = x * cell - i
        for y in range(run * RUN, ti.min(run * RUN + RUN, pixels.shape[1])):
            j = ti.min(int(y * cell), planes.shape[2] - 2)
            t = y * cell - j
            level, ink = 0.0, 0.0
            for plane in range(planes.shape[0]):
                a, b = planes[plane, i, j], planes[plane, i + 1, j]
                c, d = planes[plane, i, j + 1], planes[plane, i + 1, j + 1]
                below, above = a + s * (b - a), c + s * (d - c)
                value = below + t * (above - below)
                if plane == 0:
                    level = value
                else:
                    slope = ti.Vector([b - a + t * (a - b - c + d), above - below]) * cell
                    gap = value - ti.floor(value + 0.5)
                    if gap**2 < slope.norm_sqr():
                        # Lines that crowd fade out, since they would make moiré, and hide a sheet.
                        clear = ti.math.clamp(2 - 8 * slope.norm(), 0.0, 1.0)
                        ink = ti.max(ink, lines * clear * (1 - ti.abs(gap) / slope.norm()))
            shade = ti.max(0, ti.min(int(level * SHADES), SHADES - 1))
            packed = ti.u32(255) << 24
            for channel in ti.static(range(3)):
                mixed = int(ti.math.mix(colours[shade, channel], 255.0, ink))
                packed |= ti.cast(mixed, ti.u32) << 8 * channel
            pixels[x, y] = packed
