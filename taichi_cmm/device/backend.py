"""A device and a precision: what a process may use of it, and Taichi started on it."""

import contextlib
import copy
import gc
import io
import math
import os
import re
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..errors import InputError, RunError, choose
from ..grid import Array, Shape
from . import cuda, kernel_cache, limits, parallel
from .buffers import VECTOR_BYTES, DeviceBuffer, HostBuffer
from .code import INDEX_MASK
from .devices import Device, UnavailableError, cuda_name, find_devices, opened
from .runtime import program, ti

ARCHS = ("cpu", "cuda", "vulkan", "metal")
PRECISIONS = ("f64", "f32")
RESERVED = 2**26  # bytes, for Taichi's own use
USABLE = 0.8  # of a machine's memory or a device's, for a step's arrays and the finished submaps


class Resources:
    """What this process would have of a device. The precision is f64, unless a device lacks it."""

    def __init__(self, device: Device, precision: str | None) -> None:
        self.ranks, self.device, self.is_host = parallel.world(), device, device.arch == "cpu"
        widest = "f32" if self.ranks.max(not device.has_f64) else "f64"
        self.precision = widest if precision is None else choose("precision", precision, PRECISIONS)
        self.dtype: np.dtype[Any] = np.dtype(np.float64 if self.precision == "f64" else np.float32)
        self.epsilon = float(np.finfo(self.dtype).eps)
        self.threads, self.sharers = self.ranks.threads, self.ranks.sharing(device.card)
        self.device_memory = device.memory / self.sharers or math.inf  # none: it uses the host's
        reach = min(device.largest_array // self.dtype.itemsize or INDEX_MASK, INDEX_MASK)
        self.largest_array = -int(self.ranks.max(-reach))  # numbers; all ranks must refuse alike

    def __str__(self) -> str:
        threads = f" ({self.threads} thread{'s' * (self.threads > 1)})" if self.is_host else ""
        ranks = f", {self.ranks.size} ranks" if self.ranks.size > 1 else ""
        return f"{self.device}{threads}, {self.precision}{ranks}"


class Backend(Resources):
    """Taichi drives one device at a time, in any mix of precisions."""

    def __init__(self, device: Device | str, precision: str | None = None) -> None:
        named = select_device(device, precision) if isinstance(device, str) else device
        super().__init__(named, precision)
        self.real: Any = getattr(ti, self.precision)
        # A CPU wants few long tasks, and works on whole vectors. A GPU wants many short threads.
        self.lanes = VECTOR_BYTES // self.dtype.itemsize if self.is_host else 1
        self.run_length = 256 if self.is_host else 1  # points of a task
        self.tasks_in_block = 8 if self.is_host else 128  # that are handed out together
        self.sweep_length = 2**30 if self.is_host else 16  # nodes of a line that one task fits
        self.sweep_vectors = 4 if self.is_host else 1  # of lines, that it fits at once
        self.is_automatic = False  # whether `auto` chose it
        self._scratch: dict[Hashable, Any] = {}
        self._free: dict[Hashable, list[Any]] = {}
        self._program = _start_taichi(self.device, self.threads, self.device_memory)
        _live_backends[self] = self._program

    def numbers(self, count: int, is_zeroed: bool = True) -> Any:
        """An array on the device."""
        self.check_size(count, "a table on these grids")
        if self.is_host:
            return HostBuffer(count, self.dtype, is_zeroed)
        try:
            return DeviceBuffer(count, self.real, is_zeroed)
        except RuntimeError as error:
            size = count * self.dtype.itemsize / 1e6
            raise self.failure(f"cannot hold {size:,.1f} MB more", error) from error

    def scratch(self, purpose: Hashable, count: int) -> Any:
        """Room for at least so many numbers, which is valid until the next for the same purpose.

        A GPU keeps it, since it must wait to free memory. The host has other uses for its own.
        """
        if self.is_host:
            return self.numbers(count, is_zeroed=False)
        if purpose not in self._scratch or self._scratch[purpose].size < count:
            self._scratch.pop(purpose, None)  # frees it first
            self._scratch[purpose] = self.numbers(count, is_zeroed=False)
        return self._scratch[purpose]

    def leased(self, count: int) -> Any:
        """Room for so many numbers, not cleared. On a GPU it serves again once it is let go."""
        if self.is_host:
            return self.numbers(count, is_zeroed=False)
        free = self._free.setdefault(count, [])
        buffer = free.pop() if free else self.numbers(count, is_zeroed=False)
        lease = copy.copy(buffer)
        weakref.finalize(lease, free.append, buffer).atexit = False
        return lease

    def results(self, shape: Shape) -> Array:
        """A host array for a kernel to fill in every step. On CUDA it is leased, and pinned."""
        if self.device.arch != "cuda" or not (size := math.prod(shape) * self.dtype.itemsize):
            return np.empty(shape, self.dtype)
        free = self._free.setdefault(("pinned", size), [])
        buffer = free.pop() if free else cuda.PinnedBuffer(size)
        lease = buffer.view()
        weakref.finalize(lease, free.append, buffer).atexit = False
        return np.frombuffer(lease, self.dtype).reshape(shape)

    def release(self) -> None:
        """Frees the room that is kept for leases, when other sizes are about to be needed."""
        for free in self._free.values():
            free.clear()

    def failure(self, what: str, error: RuntimeError) -> RunError:
        return RunError(
            f"{self.device} {what} ({_cause(error)}). If its memory is full, lower "
            "--memory-budget or the grids. Otherwise use --arch cpu."
        )

    def check_size(self, count: int, what: str) -> None:
        if count > self.largest_array:
            raise InputError(
                f"{what} has {count:,} numbers on one rank, and {self.device.arch} can address "
                f"{self.largest_array:,} in {self.precision}. Use smaller grids, or more ranks."
            )

    def check_alive(self) -> None:
        if self._program is not program():
            raise RunError(
                "ti.init or ti.reset was called after this simulation was made, "
                "which freed its device memory. Make the simulation again."
            )


def candidates(arch: str, precision: str | None) -> list[Device]:
    """A back end's devices that have the precision. The ranks of a machine each put another first.

    Software counts only for want of hardware, and by default f32 only for want of f64.
    """
    devices = list(find_devices(arch))
    devices = [device for device in devices if not device.is_software] or devices
    if precision != "f32":
        wide = [device for device in devices if device.has_f64]
        devices = wide if precision == "f64" else wide or devices
    first = parallel.world().local_rank % (len(devices) or 1)
    return devices[first:] + devices[:first]


def select_device(arch: str, precision: str | None) -> Device:
    """The first of a back end's devices that opens."""
    arch = choose("arch", arch, ARCHS)
    precision = precision and choose("precision", precision, PRECISIONS)
    running = started_device()
    if running and running.arch == arch and (running.has_f64 or precision != "f64"):
        return running
    causes = []
    for device in candidates(arch, precision):
        try:
            return opened(device)
        except UnavailableError as error:
            causes.append(f"{device} does not start: {error}")
    if causes:
        raise InputError(f"{causes[0]}.")
    if find_devices(arch):
        raise InputError(f"{find_devices(arch)[0]} has no f64. Use --arch cpu, or --precision f32.")
    available = [
        f"{name} ({'f64, f32' if any(device.has_f64 for device in found) else 'f32'})"
        for name in ARCHS
        if (found := find_devices(name))
    ]
    raise InputError(
        f"arch '{arch}' is not available on this machine. Available: {', '.join(available)}. "
        "`taichi-cmm doctor` says how to get the others."
    )


_live_backends: weakref.WeakKeyDictionary[Backend, Any] = weakref.WeakKeyDictionary()
_started: dict[Device, Any] = {}


def started_device() -> Device | None:
    """The one that Taichi drives."""
    return next((device for device, its in _started.items() if its is program()), None)


def is_in_use() -> bool:
    """Whether that device holds a simulation, so that Taichi cannot leave it."""
    if _live_backends:
        gc.collect()
    return any(its is program() for its in _live_backends.values())


def _cause(error: RuntimeError) -> str:
    """Taichi's message, without the place in its source."""
    return re.sub(r"^\[.*?\] ", "", str(error).strip().partition("\n")[0])


def _start_taichi(device: Device, threads: int, memory: float) -> Any:
    if (running := started_device()) == device:
        return program()
    if running and is_in_use():
        raise InputError(
            f"arch '{device.arch}' cannot start while a simulation on '{running.arch}' "
            "is alive: Taichi drives one device in a process. Delete that simulation first."
        )
    _started.clear()
    environment = dict(os.environ)
    os.environ.pop("TI_ARCH", None)  # it would silently beat the argument
    if device.arch == "vulkan":
        os.environ["TI_VISIBLE_DEVICE"] = str(device.number)
    if device.arch == "cuda":
        os.environ["CUDA_VISIBLE_DEVICES"] = cuda_name(device)
    binding = limits.binding_new_threads(threads if device.arch == "cpu" else 0)
    try:
        with contextlib.redirect_stdout(io.StringIO()), binding:
            ti.init(
                arch=getattr(ti, device.arch),
                enable_fallback=False,
                cpu_max_num_threads=threads,
                log_level=ti.CRITICAL,  # each error comes as an exception too
                # What CUDA reserves at the start. Without a pool, all arrays must come from that.
                device_memory_GB=(RESERVED if device.has_pool else USABLE * memory) / 2**30,
                # Taichi's own split gives loops of up to 512 rows to a single thread.
                make_cpu_multithreading_loop=False,
                cfg_optimization=False,  # on local arrays it doubles the compilation, for no gain
            )
    except RuntimeError as error:
        raise InputError(f"{device} does not start: {_cause(error)}.") from error
    finally:
        for name in ("TI_VISIBLE_DEVICE", "CUDA_VISIBLE_DEVICES"):
            os.environ.pop(name, None)
        os.environ.update(environment)
    kernel_cache.keep(program())
    _started[device] = program()
    return program()
