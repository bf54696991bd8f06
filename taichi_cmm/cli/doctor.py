"""Tries each back end for real, in child processes that a bad driver is free to crash."""

import argparse
import importlib.util
import subprocess
import sys

from ..backend import ARCHS, PRECISIONS, select_device
from ..devices import find_devices
from ..view.display import window_obstacle
from .console import say, table

_REMEDIES = {
    "cuda": "needs an NVIDIA GPU and its driver",
    "vulkan": "needs a Vulkan driver (Debian: apt install mesa-vulkan-drivers libvulkan1)",
    "metal": "needs macOS",
}
_TRIAL = """
import sys, numpy
from taichi_cmm.backend import Backend
from taichi_cmm.grid import Grid
from taichi_cmm.maps.basis import CUBIC
from taichi_cmm.maps.table import Table
table = Table.through(Backend(*sys.argv[1:]), CUBIC, Grid((8, 8), (1, 1)), numpy.ones((8, 8)))
sys.exit(not numpy.allclose(table.coefficients(), 1))
"""


def doctor(_: argparse.Namespace) -> None:
    report: dict[str, object] = {}
    for arch in ARCHS:
        if devices := find_devices(arch):
            device = devices[0]
            offered = PRECISIONS if device.has_f64 else ("f32",)
            results = (f"{precision} {_try(arch, precision)}" for precision in offered)
            software = ", a software device" if device.is_software else ""
            report[arch] = f"{', '.join(results)} ({device.name}{software})"
        else:
            report[arch] = f"not available: {_REMEDIES[arch]}"
    report["auto"] = f"chooses {select_device('auto', None).arch}"
    obstacle = window_obstacle()
    report["window"] = f"not available: {obstacle}" if obstacle else "works"
    has_mpi = importlib.util.find_spec("mpi4py")
    report["mpi"] = "mpi4py is installed" if has_mpi else 'not installed: pip install ".[mpi]"'
    say(table(report))


def _try(arch: str, precision: str) -> str:
    try:
        command = [sys.executable, "-c", _TRIAL, arch, precision]
        status = subprocess.run(command, capture_output=True, timeout=120, check=False).returncode
    except subprocess.TimeoutExpired:
        return "hangs"
    return "works" if status == 0 else f"fails with status {status}"
