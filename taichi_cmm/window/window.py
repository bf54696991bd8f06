"""Joins the screen, the mouse and a viewer: handles the keys, and makes each frame."""

import itertools
import json
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from ..cases.framing import Framing
from ..device.runtime import ti
from ..drawing.picture import FLAT, is_below_filter, magnification
from ..errors import InputError, NotStoredError
from ..files.safe import replacing
from ..grid import Array, Domain, Pair
from ..solution import Solution
from . import panels
from .flat import FlatViewer
from .mouse import Click, Drag, Mouse, Zoom
from .orbit import VolumeViewer
from .screen import Screen
from .viewer import Look, Viewer

# Seconds
FRAME = 1 / 60  # the shortest
MOVING_BUDGET = 0.006  # for evaluating a frame's pixels, while the view moves
IDLE_BUDGET = 0.08  # at least, for a volume that nobody is moving
SETTLING = 0.15  # after its last move, until the view counts as at rest
_PLANE_KEYS = ("i", "k", "y", "v", "Tab")


class Window:
    def __init__(self, screen: Screen, solution: Solution, folder: Path, framing: Framing) -> None:
        self._screen, self._solution, self._folder, model = screen, solution, folder, solution.model
        self.mouse, self._fields_by_key = Mouse(screen), panels.fields_by_key(model)
        self._look = Look(
            model.catalogue.chosen_fields(framing.fields)[-1], model.catalogue.field_lines
        )
        self._open_viewers(model.catalogue.domain_of(self._look.field), framing)
        self._shows_keys = self._wants_saving = False
        self._surroundings: object = None  # all but the viewer's own, of the last painting
        self._readout: panels.Readout | None = None
        self._message, self._message_until = "", 0.0
        self.frame_started, self.moved_at, self._shown_at = time.monotonic(), -math.inf, 0.0
        self.frames = 0

    def _open_viewers(self, domain: Domain, framing: Framing) -> None:
        about = self._solution, domain, self._screen.pixels
        flat, volume = (Framing(), framing) if framing.volume else (framing, Framing(volume=True))
        self._flat = FlatViewer(*about, flat)
        self._volume = VolumeViewer(*about, volume) if domain.dimension == 3 else None
        self._viewer: Viewer = self._volume if framing.volume and self._volume else self._flat

    @property
    def is_open(self) -> bool:
        return self._screen.is_open

    @property
    def is_sharp(self) -> bool:
        return self._viewer.is_sharp

    def poll(self) -> list[str]:
        """Apply the user's input to the view, and return the keys that mean nothing to it."""
        self.frame_started = time.monotonic()
        self._follow_mouse()
        keys, self._screen.keys = self._screen.keys, []
        return [key for key, is_shifted in keys if not self._press(key, is_shifted)]

    def glance(self) -> None:
        """Follows the mouse with the picture at hand. It is safe in the midst of a step."""
        if self._readout and time.monotonic() > self._shown_at + FRAME / 4:
            self._shown_at = time.monotonic()
            if self._follow_mouse():
                self._show(replace(self._readout, height=self._screen.pixels[1]), is_moving=True)

    def draw(
        self,
        rows: dict[str, str],
        budget: float,
        columns: Mapping[str, Array],
        slider: tuple[int, int] | None = None,
    ) -> None:
        """One frame, with about `budget` seconds spent on evaluating pixels."""
        is_moving = time.monotonic() < self.moved_at + SETTLING and not self._wants_saving
        if time.monotonic() > self.moved_at + 1 and self._viewer is self._volume:
            budget = max(budget, IDLE_BUDGET)
        self._viewer.sharpen(self._look, MOVING_BUDGET if is_moving else budget, is_moving)
        while self._wants_saving and not self._viewer.is_sharp:
            self._viewer.sharpen(self._look, 1.0, False)
        if self._viewer is self._flat and not self._flat.follow_markers(self._look.field):
            self._tell("the particles are lost: the\nmap cannot be inverted")
        self._show(self._read_out(rows, columns, slider), is_moving)
        if self._wants_saving:
            self._save()

    def rest(self) -> None:
        """Sleep through what is left of a frame, unless there are pixels to sharpen."""
        is_moving = time.monotonic() < self.moved_at + SETTLING
        if is_moving or self._viewer.is_sharp:
            length = FRAME if is_moving else 2 * FRAME
            time.sleep(max(0.0, self.frame_started + length - time.monotonic()))

    def _show(self, readout: panels.Readout, is_moving: bool) -> None:
        canvas, (width, height) = self._screen.canvas, self._screen.pixels
        surroundings = canvas, self._viewer, self._shows_keys
        is_forced, self._surroundings = surroundings != self._surroundings, surroundings
        if self._viewer.paint(canvas, is_forced, is_moving) and self._shows_keys:
            keys = panels.key_list(self._solution.model)[:, :width]
            canvas.place(keys, (0, max(0, height - len(keys))))
        if is_forced or readout != self._readout:
            canvas.place(panels.side_panel(readout), (width, 0))
        self._screen.show()
        self._readout, self._shown_at, self.frames = readout, time.monotonic(), self.frames + 1

    def _follow_mouse(self) -> bool:
        """Says whether the view has moved."""
        viewer, markers, before = self._viewer, self._flat.markers, self._viewer.camera
        for gesture in self.mouse.gestures(has_double_click=not markers.tool):
            match gesture:
                case Drag(dx, dy):
                    viewer.drag(dx, dy)
                case Zoom(factor, about):
                    self._zoom(factor, about)
                case Click(at) if markers.tool and viewer is self._flat:
                    markers.drop(self._flat.camera, at)
        viewer.resize(self._screen.pixels)
        if has_moved := viewer.camera != before:
            self.moved_at = time.monotonic()
        return bool(has_moved)

    def _press(self, key: str, is_shifted: bool) -> bool:
        model, viewer, look = self._solution.model, self._viewer, self._look
        if names := self._fields_by_key.get(key):
            self._choose(names)
        elif key in ("f", ti.ui.DOWN, ti.ui.UP):
            self._choose(model.catalogue.field_names[:: -1 if key == ti.ui.UP else 1])
        elif key in ("z", "x"):
            self._zoom(2 if key == "z" else 0.5, self.mouse.cursor)
        elif key == ti.ui.RETURN and self._volume:
            self._turn_to(self._flat if viewer is self._volume else self._volume)
        elif key in _PLANE_KEYS and self._volume:
            self._turn_to(self._flat)
            self._flat.steer(key, is_shifted)
        elif key == "r":
            viewer.reset()
        elif key == "l":
            self._look = look._replace(lines=None if look.lines else model.catalogue.field_lines)
            if not model.catalogue.field_lines:
                self._tell("this model has no field lines")
        elif key == "m":
            part = viewer.part
            peak = self._solution.peak(look.field, part.center, part.size, part.plane)
            viewer.face(np.array(peak), 4 * viewer.camera.zoom)
        elif key == "d":
            self._turn_to(self._flat)
            self._flat.markers.next_tool()
        elif key == ti.ui.BACKSPACE:
            self._flat.markers.clear()
        elif key == "c":
            self._look = look._replace(locked=None if look.locked else viewer.scale)
        elif key == "o":
            self._look = look._replace(symlog={None: False, False: True, True: None}[look.symlog])
            self._tell(
                {None: "automatic", False: "linear", True: "logarithmic"}[self._look.symlog]
                + " scale"
            )
        elif key == "h":
            self._shows_keys = not self._shows_keys
        elif key == "s":
            self._wants_saving = True
        elif key in ("q", ti.ui.ESCAPE):
            self._screen.is_open = False
        else:
            return False
        return True

    def _turn_to(self, viewer: Viewer) -> None:
        """With the same point in the middle, and as near."""
        if viewer is not self._viewer:
            part = self._viewer.part
            viewer.resize(self._screen.pixels)
            viewer.face(part.placed(part.center), self._viewer.camera.zoom)
            self._viewer = viewer

    def _choose(self, names: list[str]) -> None:
        """Go to the next of these fields that the run has."""
        first = names.index(self._look.field) + 1 if self._look.field in names else 0
        for field in names[first:] + names[:first]:
            try:
                self._solution.evaluate(field, *self._solution.model.domain.center)
            except NotStoredError:
                self._tell("that field needs a Python\nfunction, which is not stored")
            except InputError:
                self._tell("this run keeps no maps")
            else:
                old, new = map(self._solution.model.catalogue.domain_of, (self._look.field, field))
                if new != old:  # another species has other velocities
                    self._open_viewers(new, Framing(volume=self._viewer is self._volume))
                self._look = self._look._replace(field=field, locked=None)
                return

    def _zoom(self, factor: float, about: Pair) -> None:
        width, height = self._screen.pixels
        inside = 0 <= about[0] < width and 0 <= about[1] < height
        self._viewer.zoom(factor, about if inside else (width / 2, height / 2))

    def _tell(self, message: str) -> None:
        self._message, self._message_until = message, time.monotonic() + 4

    def _save(self) -> None:
        """The frame at full detail, with the `plot` options that give the same view."""
        self._wants_saving = False
        paths = (self._folder / f"view-{number:03d}.png" for number in itertools.count(1))
        path, scale = next(path for path in paths if not path.exists()), self._viewer.scale
        view = {"field": self._look.field, "time": self._solution.time}
        view |= {"range": (scale.low, scale.high), **self._viewer.description()}
        about = PngInfo()
        about.add_text("taichi-cmm", json.dumps(view))
        try:
            with replacing(path) as partial:
                Image.fromarray(self._screen.canvas.image()).save(partial, pnginfo=about)
            self._tell(f"saved {path.name}")
        except OSError as error:
            self._tell(f"cannot save the picture:\n{error.strerror}")

    def _read_out(
        self, rows: dict[str, str], columns: Mapping[str, Array], slider: tuple[int, int] | None
    ) -> panels.Readout:
        model, viewer, chart = self._solution.model, self._viewer, None
        if model.charted and model.charted in columns and len(columns["time"]) > 1:
            points = zip(columns["time"].tolist(), columns[model.charted].tolist(), strict=True)
            chart = model.charted, tuple(points)
        place = {"zoom": magnification(viewer.camera.zoom)} | viewer.rows(self.mouse.cursor)
        return panels.Readout(
            self._screen.pixels[1],
            model.catalogue.styles[self._look.field].label,
            viewer.scale,
            bool(self._look.locked),
            (*rows.items(), ("", ""), *place.items()),
            self._flat.camera.pixel if viewer is self._flat else 0.0,
            self._notes(),
            slider,
            chart,
        )

    def _notes(self) -> tuple[str, ...]:
        solution, viewer, notes = self._solution, self._viewer, []
        if (lost := solution.resolved_until) is not None:
            when = solution.model.clock.text(float(f"{lost:.4g}"))
            notes.append(f"warning: resolution was lost at\n{when}. Errors may pass 1%")
        if viewer.scale.is_flat:
            notes.append(FLAT)
        if is_below_filter(viewer.part, solution.cutoff):
            notes.append("below the filter scale:\ncarried by a filtered flow,\nnot converged")
        if viewer.is_deepest:
            notes.append(f"{solution.backend.precision} gives out at this zoom")
        if tool := self._flat.markers.tool:
            notes.append(f"a click drops {'a ring' if tool == 'ring' else 'dye'}")
        if time.monotonic() < self._message_until:
            notes.append(self._message)
        return tuple(notes)
