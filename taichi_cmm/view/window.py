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
from ..errors import InputError, RunError
from ..files.safe import replacing
from ..grid import Array, Pair, Plane, Shape
from ..inputs.windows import picture_plane
from ..models.fields import Style
from ..plots.scale import Scale
from ..solution import Solution
from . import panels, slicing
from .camera import Camera
from .canvas import Canvas
from .markers import Markers
from .picture import Painter, Subject
from .x11 import Wheel

SIDE = 704  # pixels along the domain's longer side, at first
NOTCH = 2**0.25  # the zoom of one notch of the wheel
DOUBLE_CLICK = 0.4  # seconds
CLICK = 4  # pixels that the cursor may move in one


class Window:
    def __init__(self, solution: Solution, folder: Path, plane: Plane | None = None) -> None:
        self.solution, self._folder = solution, folder
        model = solution.model
        self._field = model.chosen_fields(None)[-1]
        self._lines: str | None = None
        self._logarithmic = self._locked = self._shows_keys = False
        self._first_plane = picture_plane(model.domain, None, plane)
        size = model.domain.section(self._first_plane).size
        width, height = (max(480, round(SIDE * side / max(size))) for side in size)
        self._camera = Camera.overview(model.domain, (width, height), self._first_plane)
        self._canvas = Canvas((width + panels.WIDTH, height))
        self._painter, self._scale = Painter(), Scale(-1.0, 1.0, True)
        self._markers = Markers()
        self._painted: object = None
        self._readout: panels.Readout | None = None
        self._message, self._message_until = "", 0.0
        self._cursor: Pair = (0.0, 0.0)
        self._anchor = self._cursor  # where the last button went down
        self._pressed_at = -math.inf
        self._wants_saving = False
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

    @property
    def is_sharp(self) -> bool:
        return self._painter.is_sharp

    @property
    def _style(self) -> Style:
        return self.solution.model.styles[self._field]

    def _fields_of(self, key: str) -> list[str]:
        model = self.solution.model
        return [
            n for n in (*model.field_names, *model.component_fields) if model.styles[n].key == key
        ]

    def _field_keys(self) -> tuple[tuple[str, str], ...]:
        model, styles = self.solution.model, self.solution.model.styles
        keys = dict.fromkeys(filter(None, (style.key for style in styles.values())))
        labels = (
            ", ".join(
                model.axes[model.component_fields[n][1]]
                if n in model.component_fields
                else styles[n].label
                for n in names
            )
            for names in map(self._fields_of, keys)
        )
        own = tuple(zip(map(str.upper, keys), labels, strict=True))
        return own + slicing.KEYS if self._camera.plane else own

    def close(self) -> None:
        self._wheel.close()
        self._window.destroy()

    def poll(self) -> list[str]:
        """Apply the user's input to the view, and return the keys that mean nothing to it."""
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
        subject = Subject(
            self._camera, self._field, self._lines, self.solution.time, self._style.is_map
        )
        fresh = self._painter.update(self.solution, subject, budget)
        while self._wants_saving and not self.is_sharp:
            fresh |= self._painter.update(self.solution, subject, 1.0)
        picture = self._painter.shown
        assert picture is not None
        if fresh and not self._locked:
            self._scale = Scale.fitting(self._style, picture.planes[0])
        style = (self._scale, self._logarithmic, self._shows_keys, len(self._markers))
        if fresh or style != self._painted:
            self._canvas.paint(picture, self._scale, self._logarithmic)
            try:
                self._markers.draw(self.solution, self._camera, self._canvas)
            except RunError:
                self._markers.clear()
                self._tell("the particles are lost: the\nmap cannot be inverted")
            if self._shows_keys:
                keys = panels.key_list(self._field_keys())[:, : self._camera.pixels[0]]
                self._canvas.place(keys, (0, max(0, self._canvas.shape[1] - len(keys))))
            self._painted = style
        readout = self._read_out(rows, slider)
        if (name := self.solution.model.charted) in columns and len(columns["time"]) > 1:
            points = tuple(zip(columns["time"].tolist(), columns[str(name)].tolist(), strict=True))
            readout = replace(readout, chart=(str(name), points))
        if readout != self._readout:
            self._canvas.place(panels.side_panel(readout), (self._camera.pixels[0], 0))
            self._readout = readout
        if self._wants_saving:
            self._save()
        # `set_image` would only copy the pixels into this very form.
        self._surface.canvas.set_image(get_field_info(self._canvas.pixels))
        self._window.show()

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
                self._markers.drop(self.solution, self._camera, self._cursor)
            self._dragging = None
        if turns := self._wheel.turns():
            self._zoom(NOTCH ** min(turns, 400), self._cursor)

    def _press(self, key: str) -> bool:
        model = self.solution.model
        if names := self._fields_of(key):
            self._show(names)
        elif key in ("f", ti.ui.DOWN, ti.ui.UP):
            self._show(model.field_names[:: -1 if key == ti.ui.UP else 1])
        elif key in ("z", "x"):
            self._zoom(2 if key == "z" else 0.5, self._cursor)
        elif key in slicing.NAMES and self._camera.plane:
            is_reversed = self._window.is_pressed(ti.ui.SHIFT)
            self._camera = slicing.steered(self._camera, model.domain, key, is_reversed)
        elif key == "r":
            self._camera = Camera.overview(model.domain, self._camera.pixels, self._first_plane)
        elif key == "l":
            self._lines = None if self._lines else model.field_lines
            if not model.field_lines:
                self._tell("this model has no field lines")
        elif key == "m":
            camera = self._camera
            peak = self.solution.peak(self._field, camera.center, camera.grid().size, camera.plane)
            self._camera = camera.facing(model.domain, np.array(peak), camera.plane)
            self._zoom(4, (-1, -1))
        elif key == "d":
            self._markers.next_tool()
        elif key == ti.ui.BACKSPACE:
            self._markers.clear()
        elif key == "c":
            self._locked = not self._locked
            if not self._locked and self._painter.shown:
                self._scale = Scale.fitting(self._style, self._painter.shown.planes[0])
        elif key == "o":
            self._logarithmic = not self._logarithmic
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
        """Go to the next of these fields."""
        field = names[(names.index(self._field) + 1) % len(names) if self._field in names else 0]
        try:
            self.solution.evaluate(field, *self._camera.target)
        except InputError:
            self._tell("that field needs a Python\nfunction, which is not stored")
            return
        self._field, self._locked = field, False

    def _deepest(self) -> float:
        return self._camera.deepest(float(np.finfo(self.solution.backend.dtype).eps))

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
        view = {"field": self._field, "time": self.solution.time, "center": camera.center}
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

    def _read_out(self, rows: dict[str, str], slider: tuple[int, int] | None) -> panels.Readout:
        camera, picture = self._camera, self._painter.shown
        assert picture is not None
        domain = self.solution.model.domain
        digits = 3 + max(0, int(math.log10(camera.zoom)))
        probe = dict.fromkeys((*domain.axes, "value"), "–")
        if all(0 <= self._cursor[d] < camera.pixels[d] for d in (0, 1)):
            i, j = (round(at / picture.coarseness) for at in self._cursor)
            under = picture.grid.placed(camera.position(self._cursor))
            position = zip(domain.axes, domain.wrap(*under), strict=True)
            probe |= {axis: f"{at:.{digits}f}" for axis, at in position}
            if not self._style.is_map:
                probe["value"] = (
                    f"{picture.planes[0].take(i, 0, mode='clip').take(j, mode='clip'):.6g}"
                )
        notes = []
        if camera.pixel * max(camera.pixels) < 2 * math.pi / self.solution.cutoff:
            notes.append("below the filter scale:\ncarried by a filtered flow,\nnot converged")
        if camera.zoom >= self._deepest() * (1 - 1e-9):
            notes.append(f"{self.solution.backend.precision} gives out at this zoom")
        if self._markers.tool:
            notes.append(f"a click drops {'a ring' if self._markers.tool == 'ring' else 'dye'}")
        if time.monotonic() < self._message_until:
            notes.append(self._message)
        zoom = f"×{camera.zoom:,.0f}" if 100 <= camera.zoom < 1e9 else f"×{camera.zoom:.3g}"
        place = {"zoom": zoom} | (slicing.described(camera.plane, digits) if camera.plane else {})
        lines = (*rows.items(), ("", ""), *place.items(), *probe.items())
        return panels.Readout(
            self._canvas.shape[1],
            self._style.label,
            self._scale,
            self._logarithmic,
            self._locked,
            lines,
            camera.pixel,
            tuple(notes),
            slider,
        )
