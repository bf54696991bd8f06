"""The GGUI window itself: it shows a canvas, and hands over the keys and the mouse."""

import contextlib
import os
import time
from collections.abc import Iterator

import numpy as np
from taichi.ui.utils import get_field_info

from ..cases.framing import Framing
from ..device import launcher
from ..device.backend import Backend
from ..device.runtime import ti
from ..grid import Domain, Pair, Shape
from . import panels
from .canvas import Canvas
from .x11 import Wheel

SIDE = 704  # pixels along the domain's longer side, at first
COMPILING = "Compiling kernels for this machine ({} so far).\nLater runs find them in a cache."
SLOW = 0.4  # seconds: once a kernel takes so long, the next is announced even over a picture


class Screen:
    def __init__(self, name: str, pixels: Shape) -> None:
        self.canvas = Canvas((pixels[0] + panels.WIDTH, pixels[1]))
        title = f"taichi-cmm: {name.encode('ascii', 'replace').decode()} ({os.getpid()})"
        self._window = ti.ui.Window(title, self.canvas.shape, vsync=False, fps_limit=1000)
        self._surface = self._window.get_canvas()
        # A Retina display reports twice the pixels that were asked for.
        self._density = max(1, round(self._window.get_window_shape()[0] / self.canvas.shape[0]))
        self.wheel = Wheel(title)
        self.keys: list[tuple[str, bool]] = []  # pressed and not yet handled; with shift or not
        self.buttons: list[str] = []  # of the mouse, likewise
        self._compiled, self._has_picture, self._is_slow = 0, False, False
        self._compiling_since: float | None = None

    @classmethod
    @contextlib.contextmanager
    def showing(cls, name: str, domain: Domain, framing: Framing, _: Backend) -> Iterator["Screen"]:
        """In the shape of the first view. It needs a back end to have started."""
        size = framing.part(domain).size if domain.is_isotropic and not framing.volume else (1, 1)
        screen = cls(name, tuple(max(480, round(SIDE * side / max(size))) for side in size))
        launcher.watchers.append(screen._tell_of_compiling)
        try:
            screen.announce("Setting up the problem.")
            yield screen
        finally:
            launcher.watchers.remove(screen._tell_of_compiling)
            screen.wheel.close()
            screen._window.destroy()

    @property
    def is_open(self) -> bool:
        return bool(self._window.running)

    @property
    def pixels(self) -> Shape:
        """Of the picture, beside the panel."""
        return self.canvas.shape[0] - panels.WIDTH, self.canvas.shape[1]

    @property
    def cursor(self) -> Pair:
        x, y = np.multiply(self._window.get_cursor_pos(), self.canvas.shape).tolist()
        return x, y - 1

    def quit(self) -> None:
        self._window.running = False

    def is_pressed(self, *keys: str) -> bool:
        return bool(self._window.is_pressed(*keys))

    def poll(self) -> None:
        """What was pressed waits in `keys` and `buttons`, because a notice polls too."""
        presses, buttons = self._window.get_events(ti.ui.PRESS), (ti.ui.LMB, ti.ui.RMB)
        is_shifted = self.is_pressed(ti.ui.SHIFT)
        self.keys += [(press.key, is_shifted) for press in presses if press.key not in buttons]
        if self._has_picture:  # before that, there is nothing to point at
            self.buttons += [press.key for press in presses if press.key in buttons]
        width, height = (side // self._density for side in self._window.get_window_shape())
        if (shape := (max(width, panels.WIDTH + 16), max(height, 16))) != self.canvas.shape:
            self.canvas = Canvas(shape)

    def show(self) -> None:
        self._has_picture = True
        self._present(self.canvas)

    def announce(self, text: str) -> None:
        """In the middle of an empty window, or else at the top of its picture."""
        self.poll()
        canvas, image = Canvas(self.canvas.shape), panels.notice(text)
        canvas.pixels[...] = self.canvas.pixels
        (width, height), (rows, columns) = canvas.shape, image.shape[:2]
        middle = max(0, (width - columns) // 2), max(0, (height - rows) // 2)
        canvas.place(image, (0, max(0, height - rows)) if self._has_picture else middle)
        self._present(canvas)

    def _tell_of_compiling(self, is_compiling: bool) -> None:
        if (started := self._compiling_since) is not None:
            self._is_slow, self._compiling_since = time.monotonic() - started > SLOW, None
        if is_compiling:
            if self._is_slow or not self._has_picture:
                self.announce(COMPILING.format(self._compiled))
            self._compiled, self._compiling_since = self._compiled + 1, time.monotonic()

    def _present(self, canvas: Canvas) -> None:
        # `set_image` would only copy the pixels into this very form.
        self._surface.canvas.set_image(get_field_info(canvas.pixels))
        self._window.show()
