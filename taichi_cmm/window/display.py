"""Finds out whether a window can open. GGUI ends the process when it cannot, so a child tries."""

import os
import subprocess
import sys

from ..device import parallel
from ..device.devices import find_devices

# A hidden window would make no surface, and so prove nothing.
_TRIAL = """
import sys, numpy, taichi as ti
ti.init(getattr(ti, sys.argv[1]), enable_fallback=False)
from taichi.ui.utils import get_field_info
window = ti.ui.Window("taichi-cmm", (64, 64))
window.get_canvas().canvas.set_image(get_field_info(numpy.zeros((64, 64), numpy.uint32)))
window.show()
window.destroy()
"""


def window_obstacle(arch: str) -> str | None:
    """Why there can be no window here and what to do about it, or None if there can."""
    if parallel.world().size > 1:
        return "MPI ranks have none; open the run afterwards with `taichi-cmm view`"
    if sys.platform == "linux":
        from .x11 import can_connect

        if not can_connect():
            name = os.environ.get("DISPLAY")
            cause = f"the display {name} does not answer" if name else "there is no display"
            return f"{cause} (use a desktop or `ssh -X`, or install xvfb)"
    if arch != "metal" and not find_devices("vulkan"):  # GGUI draws by Vulkan on all the others
        if sys.platform == "darwin":
            return "Vulkan does not start here (use --arch metal)"
        return "there is no Vulkan driver (Debian: apt install mesa-vulkan-drivers libvulkan1)"
    try:
        quiet = {name: value for name, value in os.environ.items() if name != "TI_ARCH"}
        command = [sys.executable, "-c", _TRIAL, arch]
        subprocess.run(command, capture_output=True, timeout=60, check=True, env=quiet)
    except subprocess.SubprocessError:
        return "the graphics driver failed to open one (update it, or install mesa-vulkan-drivers)"
    return None
