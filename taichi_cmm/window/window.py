"""The GGUI window: turns keys and the mouse into a view, and draws it."""

import itertools
import json
import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo
from taichi.ui.utils import get_field_info

from ..device.runtime import ti
from ..drawing.picture import magnification, remark
from ..drawing.scale import Scale
from ..errors import InputError, NotStoredError, RunError
from ..files.safe import replacing
from ..grid import Array, Pair, Plane, Shape
from ..inputs.windows import picture_plane
from ..solution import Solution
from . import panels
from .camera import Camera
from .canvas import Canvas
from .markers import Markers
from .painter import Painter, Subject
from .x11 import Wheel

SIDE = 704  # pixels along the domain's longer side, at first
NOTCH = 2**0.25  # the zoom of one notch of the wheel
DOUBLE_CLICK = 0.4  # seconds
CLICK = 4  # pixels that the cursor may move in one


class Window:
    def __init__(self, solution: Solution, folder: Path, plane: Plane | None = None) -> None:
        self._solution, self._folder, model = solution, folder, solution.model
        self._field = model.chosen_fields(None)[-1]
        self._fields_by_key = panels.fields_by_key(model)
        self._lines: str | None = None
        self._locked = self._shows_keys = self._wants_saving = False
        self._first_plane = picture_plane(model.domain, None, plane)
        size = model.domain.section(self._first_plane).size if model.domain.is_isotropic else (1, 1)
        width, height = (max(480, round(SIDE * side / max(size))) for side in size)
        self._camera = Camera.overview(model.domain, (width, height), self._first_plane)
        self._canvas = Canvas((width + panels.WIDTH, height))
        self._painter, self._scale = Painter(solution.evaluator), Scale(-1.0, 1.0, True)
        self._markers = Markers(solution.state)
        self._painted: object = None
        self._readout: panels.Readout | None = None
        self._message, self._message_until = "", 0.0
        self._cursor: Pair = (0.0, 0.0)
        self._anchor = self._cursor  # where the last button went down
        self._pressed_at = -math.inf
        self.frame_started = time.monotonic()
        self._dragging: str | None = None
        self.slider_request: float | None = None
        title = f"taichi-cmm: {folder.name.encode('ascii', 'replace').decode()} ({os.getpid()})"
        self._window = ti.ui.Window(title, self._canvas.shape, vsync=False, fps_limit=1000)
        self._surface = self._window.get_canvas()
        # A Retina display reports twice the pixels that were asked for.
        self._density = max(1, round(self._window.get_window_shape()[0] / self._canvas.shape[0]))
        self._wheel = Wheel(title)

    @property
    def is_open(self) -> bool:
        return bool(self._window.running)

    def close(self) -> None:
        self._wheel.close()
        self._window.destroy()

    def poll(self) -> list[str]:
        """Apply the user's input to the view, and return the keys that mean nothing to it."""
        self.frame_started = time.monotonic()
        self._follow_size()
        presses = [event.key for event in self._window.get_events(ti.ui.PRESS)]
        self._follow_mouse(presses)
        return [key for key in presses if not self._press(key)]

    def draw(
        self,
        rows: dict[str, str],
        budget: float,
        columns: Mapping[str, Array],
        slider: tuple[int, int] | None = None,
    ) -> None:
        """One frame, with about `budget` seconds spent on evaluating pixels."""
        subject = Subject(self._camera, self._field, self._lines, self._solution.time)
        fresh = self._painter.update(subject, budget)
        while self._wants_saving and not self._painter.is_sharp:
            fresh |= self._painter.update(subject, 1.0)
        if fresh:
            self._fit_scale()
        style = (self._scale, self._shows_keys, len(self._markers.drops))
        if fresh or style != self._painted:
            self._painted = style
            self._paint()
        readout = self._read_out(rows, columns, slider)
        if readout != self._readout:
            self._canvas.place(panels.side_panel(readout), (self._camera.pixels[0], 0))
            self._readout = readout
        if self._wants_saving:
            self._save()
        # `set_image` would only copy the pixels into this very form.
        self._surface.canvas.set_image(get_field_info(self._canvas.pixels))
        self._window.show()

    def rest(self) -> None:
        """Sleep through what is left of a frame, unless there are pixels to sharpen."""
        if self._painter.is_sharp:
            time.sleep(max(0.0, self.frame_started + 1 / 40 - time.monotonic()))

    def _fit_scale(self) -> None:
        if not self._locked and self._painter.planes.size:
            model, grid = self._solution.model, self._camera.grid(self._painter.coarseness)
            values = np.where(model.domain.beyond(grid), np.nan, self._painter.planes[0])
            scale = Scale.fitting(model.styles[self._field], values)
            self._scale = replace(scale, logarithmic=self._scale.logarithmic)

    def _paint(self) -> None:
        self._canvas.paint(self._painter, self._scale, self._camera.pixels)
        if (domain := self._solution.model.domain).walls:
            self._canvas.cover(domain.beyond(self._camera.grid()), self._camera.pixels)
        try:
            self._markers.draw(self._camera, self._canvas)
        except RunError:
            self._markers.clear()
            self._tell("the particles are lost: the\nmap cannot be inverted")
        if self._shows_keys:
            keys = panels.key_list(self._solution.model)[:, : self._camera.pixels[0]]
            self._canvas.place(keys, (0, max(0, self._canvas.shape[1] - len(keys))))

    def _follow_size(self) -> None:
        width, height = (side // self._density for side in self._window.get_window_shape())
        shape: Shape = (max(width, panels.WIDTH + 16), max(height, 16))
        if shape != self._canvas.shape:
            self._canvas, self._readout = Canvas(shape), None
            self._camera = replace(self._camera, pixels=(shape[0] - panels.WIDTH, shape[1]))

    def _follow_mouse(self, presses: list[str]) -> None:
        x, y = np.multiply(self._window.get_cursor_pos(), self._canvas.shape).tolist()
        (last_x, last_y), self._cursor = self._cursor, (x, y - 1)
        dx, dy, beyond = x - last_x, y - 1 - last_y, x - self._camera.pixels[0]
        if self._dragging == "pan" and (dx or dy):
            self._camera = self._camera.panned(dx, dy)
        elif self._dragging == "zoom" and dy:
            self._zoom(2 ** (dy / 60), self._anchor)
        has_moved = math.dist(self._cursor, self._anchor) > CLICK
        for button in (press for press in presses if press in (ti.ui.LMB, ti.ui.RMB)):
            is_second = not has_moved and time.monotonic() - self._pressed_at < DOUBLE_CLICK
            self._anchor, self._pressed_at, has_moved = self._cursor, time.monotonic(), False
            if button == ti.ui.RMB:
                self._dragging, self._pressed_at = "zoom or click", -math.inf
            elif beyond >= 0:
                self._dragging = "slide" if y < panels.SLIDER_HEIGHT else None
            elif is_second and not self._markers.tool:
                self._zoom(2, self._cursor)
                self._pressed_at = -math.inf
            else:
                self._dragging = "zoom" if self._window.is_pressed(ti.ui.SHIFT) else "pan"
        if self._dragging == "zoom or click" and has_moved:
            self._dragging = "zoom"
        self.slider_request = panels.slider_share(beyond) if self._dragging == "slide" else None
        if not self._window.is_pressed(ti.ui.LMB, ti.ui.RMB):
            if self._dragging == "zoom or click":
                self._zoom(0.5, self._cursor)
            elif self._dragging == "pan" and self._markers.tool and not has_moved:
                self._markers.drop(self._camera, self._cursor)
            self._dragging = None
        if turns := self._wheel.turns():
            self._zoom(NOTCH ** min(turns, 400), self._cursor)

    def _press(self, key: str) -> bool:
        model = self._solution.model
        if names := self._fields_by_key.get(key):
            self._show(names)
        elif key in ("f", ti.ui.DOWN, ti.ui.UP):
            self._show(model.field_names[:: -1 if key == ti.ui.UP else 1])
        elif key in ("z", "x"):
            self._zoom(2 if key == "z" else 0.5, self._cursor)
        elif key in ("i", "k", "y", "v", "Tab") and self._camera.plane:
            is_reversed = self._window.is_pressed(ti.ui.SHIFT)
            self._camera = self._camera.steered(model.domain, key, is_reversed)
        elif key == "r":
            self._camera = Camera.overview(model.domain, self._camera.pixels, self._first_plane)
        elif key == "l":
            self._lines = None if self._lines else model.field_lines
            if not model.field_lines:
                self._tell("this model has no field lines")
        elif key == "m":
            camera = self._camera
            peak = self._solution.peak(self._field, camera.center, camera.grid().size, camera.plane)
            self._camera = camera.facing(model.domain, np.array(peak), camera.plane)
            self._zoom(4, (-1, -1))
        elif key == "d":
            self._markers.next_tool()
        elif key == ti.ui.BACKSPACE:
            self._markers.clear()
        elif key == "c":
            self._locked = not self._locked
            self._fit_scale()
        elif key == "o":
            self._scale = replace(self._scale, logarithmic=not self._scale.logarithmic)
        elif key == "h":
            self._shows_keys = not self._shows_keys
        elif key == "s":
            self._wants_saving = True
        elif key in ("q", ti.ui.ESCAPE):
            self._window.running = False
        else:
            return False
        return True

    def _show(self, names: list[str]) -> None:
        """Go to the next of these fields that the run has."""
        first = names.index(self._field) + 1 if self._field in names else 0
        for field in names[first:] + names[:first]:
            try:
                self._solution.evaluate(field, *self._solution.model.domain.center)
            except NotStoredError:
                self._tell("that field needs a Python\nfunction, which is not stored")
            except InputError:
                self._tell("this run keeps no maps")
            else:
                self._field, self._locked = field, False
                return

    def _deepest(self) -> float:
        return self._camera.deepest(float(np.finfo(self._solution.backend.dtype).eps))

    def _zoom(self, factor: float, about: Pair) -> None:
        width, height = self._camera.pixels
        inside = 0 <= about[0] < width and 0 <= about[1] < height
        about = about if inside else (width / 2, height / 2)
        self._camera = self._camera.zoomed(factor, about, self._deepest())

    def _tell(self, message: str) -> None:
        self._message, self._message_until = message, time.monotonic() + 4

    def _save(self) -> None:
        """The frame at full detail, with the `sample` options that give the same view."""
        self._wants_saving = False
        paths = (self._folder / f"view-{number:03d}.png" for number in itertools.count(1))
        path, camera = next(path for path in paths if not path.exists()), self._camera
        about = PngInfo()
        view = {"field": self._field, "time": self._solution.time, "center": camera.center}
        view |= {"width": camera.grid().size, "range": (self._scale.low, self._scale.high)}
        if camera.plane:
            view |= {"plane": camera.plane.equation(15), "center": camera.target.tolist()}
        about.add_text("taichi-cmm", json.dumps(view))
        try:
            with replacing(path) as partial:
                Image.fromarray(self._canvas.image()).save(partial, pnginfo=about)
            self._tell(f"saved {path.name}")
        except OSError as error:
            self._tell(f"cannot save the picture:\n{error.strerror}")

    def _read_out(
        self, rows: dict[str, str], columns: Mapping[str, Array], slider: tuple[int, int] | None
    ) -> panels.Readout:
        model, pixel, chart = self._solution.model, self._camera.pixel, None
        if model.charted and model.charted in columns and len(columns["time"]) > 1:
            points = zip(columns["time"].tolist(), columns[model.charted].tolist(), strict=True)
            chart = model.charted, tuple(points)
        lines = (*rows.items(), ("", ""), *self._place().items())
        height, title = self._canvas.shape[1], model.styles[self._field].label
        return panels.Readout(
            height, title, self._scale, self._locked, lines, pixel, self._notes(), slider, chart
        )

    def _place(self) -> dict[str, str]:
        """Rows that say where the camera is, and what is under the cursor."""
        camera, plane, model = self._camera, self._camera.plane, self._solution.model
        rows = {"zoom": magnification(camera.zoom)}
        digits = 3 + max(0, int(math.log10(camera.zoom)))
        if plane and plane.axes:
            rows["plane"] = plane.equation(digits + 1)
        elif plane:
            rows["normal"] = ", ".join(f"{share + 0:.2f}" for share in plane.normal.round(2))
        rows |= dict.fromkeys((*model.axes, "value"), "–")
        under = model.domain.wrap(*camera.grid().placed(camera.position(self._cursor)))
        is_in_view = all(0 <= self._cursor[d] < camera.pixels[d] for d in (0, 1))
        if is_in_view and not model.domain.is_beyond(*under):
            rows |= {axis: f"{at:.{digits}f}" for axis, at in zip(model.axes, under, strict=True)}
            if not model.styles[self._field].is_map:
                i, j = (round(at / self._painter.coarseness) for at in self._cursor)
                value = self._painter.planes[0].take(i, 0, mode="clip").take(j, mode="clip")
                rows["value"] = f"{value:.6g}"
        return rows

    def _notes(self) -> tuple[str, ...]:
        camera, notes = self._camera, []
        if remark(camera.grid(), self._solution.cutoff):
            notes.append("below the filter scale:\ncarried by a filtered flow,\nnot converged")
        if camera.zoom >= self._deepest() * (1 - 1e-9):
            notes.append(f"{self._solution.backend.precision} gives out at this zoom")
        if self._markers.tool:
            notes.append(f"a click drops {'a ring' if self._markers.tool == 'ring' else 'dye'}")
        if time.monotonic() < self._message_until:
            notes.append(self._message)
        return tuple(notes)
