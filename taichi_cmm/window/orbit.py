"""Shows a volume. Dragging turns it, and zooming samples the smaller box anew."""

import math
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image

from ..cases.framing import Framing
from ..drawing import volume
from ..drawing.means import PixelMeans, smoothed
from ..drawing.picture import edge_labels
from ..drawing.scale import shown
from ..drawing.volume import Block, Rendering, Sight
from ..grid import Array, Domain, Grid, Pair, Point, Shape, point
from ..inputs import windows
from ..solution import Solution
from .canvas import EMPTY, Canvas, on_dark
from .painter import Pace, likely_cost
from .viewer import Look, Viewer

NODES = 128  # along a side of the box, once the view rests
FEWEST = (44, 22)  # at first: at rest, and while the view moves
GAIN = 1.8  # from one sampling to the next
TURN = 0.4  # degrees for each pixel of a drag
MARCHING = 0.008  # seconds for the rays of a frame, while the view moves
EDGE = 0xFF8A7E78  # ABGR


@dataclass(frozen=True)
class Orbit:
    center: Point
    zoom: float
    angles: Pair


class VolumeViewer(Viewer):
    def __init__(self, solution: Solution, domain: Domain, pixels: Shape, framing: Framing) -> None:
        super().__init__(solution, domain)
        box, angles = framing.part(self._domain), framing.angles
        assert angles is not None
        self._size, self._pixels = np.array(box.size), pixels
        self._orbit = self._first = Orbit(box.center, 1.0, angles)
        self._pace, self._work = Pace(), iter(list[None]())
        self._subject: object = None
        self._sampled: tuple[Grid, Array] | None = None
        self._block: Block | None = None
        self._look: Look | None = None
        self._painted: object = None
        self._shown: tuple[Sight, Rendering] | None = None
        self._seconds_per_ray = 5e-7

    @property
    def camera(self) -> Orbit:
        return self._orbit

    @property
    def part(self) -> Grid:
        return windows.box(self._domain, self._orbit.center, self._size / self._orbit.zoom)

    @property
    def is_deepest(self) -> bool:
        return self._orbit.zoom >= self._deepest() * (1 - 1e-9)

    def resize(self, pixels: Shape) -> None:
        self._pixels = pixels

    def drag(self, dx: float, dy: float) -> None:
        azimuth, elevation = self._orbit.angles
        turned = (azimuth - TURN * dx + 180) % 360 - 180, min(90, max(-90, elevation - TURN * dy))
        self._orbit = replace(self._orbit, angles=turned)

    def zoom(self, factor: float, about: Pair) -> None:
        """What shows most under the pixel `about` stays under it."""
        before, target = self._orbit.zoom, self._picked(about)
        zoom = min(max(before * factor, 1.0), self._deepest())
        self.face(target + (self._orbit.center - target) * before / zoom, zoom)

    def face(self, target: Array, zoom: float) -> None:
        center = point(self._domain.clip(*target)) if zoom > 1 else self._first.center
        self._orbit = replace(self._orbit, center=center, zoom=min(max(zoom, 1), self._deepest()))

    def reset(self) -> None:
        self._orbit = self._first

    def sharpen(self, look: Look, budget: float, is_moving: bool) -> None:
        box, sampled = self.part, self._sampled
        subject = box, look.field, self._solution.time
        self._pace.allow(budget)
        if subject != self._subject and not (is_moving and self._holds(box, subject)):
            self._subject, self._work = subject, self._sample(box, look.field, FEWEST[is_moving])
            self.is_sharp = next(self._work, True) is True
        elif not is_moving:
            self.is_sharp = next(self._work, True) is True
        if self._sampled and (self._sampled is not sampled or look != self._look):
            grid, values = self._sampled
            self.scale, self._look = (
                on_dark(self._fitted(look, grid, values, False).for_volume(values)),
                look,
            )
            arch = self._solution.backend.device.arch
            self._block = Block(arch, self._domain, grid, values, self.scale)

    def paint(self, canvas: Canvas, is_forced: bool, is_moving: bool) -> bool:
        block, pixels = self._block, self._pixels
        if block is None:
            return False
        affordable = math.sqrt(math.prod(pixels) * self._seconds_per_ray / MARCHING)
        # Rays need be no finer than a third of a cell.
        step = max(
            affordable * is_moving, min(pixels) / 5.5 / np.prod(block.grid.shape) ** (1 / 3), 1
        )
        state = self._orbit, pixels, block, is_moving
        if state == self._painted and not is_forced:
            return False
        sight = Sight(self._domain, self.part, self._orbit.angles, pixels)
        coarse = replace(sight, pixels=tuple(math.ceil(count / step) for count in pixels))
        started, rendering = time.perf_counter(), block.render(coarse)
        measured = (time.perf_counter() - started) / math.prod(coarse.pixels)
        self._seconds_per_ray = likely_cost(self._seconds_per_ray, measured)
        self._painted, self._shown = state, (coarse, rendering)
        canvas.pixels[: pixels[0], : pixels[1]] = _enlarged(rendering, pixels, 1 + is_moving)
        self._outline(canvas, sight)
        return True

    def rows(self, cursor: Pair) -> dict[str, str]:
        digits = 3 + int(math.log10(self._orbit.zoom))
        rows = {"azimuth, elevation": "{:.0f}°, {:.0f}°".format(*self._orbit.angles)}
        places = zip(self._domain.axes, self._orbit.center, strict=True)
        rows |= {f"centre, {axis}": f"{at:.{digits}f}" for axis, at in places}
        return rows | {"nodes": "×".join(map(str, self._block.grid.shape)) if self._block else "–"}

    def description(self) -> dict[str, Any]:
        box, (azimuth, elevation) = self.part, self._orbit.angles
        turned = {"volume": True, "azimuth": azimuth, "elevation": elevation}
        return {"center": box.center, "width": box.size, **turned}

    def _deepest(self) -> float:
        reach = max(self._domain.size) + max(map(abs, self._domain.origin))
        return float(self._size.min() / NODES / (30 * self._solution.backend.epsilon * reach))

    def _holds(self, box: Grid, subject: tuple[object, ...]) -> bool:
        """Whether the nodes at hand can still show the box."""
        if (
            not self._sampled
            or not isinstance(self._subject, tuple)
            or subject[1:] != self._subject[1:]
        ):
            return False
        grid = self._sampled[0]
        low = (np.array(box.origin) - grid.origin) / grid.spacing
        cells = np.divide(box.size, grid.spacing)
        return bool(low.min() > -1 and (low + cells < grid.shape).all() and cells.prod() > 12**3)

    def _picked(self, pixel: Pair) -> Array:
        """The point that shows most at a pixel, or else the one that is level with the centre."""
        sight = Sight(self._domain, self.part, self._orbit.angles, self._pixels)
        if self._shown and self._shown[0].angles == sight.angles:
            shown, rendering = self._shown
            x, y, _ = shown.projected(sight.position(*pixel))
            i, j = np.clip((x, y), 0, np.subtract(shown.pixels, 1)).astype(int)
            if rendering.opacity[i, j] > 0.1:
                return shown.position(x, y, float(rendering.nearness[i, j]))
        corners = sight.box.origin, np.add(sight.box.origin, sight.box.size)
        return np.asarray(np.clip(sight.position(*pixel), *corners))

    def _sample(self, box: Grid, name: str, fewest: int) -> Iterator[None]:
        """Ever more finely. Each `yield` ends a turn, and the first nodes are whole after one."""
        count, self._pace.points = max(fewest, self._pace.points ** (1 / 3)), math.inf
        while True:
            grid = volume.nodes(self._domain, box, round(min(count, NODES)))
            values = yield from self._values(name, grid)
            self._sampled = grid, smoothed(values)
            yield
            if count >= NODES:
                break
            count = NODES if count * GAIN > 0.8 * NODES else count * GAIN
        means = PixelMeans(self._solution.evaluator, name, grid, values)
        yield from means.refine(lambda: self._pace.points)
        self._sampled = grid, means.values

    def _values(self, name: str, grid: Grid) -> Generator[None, None, Array]:
        def evaluate(rows: range) -> Array:
            found = self._solution.evaluator.on_rows([name], grid, rows)[name]
            return shown(self._solution.model, name, found, 3)

        return np.concatenate((yield from self._pace.in_turns(evaluate, grid)))

    def _outline(self, canvas: Canvas, sight: Sight) -> None:
        for edge in sight.edges:
            x, y = np.linspace(edge.ends[0], edge.ends[1], max(sight.pixels)).T.astype(int)
            x, y = np.clip(x, 0, sight.pixels[0] - 1), np.clip(y, 0, sight.pixels[1] - 1)
            is_shown = (canvas.pixels[x, y] == EMPTY) | bool(edge.faces)
            canvas.pixels[x[is_shown], y[is_shown]] = EDGE
        for edge, away in sight.labelled_edges():
            for share, text in edge_labels(self._domain, sight.box, edge.axis):
                at = edge.ends[0] + share * (edge.ends[1] - edge.ends[0]) + 14 * away
                canvas.write(text, point(at), (0.5 - away[0] / 2, 0.5), sight.pixels)


def _enlarged(rendering: Rendering, pixels: Shape, step: int) -> Array:
    """Over the background, as the canvas holds it. It is smooth down to `step` pixels."""
    background = np.array([EMPTY], np.uint32).view(np.uint8)[:3] / np.float32(255)
    colours = rendering.colours + (1 - rendering.opacity[..., None]) * background
    image = Image.fromarray((255 * np.minimum(colours, 1) + 0.5).astype(np.uint8))
    width, height = (-(-count // step) for count in pixels)
    image = image.resize((height, width), Image.Resampling.BILINEAR)
    packed = np.frombuffer(image.tobytes("raw", "RGBX"), np.uint32).reshape(width, height)
    return packed.repeat(step, 1).repeat(step, 0)[: pixels[0], : pixels[1]]
