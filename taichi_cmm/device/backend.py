"""Chooses a device and a precision, starts Taichi on it, and allocates there."""

import contextlib
import gc
import io
import math
import os
import weakref
from typing import Any

import numpy as np

from ..errors import InputError, RunError, choose
from . import kernel_cache, limits, parallel
from .code import INDEX_MASK
from .devices import Device, cuda_name, find_devices
from .runtime import program, ti

ARCHS = ("cpu", "cuda", "vulkan", "metal")
PRECISIONS = ("f64", "f32")
VECTOR_BYTES = 64  # a processor with narrower registers uses several, which hides their latency
RESERVED = 2**26  # bytes, for Taichi's own use
USABLE = 0.8  # of a machine's memory or a device's, for a step's arrays and the finished submaps
SHADER_BYTES = 2**31 - 1  # of one array: shaders address it by signed 32-bit byte offsets


class Backend:
    """A device and a precision. Taichi drives one device at a time, in any mix of precisions."""

    def __init__(self, arch: str = "auto", precision: str | None = None) -> None:
        self.ranks = parallel.world()
        self.device = select_device(arch, precision, self.ranks.local_rank)
        widest = "f32" if self.ranks.max(not self.device.has_f64) else "f64"
        self.precision = widest if precision is None else choose("precision", precision, PRECISIONS)
        self.real: Any = getattr(ti, self.precision)
        self.dtype: np.dtype[Any] = np.dtype(np.float64 if self.precision == "f64" else np.float32)
        self.threads = self.ranks.threads
        # A CPU wants few long tasks, and works on whole vectors. A GPU wants many short threads.
        on_cpu = self.device.arch == "cpu"
        self.lanes = VECTOR_BYTES // self.dtype.itemsize if on_cpu else 1
        self.run_length = 256 if on_cpu else 1  # points of a task
        self.tasks_in_block = 8 if on_cpu else 128  # that are handed out together
        self.sweep_length = 2**30 if on_cpu else 16  # nodes of a line that one task fits
        self.sweep_vectors = 4 if on_cpu else 1  # of lines, that it fits at once
        is_shader = self.device.arch in ("vulkan", "metal")
        self.largest_array = SHADER_BYTES // self.dtype.itemsize if is_shader else INDEX_MASK
        # Ranks of one machine take its GPUs in turn, and may have to share one.
        sharers = -(-self.ranks.local_size // len(find_devices(self.device.arch)))
        self.device_memory = self.device.memory / sharers or math.inf  # none: it uses the host's
        self._program = _start_taichi(self.device, self.threads, self.device_memory)
        _live_backends[self] = self._program

    def __str__(self) -> str:
        detail = self.device.name
        if self.device.arch == "cpu":
            detail = f"{self.threads} thread{'s' * (self.threads > 1)}"
        ranks = f", {self.ranks.size} ranks" if self.ranks.size > 1 else ""
        return f"{self.device.arch} ({detail}), {self.precision}{ranks}"

    def numbers(self, count: int, is_zeroed: bool = True) -> Any:
        """A device array, freed with its last reference."""
        self.check_size(count, "a table on these grids")
        if self.device.arch == "cpu":  # NumPy's get huge pages, and reuse what others have freed
            return _HostNumbers(count, self.dtype, np.zeros if is_zeroed else np.empty)
        try:
            array = _Numbers(self.real, (count,))
        except RuntimeError as error:
            raise RunError(
                f"{self.device.name} cannot hold {count * self.dtype.itemsize / 1e6:,.0f} MB more "
                f"({error}). Lower --memory-budget or the grids, or use --arch cpu."
            ) from error
        weakref.finalize(array, _free, self._program, array.arr).atexit = False
        return array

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


class _HostNumbers:
    def __init__(self, count: int, dtype: np.dtype[Any], make: Any) -> None:
        self._room, self.shape = make(count * dtype.itemsize + VECTOR_BYTES, np.uint8), (count,)
        self._address = self._room.ctypes.data + -self._room.ctypes.data % VECTOR_BYTES

    def hand_to(self, launch: Any, place: tuple[int]) -> None:
        size = self._room.size - VECTOR_BYTES
        launch.set_arg_external_array_with_shape(place, self._address, size, self.shape, 0)


class _Numbers(ti.ScalarNdarray):
    def hand_to(self, launch: Any, place: tuple[int]) -> None:
        launch.set_arg_ndarray(place, self.arr)

    def __del__(self) -> None:
        """`_free` does it. Taichi leaks arrays that are still queued, and all arrays of vectors."""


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


_live_backends: weakref.WeakKeyDictionary[Backend, Any] = weakref.WeakKeyDictionary()
_started: dict[Device, Any] = {}


def _free(owner: Any, handle: Any) -> None:
    if owner is program():
        owner.synchronize()
        owner.delete_ndarray(handle)


def _start_taichi(device: Device, threads: int, memory: float) -> Any:
    if program() is not None and _started.get(device) is program():
        return program()
    if _live_backends:
        gc.collect()
    for other, its_program in _live_backends.items():
        if its_program is program():
            raise InputError(
                f"arch '{device.arch}' cannot start while a simulation on '{other.device.arch}' "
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
                log_level=ti.ERROR,
                # What CUDA reserves at the start. Without a pool, all arrays must come from that.
                device_memory_GB=(RESERVED if device.has_pool else USABLE * memory) / 2**30,
                # Taichi's own split gives loops of up to 512 rows to a single thread.
                make_cpu_multithreading_loop=False,
                cfg_optimization=False,  # on local arrays it doubles the compilation, for no gain
            )
    except RuntimeError as error:
        raise InputError(
            f"Taichi cannot start arch '{device.arch}' on {device.name} ({error}). "
            "Use --arch cpu, or see `taichi-cmm doctor`."
        ) from error
    finally:
        for name in ("TI_VISIBLE_DEVICE", "CUDA_VISIBLE_DEVICES"):
            os.environ.pop(name, None)
        os.environ.update(environment)
    kernel_cache.keep(program())
    _started[device] = program()
    return program()
