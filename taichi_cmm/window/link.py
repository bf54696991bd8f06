"""Starts the window's process, `ggui.py`, and talks to it without ever waiting for it."""

import contextlib
import json
import queue
import struct
import subprocess
import threading
from typing import NamedTuple

from ..device import children
from ..grid import Array, Pair, Shape

HEADER = struct.Struct("=II")  # the width and height of the pixels that follow


class Event(NamedTuple):
    """The state of the window and its mouse, whenever it changes."""

    shape: Shape
    cursor: Pair  # as shares of the shape
    held: list[str]  # of the mouse's buttons, and shift
    pressed: list[str]  # keys and buttons, since the last event
    turns: int  # of the wheel, likewise
    is_open: bool
    time: float = 0.0  # by the window's clock


class Link:
    def __init__(self, title: str, shape: Shape) -> None:
        pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
        self._child = children.start(
            "window.ggui",
            title,
            *map(str, shape),
            threads=1,
            stdin=pipe,
            stdout=pipe,
            stderr=nowhere,
        )
        self.events: queue.Queue[Event | None] = queue.Queue()  # None, once the process is gone
        self._frames: queue.Queue[bytes] = queue.Queue(1)
        self.frames = 0  # that the window has taken
        for work in (self._listen, self._feed):
            threading.Thread(target=work, daemon=True).start()

    def send(self, pixels: Array) -> None:
        self._put(HEADER.pack(*pixels.shape) + pixels.data)

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        self._put(b"")

    def _put(self, frame: bytes) -> None:
        """In the place of one that is still waiting."""
        with contextlib.suppress(queue.Empty):
            self._frames.get_nowait()
        self._frames.put(frame)

    def _feed(self) -> None:
        assert self._child.stdin
        with contextlib.suppress(OSError), self._child.stdin as pipe:  # `_listen` tells of its end
            while frame := self._frames.get():
                pipe.write(frame)
                pipe.flush()
                self.frames += 1

    def _listen(self) -> None:
        assert self._child.stdout
        # A crash may cut the last line.
        with contextlib.suppress(ValueError), self._child.stdout as pipe:
            for line in pipe:
                self.events.put(Event(*json.loads(line)))
        self.events.put(None)
