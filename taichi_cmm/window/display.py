"""Why there can be no window, and what to do about it."""

import os
import sys

from ..device import parallel
from ..device.devices import find_devices
from .x11 import can_connect


class NoWindowError(Exception):
    """Its message is the cause, as a clause."""


def check_display() -> None:
    if parallel.world().size > 1:
        raise NoWindowError("MPI ranks have none; open the run afterwards with `taichi-cmm view`")
    if sys.platform == "linux" and not can_connect():
        name = os.environ.get("DISPLAY")
        cause = f"the display {name} does not answer" if name else "there is no display"
        raise NoWindowError(f"{cause} (use a desktop or `ssh -X`, or install xvfb)")


def driver_fault() -> str:
    """Of a window that has not opened, although there is a display."""
    remedy = " (Debian: apt install mesa-vulkan-drivers libvulkan1)" * (sys.platform == "linux")
    if not find_devices("vulkan"):
        return f"there is no Vulkan driver{remedy}"
    return f"the graphics driver failed to open one; update it{remedy}"
