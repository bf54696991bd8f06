"""Lists this machine's GPUs. The drivers are asked in a child process, which they may crash.

The child runs this file as a script, so the file imports nothing from the package.
"""

import contextlib
import ctypes
import functools
import importlib.util
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

SHADER_BYTES = 2**31 - 1  # of one array: shaders address it by signed 32-bit byte offsets


class Device(NamedTuple):
    arch: str
    name: str
    number: int = 0
    has_f64: bool = True
    is_software: bool = False
    memory: int = 0  # bytes, if it has its own
    has_pool: bool = True  # whether it can give out memory bit by bit
    largest_array: int = 0  # bytes, if it has a limit of its own
    card: str = ""  # tells it from the machine's others, whichever of them a process can see
    driver: int = 0  # the version

    def __str__(self) -> str:
        return self.arch if self.arch == "cpu" else f"{self.arch} ({self.name})"


class UnavailableError(Exception):
    """A device is there, but cannot be used now. The message says why."""


@functools.cache
def find_devices(arch: str) -> tuple[Device, ...]:
    """The devices of one back end, real GPUs first; none if its driver is missing or broken."""
    if arch == "cpu":
        return (Device("cpu", platform.machine()),)
    if arch == "metal":
        apple = Device("metal", "Apple GPU", has_f64=False, largest_array=SHADER_BYTES)
        return (apple,) if sys.platform == "darwin" else ()
    try:
        return tuple(Device(*fields) for fields in _ask(arch, "list"))
    except UnavailableError:
        return ()


@functools.cache
def opened(device: Device) -> Device:
    """With the memory that other programs leave, where the driver tells. Success is remembered,
    since this process may by then be the one that has the device to itself."""
    if device.arch != "cuda":
        return device
    return device._replace(memory=_ask("cuda", f"open {device.number}"))


def _ask(arch: str, question: str) -> Any:
    command = [sys.executable, "-I", __file__, arch, question, *driver_libraries(arch)]
    try:
        child = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
        return json.loads(child.stdout.splitlines()[-1])
    except subprocess.CalledProcessError as error:
        cause = error.stderr.strip().rpartition("\n")[2]
        raise UnavailableError(cause or "its driver crashes") from None
    except (subprocess.TimeoutExpired, ValueError, IndexError):
        raise UnavailableError("its driver does not answer") from None


def driver_libraries(arch: str) -> list[str]:
    """Where a driver may be, in the order in which Taichi looks."""
    if arch == "cuda":
        return ["nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"]
    if sys.platform != "darwin":
        return ["vulkan-1.dll" if sys.platform == "win32" else "libvulkan.so.1"]
    taichi = importlib.util.find_spec("taichi")
    folder = Path(taichi.origin or "").parent if taichi else Path()
    return [str(folder / "_lib" / "runtime" / "libMoltenVK.dylib"), "libvulkan.1.dylib"]


def cuda_name(device: Device) -> str:
    """The value of CUDA_VISIBLE_DEVICES that leaves only this device."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[device.number] if visible else str(device.number)


def _load(libraries: list[str]) -> ctypes.CDLL:
    for name in libraries[:-1]:
        with contextlib.suppress(OSError):
            return ctypes.CDLL(name)
    return ctypes.CDLL(libraries[-1])


def _cuda_devices(driver: ctypes.CDLL) -> list[Device]:
    count = ctypes.c_int()
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return []
    devices, version = [], ctypes.c_int()
    driver.cuDriverGetVersion(ctypes.byref(version))
    pools_supported, pci_address = 115, (50, 33, 34)  # numbers of attributes

    def attribute(number: int, which: int) -> int:
        value = ctypes.c_int()
        driver.cuDeviceGetAttribute(ctypes.byref(value), which, number)
        return value.value

    for number in range(count.value):
        name, memory = ctypes.create_string_buffer(256), ctypes.c_size_t()
        driver.cuDeviceGetName(name, len(name), number)
        driver.cuDeviceTotalMem_v2(ctypes.byref(memory), number)
        device = Device("cuda", name.value.decode(), number, memory=memory.value)
        # Slurm may call every task's card 0, and the slices of one card share its address.
        card = f"{cuda_name(device)} {[attribute(number, part) for part in pci_address]}"
        has_pool = bool(attribute(number, pools_supported))
        devices.append(device._replace(has_pool=has_pool, card=card, driver=version.value))
    return devices


def _cuda_free_memory(driver: ctypes.CDLL, number: int) -> int:
    """It opens the device as Taichi would, and exits with the cause if that fails."""
    if sys.platform == "linux":
        try:
            ctypes.CDLL("libcuda.so")
        except OSError:
            sys.exit(
                "Taichi needs the driver under the name libcuda.so: add a folder with such a link "
                "to LD_LIBRARY_PATH, which on WSL2 is /usr/lib/wsl/lib"
            )
    context, free, total = ctypes.c_void_p(), ctypes.c_size_t(), ctypes.c_size_t()
    if status := (
        driver.cuInit(0)
        or driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), number)
        or driver.cuCtxSetCurrent(context)
        or driver.cuMemGetInfo_v2(ctypes.byref(free), ctypes.byref(total))
    ):
        name = ctypes.c_char_p()
        driver.cuGetErrorName(status, ctypes.byref(name))
        sys.exit(f"it is busy, full or broken ({(name.value or b'').decode() or status})")
    return free.value


def _vulkan_devices(loader: ctypes.CDLL) -> list[Device]:
    create_info = (ctypes.c_uint32 * 16)(1)  # a VkInstanceCreateInfo with only its type set
    instance, count = ctypes.c_void_p(), ctypes.c_uint32(64)
    handles = (ctypes.c_void_p * count.value)()
    if loader.vkCreateInstance(create_info, None, ctypes.byref(instance)):
        return []
    if loader.vkEnumeratePhysicalDevices(instance, ctypes.byref(count), handles):
        return []
    # Positions, in 32-bit words, in VkPhysicalDeviceProperties and VkPhysicalDeviceFeatures.
    driver_version, device_type, device_name, max_storage_buffer_range = 1, 4, 5, 81
    shader_float64 = 39
    preference = {2: 0, 1: 1, 3: 2}  # discrete, integrated, virtual; the rest is software
    ranked = []
    for number in range(count.value):
        properties, features = (ctypes.c_uint32 * 1024)(), (ctypes.c_uint32 * 64)()
        loader.vkGetPhysicalDeviceProperties(ctypes.c_void_p(handles[number]), properties)
        loader.vkGetPhysicalDeviceFeatures(ctypes.c_void_p(handles[number]), features)
        name = ctypes.string_at(ctypes.addressof(properties) + 4 * device_name).decode()
        kind = properties[device_type]
        has_f64 = bool(features[shader_float64])
        device = Device("vulkan", name, number, has_f64, kind not in preference)._replace(
            memory=_vulkan_memory(loader, handles[number]),
            largest_array=min(properties[max_storage_buffer_range], SHADER_BYTES),
            card=str(number),
            driver=properties[driver_version],
        )
        ranked.append((preference.get(kind, 3), device))
    return [device for _, device in sorted(ranked)]


def _vulkan_memory(loader: ctypes.CDLL, handle: int | None) -> int:
    """The largest heap that is local to the device."""
    properties = (ctypes.c_uint64 * 65)()
    loader.vkGetPhysicalDeviceMemoryProperties(ctypes.c_void_p(handle), properties)
    heaps = zip(properties[33::2], properties[34::2], strict=True)  # the size and flags of each
    return int(max((size for size, flags in heaps if flags & 1), default=0))


if __name__ == "__main__":
    library = _load(sys.argv[3:])
    match sys.argv[1], sys.argv[2].split():
        case "vulkan", ["list"]:
            print(json.dumps(_vulkan_devices(library)))
        case "cuda", ["list"]:
            print(json.dumps(_cuda_devices(library)))
        case "cuda", ["open", which]:
            print(_cuda_free_memory(library, int(which)))
