"""The window as a run sees it: it shows a canvas, and hands over the keys and the mouse."""

import contextlib
import os
import queue
import time
from collections.abc import Iterator

import numpy as np

from ..cases.framing import Framing
from ..device import launcher
from ..device.runtime import ti
from ..errors import warn
from ..grid import Domain, Shape
from . import panels
from .canvas import Canvas
from .display import NoWindowError, check_display, driver_fault
from .link import Event, Link

SIDE = 704  # pixels along the domain's longer side, at first
COMPILING = "Compiling kernels for this machine ({} so far).\nLater runs find them in a cache."
SLOW = 0.4  # seconds: once a kernel takes so long, the next is announced even over a picture
OPENING = 60.0  # seconds that a window may take to open
REOPENINGS, RECENT = 5, 60.0  # after so many in so many seconds, a run goes on without a window


class Screen:
    """Making one raises `NoWindowError` if it cannot open."""

    def __init__(self, name: str, pixels: Shape) -> None:
        check_display()
        self.canvas = Canvas((pixels[0] + panels.WIDTH, pixels[1]))
        self._title = f"taichi-cmm: {name.encode('ascii', 'replace').decode()} ({os.getpid()})"
        self.link = Link(self._title, self.canvas.shape)
        self.is_open, self.is_lost = True, False  # the user closes it, and a driver loses it
        self.keys: list[tuple[str, bool]] = []  # pressed and not yet handled; with shift or not
        self.events: list[Event] = []  # not yet handled, with only the mouse's presses
        self._compiled, self._has_picture, self._is_slow = 0, False, False
        self._compiling_since: float | None = None
        self._crashes: list[float] = []  # the times of recent ones
        with contextlib.suppress(queue.Empty):
            if first := self.link.events.get(timeout=OPENING):
                self._take(first)
                return
        self.link.close()
        raise NoWindowError(driver_fault())

    @classmethod
    @contextlib.contextmanager
    def showing(cls, name: str, domain: Domain, framing: Framing) -> Iterator["Screen"]:
        """In the shape of the first view."""
        size = framing.part(domain).size if domain.is_isotropic and not framing.volume else (1, 1)
        screen = cls(name, tuple(max(480, round(SIDE * side / max(size))) for side in size))
        launcher.watchers.append(screen._tell_of_compiling)
        try:
            screen.announce("Setting up the problem.")
            yield screen
        finally:
            launcher.watchers.remove(screen._tell_of_compiling)
            screen.link.close()

    @property
    def pixels(self) -> Shape:
        """Of the picture, beside the panel."""
        return self.canvas.shape[0] - panels.WIDTH, self.canvas.shape[1]

    def poll(self) -> None:
        """What has happened waits in `keys` and `events`, because a notice polls too."""
        while not self.link.events.empty():
            if event := self.link.events.get():
                self._take(event)
            elif self.is_open:
                self._reopen()

    def show(self) -> None:
        self._has_picture = True
        self.link.send(self.canvas.pixels)

    def announce(self, text: str) -> None:
        """In the middle of an empty window, or else at the top of its picture."""
        self.poll()
        canvas, image = Canvas(self.canvas.shape), panels.notice(text)
        canvas.pixels[...] = self.canvas.pixels
        (width, height), (rows, columns) = canvas.shape, image.shape[:2]
        middle = max(0, (width - columns) // 2), max(0, (height - rows) // 2)
        canvas.place(image, (0, max(0, height - rows)) if self._has_picture else middle)
        self.link.send(canvas.pixels)

    def _take(self, event: Event) -> None:
        self.is_open &= event.is_open
        buttons = [key for key in event.pressed if key in (ti.ui.LMB, ti.ui.RMB)]
        is_shifted = ti.ui.SHIFT in event.held
        self.keys += [(key, is_shifted) for key in event.pressed if key not in buttons]
        width, height = event.shape
        if (shape := (max(width, panels.WIDTH + 16), max(height, 16))) != self.canvas.shape:
            self.canvas = Canvas(shape)
        x, y = np.multiply(event.cursor, shape).tolist()
        # Before there is a picture, there is nothing to point at.
        self.events.append(event._replace(cursor=(x, y - 1), pressed=buttons * self._has_picture))

    def _reopen(self) -> None:
        self.link.close()
        now = time.monotonic()
        self._crashes = [*(then for then in self._crashes if then > now - RECENT), now]
        if len(self._crashes) <= REOPENINGS:
            self.link = Link(self._title, self.canvas.shape)
        else:
            self.is_open, self.is_lost = False, True
            warn("the window keeps failing, and stays closed. That does no harm to the run.")

    def _tell_of_compiling(self, is_compiling: bool) -> None:
        if (started := self._compiling_since) is not None:
            self._is_slow, self._compiling_since = time.monotonic() - started > SLOW, None
        if is_compiling:
            if self._is_slow or not self._has_picture:
                self.announce(COMPILING.format(self._compiled))
            self._compiled, self._compiling_since = self._compiled + 1, time.monotonic()
