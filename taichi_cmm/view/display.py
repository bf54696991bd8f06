"""Finds out whether a window can open. GGUI ends the process when it cannot, so a child tries."""

import os
import subprocess
import sys

from .. import parallel
from ..devices import find_devices

_TRIAL = """
import taichi as ti
ti.init(ti.cpu)
ti.ui.Window("taichi-cmm", (64, 64), show_window=False).destroy()
"""


def window_obstacle() -> str | None:
    """Why there can be no window here and what to do about it, or None if there can."""
    if parallel.current_team().size > 1:
        return "MPI ranks have none; open the run afterwards with `taichi-cmm view`"
    if sys.platform == "linux":
        from .x11 import can_connect

        if not can_connect():
            name = os.environ.get("DISPLAY")
            cause = f"the display {name} does not answer" if name else "there is no display"
            return f"{cause} (use a desktop or `ssh -X`, or install xvfb)"
    if sys.platform != "darwin" and not find_devices("vulkan"):
        return "there is no Vulkan driver (Debian: apt install mesa-vulkan-drivers libvulkan1)"
    try:
        subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, timeout=60, check=True)
    except subprocess.SubprocessError:
        return "the graphics driver failed to open one (update it, or install mesa-vulkan-drivers)"
    return None
