"""One-way copies for CUDA. Given a host array, Taichi would copy it in and also back out.

They are in order with Taichi's kernels, which run on the default stream.
"""

import ctypes
import functools
import weakref
from typing import Any

from ..grid import Array
from .devices import driver_libraries
from .runtime import program


class PinnedBuffer:
    """Host memory that the GPU writes directly. Other memory is reached through the driver's."""

    def __init__(self, size: int) -> None:
        self.size, self.address = size, ctypes.c_void_p()
        if status := _driver().cuMemAllocHost_v2(ctypes.byref(self.address), ctypes.c_size_t(size)):
            raise MemoryError(f"CUDA error {status} in pinning {size:,} bytes of the host's memory")
        weakref.finalize(self, _driver().cuMemFreeHost, self.address).atexit = False

    def view(self) -> Any:
        """It does not keep the buffer alive."""
        return (ctypes.c_char * self.size).from_address(self.address.value or 0)


def upload(address: int, array: Array) -> None:
    _copy(_driver().cuMemcpyHtoD_v2, address, array.ctypes.data, array)


def download(address: int, array: Array) -> None:
    program().synchronize()  # where Taichi names the error of a kernel that has failed
    _copy(_driver().cuMemcpyDtoH_v2, array.ctypes.data, address, array)


@functools.cache
def _driver() -> Any:
    """Taichi has made its context the current one."""
    return ctypes.CDLL(driver_libraries("cuda")[0])


def _copy(function: Any, target: int, source: int, array: Array) -> None:
    size = ctypes.c_size_t(array.nbytes)
    if array.size and (status := function(ctypes.c_void_p(target), ctypes.c_void_p(source), size)):
        raise RuntimeError(f"CUDA error {status} in a copy of {array.nbytes:,} bytes")
