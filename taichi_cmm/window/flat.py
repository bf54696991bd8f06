"""Shows a plane. A move shifts the last picture at once, and what it lacks is filled in after."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..cases.framing import Framing
from ..errors import RunError
from ..grid import Array, Domain, Grid, Pair, Shape
from ..solution import Solution
from . import rulers
from .camera import Camera
from .canvas import EMPTY, LAND, UNKNOWN, WALL, Canvas, coloured, soften
from .markers import Markers
from .painter import Painter, Subject
from .viewer import Look, Viewer

BLOCKY = 6  # pixels: a picture that has been magnified so far is painted anew, even as it moves


class Layer(NamedTuple):
    """A coloured picture, and where it was taken."""

    image: Array
    camera: Camera
    step: int  # pixels of the camera in one of its own
    coarseness: int  # likewise, from node to node

    def grain(self, camera: Camera) -> float:
        """From node to node, in another camera's pixels."""
        return self.coarseness * self.camera.pixel / camera.pixel


class FlatViewer(Viewer):
    def __init__(self, solution: Solution, domain: Domain, pixels: Shape, framing: Framing) -> None:
        super().__init__(solution, domain)
        self._first = framing.part(self._domain)
        self._camera = Camera.framing(self._domain, pixels, self._first)
        self._painter, self.markers = Painter(solution.evaluator), Markers(solution.evaluator)
        self._layers: list[Layer] = []  # of one look at one time, the finest last
        self._content: object = None
        self._painted: object = None
        self._changes = 0

    @property
    def camera(self) -> Camera:
        return self._camera

    @property
    def part(self) -> Grid:
        return self._camera.grid()

    @property
    def is_deepest(self) -> bool:
        return self._camera.zoom >= self._deepest() * (1 - 1e-9)

    def resize(self, pixels: Shape) -> None:
        if pixels != self._camera.pixels:
            self._camera = replace(self._camera, pixels=pixels)

    def drag(self, dx: float, dy: float) -> None:
        self._camera = self._camera.panned(dx, dy)

    def zoom(self, factor: float, about: Pair) -> None:
        self._camera = self._camera.zoomed(factor, about, self._deepest())

    def face(self, target: Array, zoom: float) -> None:
        camera = self._camera.facing(self._domain, target, self._camera.plane)
        self._camera = replace(camera, zoom=min(zoom, self._deepest()))

    def steer(self, key: str, is_reversed: bool) -> None:
        self._camera = self._camera.steered(self._domain, key, is_reversed)

    def reset(self) -> None:
        self._camera = Camera.framing(self._domain, self._camera.pixels, self._first)

    def sharpen(self, look: Look, budget: float, is_moving: bool) -> None:
        camera, painter, time = self._camera, self._painter, self._solution.time
        content = look, time, camera.plane
        is_new, self._content = content != self._content, content
        if is_moving and not is_new and self._is_covered():
            self.is_sharp = False
            return
        is_fresh = painter.update(Subject(camera, look.field, look.lines, time), budget)
        self.is_sharp = painter.is_sharp
        if not is_fresh and not is_new:
            return
        kept = (
            []
            if is_new
            else [old for old in self._layers if old.grain(camera) < painter.coarseness]
        )
        # Layers must share a scale, so it is fitted anew only where the new one stands alone.
        if is_new or (not is_moving and (not kept or painter.coarseness == 1)):
            grid, kept = camera.grid(painter.coarseness), []
            values = np.where(self._domain.beyond(grid), np.nan, painter.planes[0])
            self.scale = self._fitted(look, grid, values, is_stretched=True)
        step = 2 if is_moving and painter.coarseness > 2 else 1
        image = coloured(painter.planes, painter.coarseness, self.scale, camera.pixels, step)
        if painter.is_filtered:
            soften(image, painter.planes[0], self.scale)
        if self._solution.model.is_regional:
            self._blank(image, step)
        finest = sorted(kept, key=lambda layer: layer.grain(camera))[:1]
        self._layers = [Layer(image, camera, step, painter.coarseness), *finest]
        self._changes += 1

    def paint(self, canvas: Canvas, is_forced: bool, is_moving: bool) -> bool:
        camera, state = self._camera, (self._camera, self._changes, self.markers.changes)
        if state == self._painted and not is_forced:
            return False
        self._painted, view = state, canvas.pixels[: camera.pixels[0], : camera.pixels[1]]
        for number, layer in enumerate(self._layers):
            if layer.camera == camera and layer.step == 1:
                view[...] = layer.image
                continue
            (x, has_x), (y, has_y) = (self._places(layer, axis) for axis in (0, 1))
            if not number and not (has_x.all() and has_y.all()):
                view[...] = EMPTY
            for rows in _runs(has_x):
                lines = layer.image.take(x[rows], 0)
                for columns in _runs(has_y):
                    view[rows, columns] = lines.take(y[columns], 1)
        if self._domain.walls:
            np.copyto(view, WALL, where=self._domain.beyond(camera.grid()))
        self.markers.draw(camera, canvas)
        names = self._domain.section(camera.plane).axes
        rulers.draw(canvas, camera, ("°E", "°N") if self._domain.is_spherical else names)
        return True

    def follow_markers(self, field: str) -> bool:
        """Says whether the map still could."""
        try:
            self.markers.follow(field)
        except RunError:
            self.markers.clear()
            return False
        return True

    def rows(self, cursor: Pair) -> dict[str, str]:
        camera, plane, model = self._camera, self._camera.plane, self._solution.model
        rows, digits = {}, 3 + max(0, int(math.log10(camera.zoom)))
        if plane and plane.axes:
            rows["plane"] = plane.equation(digits + 1)
        elif plane:
            rows["normal"] = ", ".join(f"{share + 0:.2f}" for share in plane.normal.round(2))
        rows |= dict.fromkeys((*model.axes, "value"), "–")
        under = self._domain.wrap(*camera.grid().placed(camera.position(cursor)))
        is_in_view = all(0 <= cursor[d] < camera.pixels[d] for d in (0, 1))
        if is_in_view and not self._domain.is_beyond(*under):
            rows |= {axis: f"{at:.{digits}f}" for axis, at in zip(model.axes, under, strict=True)}
            painter, subject = self._painter, self._painter.subject
            if (
                subject
                and subject.camera == camera
                and not model.catalogue.styles[subject.field].is_map
            ):
                i, j = (round(at / painter.coarseness) for at in cursor)
                value = painter.planes[0].take(i, 0, mode="clip").take(j, mode="clip")
                rows["value"] = f"{value:.6g}"
        return rows

    def description(self) -> dict[str, Any]:
        camera = self._camera
        view = {"center": camera.center, "width": camera.grid().size}
        if camera.plane:
            return view | {"plane": camera.plane.equation(15), "center": camera.target.tolist()}
        return view

    def _blank(self, image: Array, step: int) -> None:
        """Marks land, and what else has no value."""
        painter, grid = self._painter, self._camera.grid(self._painter.coarseness)
        marks = np.where(np.isnan(painter.planes[0]), UNKNOWN, np.uint32(0))
        points = grid.plane.position(*grid.mesh()) if grid.plane else grid.mesh()
        if coast := self._solution.model.coast:
            np.copyto(marks, LAND, where=coast.is_land(*points))
        np.copyto(marks, EMPTY, where=self._domain.is_outside(*points))
        for axis, count in enumerate(image.shape):
            nodes = np.rint(np.arange(count) * step / painter.coarseness).astype(int)
            marks = marks.take(nodes, axis, mode="clip")
        np.copyto(image, marks, where=marks > 0)

    def _deepest(self) -> float:
        return self._camera.deepest(self._solution.backend.epsilon)

    def _is_covered(self) -> bool:
        return any(
            layer.grain(self._camera) < max(BLOCKY, 1.5 * layer.coarseness)
            and all(self._places(layer, axis)[1].all() for axis in (0, 1))
            for layer in self._layers
        )

    def _places(self, layer: Layer, axis: int) -> tuple[Array, Array]:
        """For each pixel along an axis: the layer's pixel at that place, and if it has one."""
        now, then, count = self._camera, layer.camera, layer.image.shape[axis]
        at = now.position((0, 0))[axis] - then.position((0, 0))[axis]
        at = at + np.arange(now.pixels[axis]) * now.steps[axis]
        step = then.steps[axis] * layer.step
        if now.is_periodic and axis not in now.walls:
            at = (at + step / 2) % now.size[axis] - step / 2
        places = np.round(at / step)
        is_there = (places >= 0) & (places < count)
        if axis in now.walls and not self._domain.open:  # what lies beyond one is covered anyway
            place = at + then.position((0, 0))[axis] - now.origin[axis]
            is_there |= (place < 0) | (place > now.size[axis])
        return np.clip(places, 0, count - 1).astype(int), is_there


def _runs(flags: Array) -> list[slice]:
    ends = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [slice(start, stop) for start, stop in ends.reshape(-1, 2).tolist()]
