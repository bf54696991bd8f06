"""The coordinates, along the bottom and the left of a plane's picture."""

import math

from ..grid import Axes
from ..inputs.clock import round_down
from .camera import Camera
from .canvas import Canvas

TICK, INK = 6, 0xFFE8E8E8  # its length in pixels, and its colour
ROOM = 170  # pixels from tick to tick, at most; there are at least two fifths of that


def draw(canvas: Canvas, camera: Camera, names: Axes) -> None:
    """A periodic axis counts on past the box's edge, as the picture goes on."""
    for axis, (count, step) in enumerate(zip(camera.pixels, camera.steps.tolist(), strict=True)):
        start, room = camera.position((0, 0))[axis], ROOM * (1 + (camera.zoom > 1e5 and not axis))
        gap = round_down(step * room)
        digits = max(0, -math.floor(math.log10(gap) + 1e-9))
        for number in range(math.ceil(start / gap), math.floor((start + count * step) / gap) + 1):
            if 30 < (at := round((number * gap - start) / step)) < count - 40:
                (canvas.pixels.T if axis else canvas.pixels)[at, :TICK] = INK
                _write(canvas, camera, f"{number * gap:.{digits}f}".replace("-", "−"), axis, at)
        _write(canvas, camera, names[axis], axis, count - 14)


def _write(canvas: Canvas, camera: Camera, text: str, axis: int, at: int) -> None:
    place, anchor = ((TICK + 3, at), (0, 0.5)) if axis else ((at, TICK), (0.5, 0))
    canvas.write(text, place, anchor, camera.pixels)
