"""Turns the mouse's buttons, moves and wheel into what they mean."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..device.runtime import ti
from ..grid import Pair
from . import panels
from .link import Event
from .screen import Screen

NOTCH = 2**0.25  # the zoom of one notch of the wheel
DOUBLE_CLICK = 0.4  # seconds
CLICK = 4  # pixels that the cursor may move in one


class Drag(NamedTuple):
    dx: float
    dy: float


class Zoom(NamedTuple):
    factor: float
    about: Pair


class Click(NamedTuple):
    at: Pair


class Mouse:
    def __init__(self, screen: Screen) -> None:
        self._screen = screen
        self.cursor: Pair = (0.0, 0.0)
        self.slider_share: float | None = None  # while it is on the slider
        self._anchor = self.cursor  # where the last button went down
        self._pressed_at = -math.inf
        self._dragging: str | None = None

    def gestures(self, has_double_click: bool) -> Iterator[Drag | Zoom | Click]:
        """Since the last call."""
        screen = self._screen
        screen.poll()
        events, screen.events = screen.events, []
        self.slider_share = None
        for event in events:
            yield from self._meaning(event, has_double_click)
        if self._dragging == "slide":
            self.slider_share = panels.slider_share(self.cursor[0] - screen.pixels[0])

    def _meaning(self, event: Event, has_double_click: bool) -> Iterator[Drag | Zoom | Click]:
        (last_x, last_y), (x, y) = self.cursor, event.cursor
        self.cursor, beyond = (x, y), x - self._screen.pixels[0]
        if self._dragging == "drag" and (x, y) != (last_x, last_y):
            yield Drag(x - last_x, y - last_y)
        elif self._dragging == "zoom" and y != last_y:
            yield Zoom(2 ** ((y - last_y) / 60), self._anchor)
        has_moved = math.dist(self.cursor, self._anchor) > CLICK
        for button in event.pressed:
            is_second = not has_moved and event.time - self._pressed_at < DOUBLE_CLICK
            self._anchor, self._pressed_at, has_moved = self.cursor, event.time, False
            if button == ti.ui.RMB:
                self._dragging, self._pressed_at = "zoom or click", -math.inf
            elif beyond >= 0:
                self._dragging = "slide" if y < panels.SLIDER_HEIGHT else None
            elif is_second and has_double_click:
                yield Zoom(2, self.cursor)
                self._pressed_at = -math.inf
            else:
                self._dragging = "zoom" if ti.ui.SHIFT in event.held else "drag"
        if self._dragging == "zoom or click" and has_moved:
            self._dragging = "zoom"
        if self._dragging == "slide":
            self.slider_share = panels.slider_share(beyond)
        if not {ti.ui.LMB, ti.ui.RMB} & {*event.held}:
            if self._dragging == "zoom or click":
                yield Zoom(0.5, self.cursor)
            elif self._dragging == "drag" and not has_moved:
                yield Click(self.cursor)
            self._dragging = None
        if event.turns:
            yield Zoom(NOTCH ** min(event.turns, 400), self.cursor)
