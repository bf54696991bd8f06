"""The flat arrays that kernels work on. Each is freed with its last reference."""

import contextlib
import weakref
from typing import Any

import numpy as np

from .runtime import program

VECTOR_BYTES = 64  # a processor with narrower registers uses several, which hides their latency


class HostBuffer:
    """NumPy's memory gets huge pages, and reuses what others have freed."""

    def __init__(self, size: int, dtype: np.dtype[Any], is_zeroed: bool) -> None:
        make = np.zeros if is_zeroed else np.empty
        self.size, self._room = size, make(size * dtype.itemsize + VECTOR_BYTES, np.uint8)
        self.address = -(-self._room.ctypes.data // VECTOR_BYTES) * VECTOR_BYTES

    def hand_to(self, launch: Any, place: tuple[int]) -> None:
        length = self._room.size - VECTOR_BYTES
        launch.set_arg_external_array_with_shape(place, self.address, length, (self.size,), 0)


class DeviceBuffer:
    def __init__(self, size: int, real: Any, is_zeroed: bool) -> None:
        self.size, self._handle = size, program().create_ndarray(real, (size,), zero_fill=is_zeroed)
        weakref.finalize(self, _free, program(), self._handle).atexit = False

    @property
    def address(self) -> int:
        """On CUDA."""
        return int(program().get_ndarray_data_ptr_as_int(self._handle))

    def hand_to(self, launch: Any, place: tuple[int]) -> None:
        launch.set_arg_ndarray(place, self._handle)


def _free(owner: Any, handle: Any) -> None:
    if owner is program():
        with contextlib.suppress(RuntimeError):  # the device has failed, and has said so
            owner.synchronize()  # Taichi would leak an array that is still queued
            owner.delete_ndarray(handle)
