"""Compiles and launches the solver's kernels, and counts what crosses between host and device.

A kernel is a function in the language of `code.py`, which does one *task*. Its annotations say how
each argument is passed. It is compiled anew for each value of one that has no such annotation.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError
from . import code
from .backend import Backend
from .code import INDEX_MASK, Memory, Value
from .cuda import Staging
from .interrupts import uninterrupted
from .runtime import program, ti

Buffer: TypeAlias = Annotated[Any, "buffer"]  # lives on the device
Input: TypeAlias = Annotated[Any, "input"]  # a host array that the kernel only reads
Output: TypeAlias = Annotated[Any, "output"]  # one that it fills: Vulkan and Metal do not upload it
Integer: TypeAlias = Annotated[Any, "integer"]  # or an array of them
Real: TypeAlias = Annotated[Any, "real"]  # likewise
Group: TypeAlias = Annotated[Any, "group"]  # a named tuple of such arguments, or None

_core = ti._lib.core


@dataclass
class Traffic:
    """Bytes copied each way, and the number of copies; each one waits for the device."""

    to_device: int = 0
    to_host: int = 0
    copies: int = 0


traffic = Traffic()


class _Compiled(NamedTuple):
    traced: Any
    binary: Any


def kernel(body: Callable[..., None]) -> Callable[..., None]:
    """From `body(task, *arguments)`, makes `launch(backend, tasks, *arguments)`."""
    roles, variants = _roles(body)[1:], dict[tuple[Any, ...], _Compiled]()

    def launch(backend: Backend, tasks: int, *arguments: Any) -> None:
        if not tasks:
            return
        running, passed = program(), [("integer", tasks)]
        key = running, backend.real, backend.lanes, _flatten(roles, arguments, passed)
        if key not in variants:
            with uninterrupted():
                variants[key] = _compile(body, backend, passed, roles, arguments)
        _run(variants[key], passed)

    return launch


@functools.cache
def _roles(function: Any) -> list[str | None]:
    notes = (parameter.annotation for parameter in inspect.signature(function).parameters.values())
    return [getattr(note, "__metadata__", [None])[0] for note in notes]


def _flatten(
    roles: Iterable[str | None], arguments: Iterable[Any], passed: list[tuple[str, Any]]
) -> tuple[Any, ...]:
    """Adds each number and array to `passed`. Returns all that the compiled code depends on."""
    key = []
    for role, value in zip(roles, arguments, strict=True):
        if role is None or value is None:
            key.append(value)
        elif role == "group":
            key.append(_flatten(_roles(type(value)), value, passed))
        elif role in ("integer", "real"):
            numbers = np.asarray(value)
            passed += [(role, number) for number in numbers.ravel().tolist()]
            key.append(numbers.shape)
        else:
            passed.append((role, value))
            key.append(role)
    return tuple(key)


def _rebuilt(
    roles: Iterable[str | None], arguments: Iterable[Any], inner: Iterator[Any]
) -> Iterator[Any]:
    """The arguments as a kernel sees them, from what stands for each that was passed."""
    for role, value in zip(roles, arguments, strict=True):
        if role is None or value is None:
            yield value
        elif role == "group":
            yield type(value)(*_rebuilt(_roles(type(value)), value, inner))
        elif role in ("integer", "real") and np.ndim(value):
            yield code.tensor(np.shape(value), lambda *_: next(inner))
        else:
            yield next(inner)


def _compile(
    body: Callable[..., None],
    backend: Backend,
    passed: list[tuple[str, Any]],
    roles: list[str | None],
    arguments: tuple[Any, ...],
) -> _Compiled:
    running, config = program(), program().config()

    def trace(made: Any) -> None:
        vars(code.trace).update(builder=made.ast_builder(), real=backend.real, lanes=backend.lanes)
        made.finalize_rets()
        tasks, *inner = (_declared(made, role, backend.real) for role, _ in passed)
        made.finalize_params()
        code.trace.builder.block_dim(backend.tasks_in_block)
        for task in code.loop(tasks):
            body(task, *_rebuilt(roles, arguments, iter(inner)))

    ti.lang.impl.get_runtime().materialize()
    traced = running.create_kernel(trace, f"{body.__name__}_c0_0", _core.AutodiffMode.NONE)
    # Vectors stay whole in these kernels alone, since Taichi can do only some things with them.
    before, config.real_matrix_scalarize = config.real_matrix_scalarize, backend.lanes == 1
    try:
        return _Compiled(traced, running.compile_kernel(config, running.get_device_caps(), traced))
    finally:
        config.real_matrix_scalarize = before


def _declared(made: Any, role: str, real: Any) -> Value | Memory:
    if role in ("integer", "real"):
        kind = real if role == "real" else ti.i32
        place, nowhere = made.insert_scalar_param(kind, ""), _core.DebugInfo("")
        return Value(_core.make_arg_load_expr(place, kind, False, True, 0, nowhere), kind)
    place = made.insert_ndarray_param(real, 1, "", False)
    array = _core.make_external_tensor_expr(real, 1, place, False, 0, _core.BoundaryMode.UNSAFE)
    array.type_check(program().config())
    return Memory(array, real)


def _run(compiled: _Compiled, passed: list[tuple[str, Any]]) -> None:
    context, staging = compiled.traced.make_launch_context(), staging_for(program())
    on_host, downloads = 0, []
    for index, (role, value) in enumerate(passed):
        if role == "integer":
            context.set_arg_int((index,), value)
        elif role == "real":
            context.set_arg_float((index,), value)
        elif role == "buffer":
            context.set_arg_ndarray((index,), value.arr)
        else:
            _count(role, value)
            address = staging.address(on_host, value) if staging else value.ctypes.data
            if staging and role == "input":
                staging.upload(address, value)
            elif staging:
                downloads.append(functools.partial(staging.download, address, value))
            shape, on_host = (value.size,), on_host + 1
            context.set_arg_external_array_with_shape((index,), address, value.nbytes, shape, 0)
    program().launch_kernel(compiled.binary, context)
    for download in downloads:
        download()


@functools.lru_cache(maxsize=1)
def staging_for(running: Any) -> Staging | None:
    return Staging() if running.config().arch == ti.cuda else None


def _count(role: str, array: np.ndarray[Any, Any]) -> None:
    if not array.flags.c_contiguous:
        raise ValueError("a kernel needs its host arrays in C order")
    if array.size > INDEX_MASK:
        raise InputError(
            f"an array of shape {array.shape} has more numbers than the kernels can index, "
            f"{INDEX_MASK:,}. Use smaller grids."
        )
    traffic.copies += 1
    traffic.to_device += array.nbytes * (role == "input")
    traffic.to_host += array.nbytes * (role == "output")
