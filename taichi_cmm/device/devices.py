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
from typing import NamedTuple


class Device(NamedTuple):
    arch: str
    name: str
    number: int = 0
    has_f64: bool = True
    is_software: bool = False
    memory: int = 0  # bytes, if it has its own
    has_pool: bool = True  # whether it can give out memory bit by bit


@functools.cache
def find_devices(arch: str) -> tuple[Device, ...]:
    """The devices of one back end, real GPUs first; none if its driver is missing or broken."""
    if arch == "cpu":
        return (Device("cpu", platform.machine()),)
    if arch == "metal":
        return (Device("metal", "Apple GPU", has_f64=False),) if sys.platform == "darwin" else ()
    try:
        command = [sys.executable, "-I", __file__, arch, *driver_libraries(arch)]
        child = subprocess.run(command, capture_output=True, timeout=30, check=True)
        return tuple(Device(*fields) for fields in json.loads(child.stdout.splitlines()[-1]))
    except (subprocess.SubprocessError, ValueError, IndexError):
        return ()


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
    devices = []
    for number in range(count.value):
        name = ctypes.create_string_buffer(256)
        driver.cuDeviceGetName(name, len(name), number)
        memory, has_pool, pools_supported = ctypes.c_size_t(), ctypes.c_int(), 115
        driver.cuDeviceTotalMem_v2(ctypes.byref(memory), number)
        driver.cuDeviceGetAttribute(ctypes.byref(has_pool), pools_supported, number)
        device = Device("cuda", name.value.decode(), number)
        devices.append(device._replace(memory=memory.value, has_pool=bool(has_pool.value)))
    return devices


def _vulkan_devices(loader: ctypes.CDLL) -> list[Device]:
    create_info = (ctypes.c_uint32 * 16)(1)  # a VkInstanceCreateInfo with only its type set
    instance, count = ctypes.c_void_p(), ctypes.c_uint32(64)
    handles = (ctypes.c_void_p * count.value)()
    if loader.vkCreateInstance(create_info, None, ctypes.byref(instance)):
        return []
    if loader.vkEnumeratePhysicalDevices(instance, ctypes.byref(count), handles):
        return []
    # Positions, in 32-bit words, in VkPhysicalDeviceProperties and VkPhysicalDeviceFeatures.
    device_type, device_name, shader_float64 = 4, 5, 39
    preference = {2: 0, 1: 1, 3: 2}  # discrete, integrated, virtual; the rest is software
    ranked = []
    for number in range(count.value):
        properties, features = (ctypes.c_uint32 * 1024)(), (ctypes.c_uint32 * 64)()
        loader.vkGetPhysicalDeviceProperties(ctypes.c_void_p(handles[number]), properties)
        loader.vkGetPhysicalDeviceFeatures(ctypes.c_void_p(handles[number]), features)
        name = ctypes.string_at(ctypes.addressof(properties) + 4 * device_name).decode()
        kind = properties[device_type]
        has_f64 = bool(features[shader_float64])
        device = Device("vulkan", name, number, has_f64, kind not in preference)
        device = device._replace(memory=_vulkan_memory(loader, handles[number]))
        ranked.append((preference.get(kind, 3), device))
    return [device for _, device in sorted(ranked)]


def _vulkan_memory(loader: ctypes.CDLL, handle: int | None) -> int:
    """The largest heap that is local to the device."""
    properties = (ctypes.c_uint64 * 65)()
    loader.vkGetPhysicalDeviceMemoryProperties(ctypes.c_void_p(handle), properties)
    heaps = zip(properties[33::2], properties[34::2], strict=True)  # the size and flags of each
    return int(max((size for size, flags in heaps if flags & 1), default=0))


if __name__ == "__main__":
    ask = {"cuda": _cuda_devices, "vulkan": _vulkan_devices}[sys.argv[1]]
    print(json.dumps(ask(_load(sys.argv[2:]))))
