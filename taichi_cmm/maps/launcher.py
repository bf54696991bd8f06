"""A short cut for launching the kernels of the time loop.

Taichi's general launcher spends about 0.2 ms on its arguments, a sixth of a step on small grids.
This one makes the same calls for the few kinds of argument used here. It leans on Taichi 1.7's
internals; a kernel without the decorator does the same work.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime import Buffer, ti


def quick_launch(kernel: Any) -> Callable[..., None]:
    """For kernels that return nothing, and take buffers, numbers, vectors and matrices."""
    kinds = [argument.annotation for argument in kernel._primal.arguments]
    buffers = [index for index, kind in enumerate(kinds) if kind is Buffer]

    @functools.cache
    def variants(program: Any) -> dict[tuple[Any, ...], Any]:
        return {}

    def launch(*arguments: Any) -> None:
        program, primal = ti.lang.impl.get_runtime().prog, kernel._primal
        compiled, key = variants(program), tuple(_element(arguments[index]) for index in buffers)
        if key not in compiled:
            compiled[key] = primal.compiled_kernels[primal.ensure_compiled(*arguments)]
        context = compiled[key].make_launch_context()
        for index, (kind, value) in enumerate(zip(kinds, arguments, strict=True)):
            _set(context, index, kind, value)
        code = program.compile_kernel(program.config(), program.get_device_caps(), compiled[key])
        program.launch_kernel(code, context)

    return launch


def _element(buffer: Any) -> tuple[Any, ...]:
    """What Taichi specialises a kernel on."""
    if isinstance(buffer, np.ndarray):
        return "host", buffer.dtype, buffer.ndim
    return "device", buffer.dtype, getattr(buffer, "n", 0), len(buffer.shape)


def _set(context: Any, index: int, kind: Any, value: Any) -> None:
    if kind is int:
        context.set_arg_int((index,), int(value))
    elif kind is ti.f64 or kind is ti.f32:
        context.set_arg_float((index,), value)
    elif kind is not Buffer:
        put = context.set_struct_arg_int if kind.dtype == ti.i32 else context.set_struct_arg_float
        for position, entry in enumerate(value.flat if kind.ndim == 2 else value):
            put((index, position), entry)
    elif not isinstance(value, np.ndarray):
        context.set_arg_ndarray((index,), value.arr)
    elif value.flags.c_contiguous:
        address = value.ctypes.data
        context.set_arg_external_array_with_shape((index,), address, value.nbytes, value.shape, 0)
    else:
        raise ValueError("a kernel needs its host arrays in C order")
