"""Tries each back end for real, in child processes that a bad driver is free to crash."""

import argparse
import importlib.util
import platform

import numpy as np

from ..cases.catalogue import load_case
from ..choice import auto, trials
from ..device import limits
from ..device.backend import ARCHS, PRECISIONS, select_device
from ..device.devices import Device, find_devices
from ..device.runtime import ti
from ..errors import InputError
from ..solver.numerics import resolve
from ..version import __version__
from ..window.display import NoWindowError
from ..window.screen import Screen
from .console import say, table

_REMEDIES = {
    "cuda": "needs an NVIDIA GPU and its driver",
    "vulkan": "needs a Vulkan driver (Debian: apt install mesa-vulkan-drivers libvulkan1)",
    "metal": "needs macOS",
}
REPORTED = trials.MapSize(2, 128)


def doctor(flags: argparse.Namespace) -> None:
    report, working = {}, []
    for arch in ARCHS:
        try:
            device = select_device(arch, None)
        except InputError as error:
            report[arch] = str(error) if find_devices(arch) else f"not available: {_REMEDIES[arch]}"
            continue
        offered = PRECISIONS if device.has_f64 else ("f32",)
        faults = {p: trials.run(device, p, [], limits.threads()).fault for p in offered}
        results = ", ".join(f"{p} {fault or 'works'}" for p, fault in faults.items())
        report[arch] = f"{results} ({device.name}{', a software device' * device.is_software})"
        working += [(device, precision) for precision, fault in faults.items() if not fault]
    report["window"] = _window()
    has_mpi = importlib.util.find_spec("mpi4py")
    report["mpi"] = "mpi4py is installed" if has_mpi else 'not installed: pip install ".[mpi]"'
    say(table(report))
    if flags.report:
        _report(working)
    trials.forget()
    model = load_case("orszag-tang").model
    say("For the default grid of a plane, with any earlier verdicts of `auto` forgotten:")
    auto.backend_for(model, resolve(model, "standard", {}), "auto", None)


def _window() -> str:
    try:
        Screen("doctor", (64, 64)).link.close()
    except NoWindowError as error:
        return f"not available: {error}"
    return "works"


def _report(working: list[tuple[Device, str]]) -> None:
    taichi = ".".join(map(str, ti.__version__))
    say(
        f"taichi-cmm {__version__}, taichi {taichi}, numpy {np.__version__}, python "
        f"{platform.python_version()}; {platform.platform()}, {limits.threads()} threads, "
        f"{limits.memory() / 1e9:.0f} GB\n"
        f"A short MHD run on {REPORTED}, against the CPU's in f64:"
    )
    reference = None
    for device, precision in working:
        trial = trials.run(device, precision, [REPORTED], limits.threads())
        outcome = trial.fault
        for result in trial.results:
            if (device.arch, precision) == ("cpu", "f64"):
                reference, verdict = result, "the reference"
            elif reference is None:
                verdict = "has no reference"
            else:
                gap = result.difference(reference)
                word = "agrees" if gap < trials.AGREEMENT[precision] else "DISAGREES"
                verdict = f"{word}, to {gap:.0e}"
            outcome = trial.fault or f"{verdict}; {1e3 * result.seconds:.1f} ms a step"
        say(f"  {device.arch + ' ' + precision:<10}  {outcome}")
