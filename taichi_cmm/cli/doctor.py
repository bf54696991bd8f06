"""Tries each back end for real, in child processes that a bad driver is free to crash."""

import argparse
import importlib.util
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..device import limits
from ..device.backend import ARCHS, PRECISIONS, select_device
from ..device.devices import find_devices
from ..device.runtime import ti
from ..version import __version__
from ..window.display import window_obstacle
from .console import say, table

_REMEDIES = {
    "cuda": "needs an NVIDIA GPU and its driver",
    "vulkan": "needs a Vulkan driver (Debian: apt install mesa-vulkan-drivers libvulkan1)",
    "metal": "needs macOS",
}
_AGREEMENT = {"f64": 1e-8, "f32": 5e-3}  # of the current, with the CPU's in f64
_TRIAL = """
import sys, numpy
from taichi_cmm.device.backend import Backend
from taichi_cmm.grid import Grid
from taichi_cmm.maps.basis import CUBIC
from taichi_cmm.maps.table import Table
table = Table.through(Backend(*sys.argv[1:]), CUBIC, Grid((8, 8), (1, 1)), numpy.ones((8, 8)))
sys.exit(not numpy.allclose(table.coefficients(), 1))
"""
_SHORT_RUN = """
import sys, time, numpy, taichi_cmm as cmm
device = {"arch": sys.argv[1], "precision": sys.argv[2]}
model = cmm.MHD(vorticity="2*cos(x + 1.4) + 2*cos(y + 0.5)", potential="2*cos(x + 1) + cos(2*y)")
small = cmm.Simulation(model, map_grid=64, dt=0.01, remap_threshold=1e-6, **device).run(0.2)
full = cmm.Simulation(model, map_grid=256, dt=0.002, **device)
full.step()
started = time.perf_counter()
while full.steps < 4 or (full.steps < 40 and time.perf_counter() < started + 2):
    full.step()
ms = 1e3 * (time.perf_counter() - started) / (full.steps - 1)
numpy.savez(sys.argv[3], current=small.sample("current", 64), ms=ms)
"""


def doctor(flags: argparse.Namespace) -> None:
    report, runs = {}, []
    for arch in ARCHS:
        if devices := find_devices(arch):
            device = devices[0]
            offered = PRECISIONS if device.has_f64 else ("f32",)
            results = (f"{p} {_fault(_TRIAL, arch, p) or 'works'}" for p in offered)
            software = ", a software device" if device.is_software else ""
            report[arch] = f"{', '.join(results)} ({device.name}{software})"
            runs += [(arch, precision) for precision in offered]
        else:
            report[arch] = f"not available: {_REMEDIES[arch]}"
    automatic = select_device("auto", None).arch
    report["auto"] = f"chooses {automatic}"
    obstacle = window_obstacle(automatic)
    report["window"] = f"not available: {obstacle}" if obstacle else "works"
    has_mpi = importlib.util.find_spec("mpi4py")
    report["mpi"] = "mpi4py is installed" if has_mpi else 'not installed: pip install ".[mpi]"'
    say(table(report))
    if flags.report:
        _report(runs)


def _report(runs: list[tuple[str, str]]) -> None:
    taichi = ".".join(map(str, ti.__version__))
    say(
        f"taichi-cmm {__version__}, taichi {taichi}, numpy {np.__version__}, python "
        f"{platform.python_version()}; {platform.platform()}, {limits.threads()} threads, "
        f"{limits.memory() / 1e9:.0f} GB\n"
        "The current after a short MHD run, against the CPU's in f64; and a step on a 256 map:"
    )
    reference = None
    with tempfile.TemporaryDirectory() as folder:
        for arch, precision in runs:
            path = Path(folder, f"{arch}-{precision}.npz")
            if not (outcome := _fault(_SHORT_RUN, arch, precision, str(path))):
                with np.load(path) as result:
                    current, speed = result["current"], f"{result['ms']:.1f} ms a step"
                if (arch, precision) == ("cpu", "f64"):
                    reference, outcome = current, f"the reference; {speed}"
                elif reference is None:
                    outcome = f"has no reference; {speed}"
                else:
                    error = np.linalg.norm(current - reference) / np.linalg.norm(reference)
                    verdict = "agrees" if error < _AGREEMENT[precision] else "DISAGREES"
                    outcome = f"{verdict}, to {error:.0e}; {speed}"
            say(f"  {arch + ' ' + precision:<10}  {outcome}")


def _fault(script: str, *arguments: str) -> str | None:
    try:
        command = [sys.executable, "-c", script, *arguments]
        child = subprocess.run(command, capture_output=True, timeout=600, check=False)
    except subprocess.TimeoutExpired:
        return "hangs"
    last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return f"fails with status {child.returncode}: {last_line}" if child.returncode else None
