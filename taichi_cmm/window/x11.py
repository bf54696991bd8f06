"""What GGUI lacks, taken from the X server: whether it answers, and the mouse wheel."""

import ctypes
import functools
import os
from collections.abc import Iterator
from ctypes import POINTER, byref, c_char_p, c_int, c_long, c_uint, c_ulong, c_void_p
from typing import Any

_WHEEL = {4: 1, 5: -1}  # X11 reports the wheel as presses of these buttons
_BUTTON_PRESS, _PRESS_MASK, _ANY_MODIFIER, _ASYNCHRONOUS = 4, 1 << 2, 1 << 15, 1


class _ButtonEvent(ctypes.Structure):
    _fields_ = (
        ("type", c_int),
        ("serial", c_ulong),
        ("sent", c_int),
        ("display", c_void_p),
        ("windows_and_time", c_ulong * 4),
        ("positions_and_state", c_int * 5),
        ("button", c_uint),
        ("rest", c_long * 24),
    )


@functools.cache
def _xlib() -> Any:
    try:
        xlib = ctypes.CDLL("libX11.so.6")
    except OSError:
        return None
    xlib.XOpenDisplay.restype = c_void_p
    xlib.XDefaultRootWindow.restype = c_ulong
    return xlib


def can_connect() -> bool:
    display = _xlib() and os.environ.get("DISPLAY") and _xlib().XOpenDisplay(None)
    if display:
        _xlib().XCloseDisplay(c_void_p(display))
    return bool(display)


class Wheel:
    """The wheel over the window with this title, which must be unique. Inert without X11."""

    def __init__(self, title: str) -> None:
        self._display = c_void_p(_xlib().XOpenDisplay(None) if can_connect() else None)
        if not self._display:
            return
        xlib = _xlib()
        # Other programs' windows may vanish during the search, and by default that is fatal.
        ignore = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p)(lambda *_: 0)
        xlib.XSetErrorHandler.restype = c_void_p
        handler = xlib.XSetErrorHandler(ignore)
        root = c_ulong(xlib.XDefaultRootWindow(self._display))
        for window in self._named(root, title.encode()):
            for button in _WHEEL:
                modes = (_ASYNCHRONOUS, _ASYNCHRONOUS, c_ulong(0), c_ulong(0))
                xlib.XGrabButton(
                    self._display, button, _ANY_MODIFIER, window, 0, _PRESS_MASK, *modes
                )
        xlib.XSync(self._display, 0)
        xlib.XSetErrorHandler(c_void_p(handler))

    def turns(self) -> int:
        """Notches since the last call; away from the user is positive."""
        total, event = 0, _ButtonEvent()
        while self._display and _xlib().XPending(self._display):
            _xlib().XNextEvent(self._display, byref(event))
            if event.type == _BUTTON_PRESS:
                total += _WHEEL.get(event.button, 0)
        return total

    def _named(self, window: c_ulong, title: bytes) -> Iterator[c_ulong]:
        xlib, name = _xlib(), c_char_p()
        if xlib.XFetchName(self._display, window, byref(name)):
            found = name.value == title
            xlib.XFree(name)
            if found:
                yield window
        children, count, unused = POINTER(c_ulong)(), c_uint(), c_ulong()
        outputs = (byref(unused), byref(unused), byref(children), byref(count))
        if xlib.XQueryTree(self._display, window, *outputs) and children:
            windows = children[: count.value]
            xlib.XFree(children)
            for child in windows:
                yield from self._named(c_ulong(child), title)
