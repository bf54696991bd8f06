"""Launches the solver's kernels, and counts what crosses between host and device.

Taichi's general launcher spends about 0.2 ms on its arguments, a sixth of a step on small grids.
This one makes the same calls for the few kinds of argument used here. It leans on Taichi 1.7's
internals; a kernel without the decorator does the same work.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .cuda import Staging
from .interrupts import uninterrupted
from .runtime import Buffer, Input, Output, program, ti


@dataclass
class Traffic:
    """Bytes copied each way, and the number of copies; each one waits for the device."""

    to_device: int = 0
    to_host: int = 0
    copies: int = 0


traffic = Traffic()


def quick_launch(kernel: Any) -> Callable[..., None]:
    """For kernels that return nothing, and take arrays, numbers, vectors and matrices."""
    primal = kernel._primal
    kinds = [argument.annotation for argument in primal.arguments]
    on_host = [index for index, kind in enumerate(kinds) if kind is Input or kind is Output]
    first_array = next(i for i, kind in enumerate(kinds) if kind is Buffer or i in on_host)
    setters = {n: _setter(n, kind) for n, kind in enumerate(kinds) if n not in on_host}
    variants: dict[tuple[Any, ...], Any] = {}

    def launch(*arguments: Any) -> None:
        running = program()
        key = running, arguments[first_array].dtype  # all else is fixed by a kernel's factory
        if key not in variants:
            with uninterrupted():
                traced = primal.compiled_kernels[primal.ensure_compiled(*arguments)]
                code = running.compile_kernel(running.config(), running.get_device_caps(), traced)
                variants[key] = traced, code
        traced, code = variants[key]
        context, staging = traced.make_launch_context(), staging_for(running)
        downloads = []
        for index, (kind, value) in enumerate(zip(kinds, arguments, strict=True)):
            if index not in on_host:
                setters[index](context, value)
                continue
            _count(kind, value)
            address = staging.address(on_host.index(index), value) if staging else value.ctypes.data
            if staging and kind is Input:
                staging.upload(address, value)
            elif staging:
                downloads.append(functools.partial(staging.download, address, value))
            context.set_arg_external_array_with_shape(
                (index,), address, value.nbytes, value.shape, 0
            )
        running.launch_kernel(code, context)
        for download in downloads:
            download()

    return launch


@functools.lru_cache(maxsize=1)
def staging_for(running: Any) -> Staging | None:
    return Staging() if running.config().arch == ti.cuda else None


def _count(kind: Any, array: np.ndarray[Any, Any]) -> None:
    if not array.flags.c_contiguous:
        raise ValueError("a kernel needs its host arrays in C order")
    traffic.copies += 1
    traffic.to_device += array.nbytes * (kind is Input)
    traffic.to_host += array.nbytes * (kind is Output)


def _setter(index: int, kind: Any) -> Callable[[Any, Any], None]:
    place = (index,)
    if kind is int:
        return lambda context, value: context.set_arg_int(place, int(value))
    if kind is ti.f64 or kind is ti.f32:
        return lambda context, value: context.set_arg_float(place, value)
    if kind is Buffer:
        return lambda context, value: context.set_arg_ndarray(place, value.arr)
    is_whole, is_matrix = kind.dtype == ti.i32, kind.ndim == 2

    def set_entries(context: Any, value: Any) -> None:
        put = context.set_struct_arg_int if is_whole else context.set_struct_arg_float
        for position, entry in enumerate(value.ravel().tolist() if is_matrix else value):
            put((index, position), entry)

    return set_entries
