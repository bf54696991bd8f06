"""One-way copies for CUDA. Given a host array, Taichi would copy it in and also back out."""

import ctypes
import functools
from typing import Any

from ..errors import RunError
from ..grid import Array
from .devices import driver_libraries
from .runtime import program, ti


class Staging:
    """Device memory that stands in for host arrays. Taichi takes a device address as it is."""

    def __init__(self) -> None:
        self._blocks: dict[int, Any] = {}

    def address(self, slot: int, array: Array) -> int:
        """Room for `array`, shared by all kernels' arguments in this position."""
        words = array.nbytes // 4 + 1
        if slot not in self._blocks or self._blocks[slot].shape[0] < words:
            if slot in self._blocks:
                program().synchronize()
                program().delete_ndarray(self._blocks[slot].arr)
            self._blocks[slot] = ti.Vector.ndarray(1, ti.i32, words)
        return int(program().get_ndarray_data_ptr_as_int(self._blocks[slot].arr))

    def upload(self, address: int, array: Array) -> None:
        program().synchronize()  # an earlier kernel may still be reading this block
        _copy(driver().cuMemcpyHtoD_v2, address, array.ctypes.data, array)

    def download(self, address: int, array: Array) -> None:
        program().synchronize()
        _copy(driver().cuMemcpyDtoH_v2, array.ctypes.data, address, array)


@functools.cache
def driver() -> Any:
    """Taichi has made its context the current one."""
    return ctypes.CDLL(driver_libraries("cuda")[0])


def _copy(function: Any, target: int, source: int, array: Array) -> None:
    size = ctypes.c_size_t(array.nbytes)
    if array.size and (status := function(ctypes.c_void_p(target), ctypes.c_void_p(source), size)):
        raise RunError(
            f"CUDA could not copy {array.nbytes:,} bytes (error {status}). Use --arch vulkan or "
            "cpu, and send us what `taichi-cmm doctor --report` prints."
        )
