"""The GGUI window, in a process of its own: it shows frames, and reports the keys and the mouse.

GGUI aborts its process when a swapchain goes stale, and blocks it while the window is minimised,
so no run may share that process. Here Taichi is on the CPU, whatever the run's device, and GGUI
then draws by Vulkan. Its loop for Metal is reported to freeze a Mac.

A frame comes on the standard input, as its `HEADER` and its pixels. An `Event` leaves on the
standard output, as a line of JSON.
"""

import json
import os
import queue
import signal
import sys
import threading
import time
from typing import IO

import numpy as np
from taichi.ui.utils import get_field_info

from ..device.runtime import ti
from ..grid import Array, Shape
from .link import HEADER, Event
from .x11 import Wheel

POLL = 0.004  # seconds between looks at the mouse
REFRESH = 0.5  # after which a frame is shown again, in case the window has been uncovered
FRAMES_A_SECOND = 120  # at most, so that no driver's queue can fill


def serve(title: str, shape: Shape, events: IO[str]) -> None:
    os.environ.pop("TI_ARCH", None)
    ti.init(ti.cpu, cpu_max_num_threads=1, offline_cache=False)
    window = ti.ui.Window(title, shape, vsync=False, fps_limit=FRAMES_A_SECOND)
    surface, wheel = window.get_canvas().canvas, Wheel(title)
    # A Retina display reports twice the pixels that were asked for.
    density = max(1, round(window.get_window_shape()[0] / shape[0]))
    frames: queue.Queue[Array] = queue.Queue(1)
    threading.Thread(target=_receive, args=(frames,), daemon=True).start()
    pixels, fresh, shown_at, last = np.zeros(shape, np.uint32), True, 0.0, None
    while True:
        pressed = [press.key for press in window.get_events(ti.ui.PRESS)]
        held = [key for key in (ti.ui.LMB, ti.ui.RMB, ti.ui.SHIFT) if window.is_pressed(key)]
        shape = tuple(side // density for side in window.get_window_shape())
        if fresh or time.monotonic() > shown_at + REFRESH:
            surface.set_image(get_field_info(pixels))  # the public call would copy them first
            window.show()
            shown_at = time.monotonic()
        event = Event(shape, window.get_cursor_pos(), held, pressed, wheel.turns(), window.running)
        if event != last:
            print(json.dumps(event._replace(time=time.monotonic())), file=events, flush=True)
        last = event._replace(pressed=[], turns=0)
        try:
            pixels, fresh = frames.get(timeout=POLL), True
        except queue.Empty:
            fresh = False


def _receive(frames: queue.Queue[Array]) -> None:
    """Until the other process closes the pipe, or dies."""
    source = sys.stdin.buffer
    while len(header := source.read(HEADER.size)) == HEADER.size:
        width, height = HEADER.unpack(header)
        if len(content := source.read(4 * width * height)) == 4 * width * height:
            frames.put(np.frombuffer(content, np.uint32).reshape(width, height))
    os._exit(0)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run decides what Ctrl-C means
    with os.fdopen(os.dup(1), "w") as own_output:
        os.dup2(2, 1)  # Taichi prints there
        serve(sys.argv[1], tuple(map(int, sys.argv[2:])), own_output)
