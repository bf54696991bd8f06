"""Chooses a device and a precision, starts Taichi on it, and counts what crosses to the host."""

import contextlib
import gc
import io
import os
import weakref
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from . import parallel
from .devices import Device, find_devices
from .errors import InputError, RunError, choose
from .runtime import ti

ARCHS = ("cpu", "cuda", "vulkan", "metal")
PRECISIONS = ("f64", "f32")


@dataclass
class Traffic:
    """Bytes copied each way, and the number of copies; each one waits for the device."""

    to_device: int = 0
    to_host: int = 0
    copies: int = 0


class Backend:
    """A device and a precision. Taichi drives one device at a time, in any mix of precisions."""

    def __init__(self, arch: str = "auto", precision: str | None = None) -> None:
        self.team = parallel.current_team()
        self.device = select_device(arch, precision, self.team.local_rank)
        widest = "f64" if self.device.has_f64 else "f32"
        self.precision = widest if precision is None else choose("precision", precision, PRECISIONS)
        self.real: Any = getattr(ti, self.precision)
        self.dtype: np.dtype[Any] = np.dtype(np.float64 if self.precision == "f64" else np.float32)
        self.threads = self.team.threads
        # Points that a thread takes together. LLVM vectorises a loop over them that writes only to
        # local arrays. A GPU has threads instead.
        self.lanes = 4 if self.device.arch == "cpu" else 1
        self.traffic = Traffic()
        self._program = _start_taichi(self.device, self.threads)
        _live_backends.add(self)

    def __str__(self) -> str:
        detail = self.device.name
        if self.device.arch == "cpu":
            detail = f"{self.threads} thread{'s' * (self.threads > 1)}"
        ranks = f", {self.team.size} ranks" if self.team.size > 1 else ""
        return f"{self.device.arch} ({detail}), {self.precision}{ranks}"

    def vectors(self, components: int, *shape: int) -> Any:
        """A zeroed device array of vectors, freed with its last reference."""
        array = ti.Vector.ndarray(components, self.real, shape)
        # Taichi frees arrays of scalars, but never those of vectors.
        weakref.finalize(array, _free, self._program, array.arr).atexit = False
        return array

    def check_alive(self) -> None:
        if self._program is not ti.lang.impl.get_runtime().prog:
            raise RunError(
                "ti.init or ti.reset was called after this simulation was made, "
                "which freed its device memory. Make the simulation again."
            )

    def count(self, to_device: int = 0, to_host: int = 0) -> None:
        self.traffic.to_device += to_device
        self.traffic.to_host += to_host
        self.traffic.copies += 1


def select_device(arch: str, precision: str | None, local_rank: int = 0) -> Device:
    """The named device, or for `auto` a real GPU that has the precision, else the CPU."""
    arch = choose("arch", arch, ("auto", *ARCHS))
    needs_f64 = precision is not None and choose("precision", precision, PRECISIONS) == "f64"
    for candidate in ("cuda", "metal", "vulkan", "cpu") if arch == "auto" else (arch,):
        usable = [device for device in find_devices(candidate) if device.has_f64 or not needs_f64]
        hardware = [device for device in usable if not device.is_software]
        devices = hardware if arch == "auto" else hardware or usable
        if devices:
            return devices[local_rank % len(devices)]
    available = [
        f"{name} ({'f64, f32' if any(device.has_f64 for device in found) else 'f32'})"
        for name in ARCHS
        if (found := find_devices(name))
    ]
    wanted = f"arch '{arch}'" + (" with precision f64" if needs_f64 else "")
    raise InputError(
        f"{wanted} is not available on this machine. Available: {', '.join(available)}. "
        "`taichi-cmm doctor` says how to get the others."
    )


_live_backends: weakref.WeakSet[Backend] = weakref.WeakSet()
_started: dict[Device, Any] = {}


def _free(program: Any, handle: Any) -> None:
    if program is ti.lang.impl.get_runtime().prog:
        program.synchronize()  # an array that a queued kernel uses would be kept for ever
        program.delete_ndarray(handle)


def _start_taichi(device: Device, threads: int) -> Any:
    program = ti.lang.impl.get_runtime().prog
    if program is not None and _started.get(device) is program:
        return program
    gc.collect()
    for other in _live_backends:
        if other._program is program:
            raise InputError(
                f"arch '{device.arch}' cannot start while a simulation on '{other.device.arch}' "
                "is alive: Taichi drives one device in a process. Delete that simulation first."
            )
    _started.clear()
    with mock.patch.dict(os.environ), contextlib.redirect_stdout(io.StringIO()):
        os.environ.pop("TI_ARCH", None)  # it would silently beat the argument
        if device.arch == "vulkan":
            os.environ["TI_VISIBLE_DEVICE"] = str(device.number)
        if device.arch == "cuda":
            visible = os.environ.get("CUDA_VISIBLE_DEVICES")
            chosen = visible.split(",")[device.number] if visible else str(device.number)
            os.environ["CUDA_VISIBLE_DEVICES"] = chosen
        try:
            ti.init(
                arch=getattr(ti, device.arch),
                enable_fallback=False,
                cpu_max_num_threads=threads,
                log_level=ti.ERROR,
                # Taichi's own split gives loops of up to 512 rows to a single thread.
                make_cpu_multithreading_loop=False,
                cfg_optimization=False,  # on local arrays it doubles the compilation, for no gain
            )
        except RuntimeError as error:
            raise InputError(
                f"Taichi cannot start arch '{device.arch}' on {device.name} ({error}). "
                "Use --arch cpu, or see `taichi-cmm doctor`."
            ) from error
    _started[device] = ti.lang.impl.get_runtime().prog
    return _started[device]
