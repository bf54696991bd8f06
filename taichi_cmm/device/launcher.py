"""Compiles and launches the solver's kernels, and counts what crosses between host and device.

A kernel is a function in the language of `code.py`, which does one *task*. Its annotations say how
each argument is passed. It is compiled anew for each value of one that has no such annotation.
"""

import functools
import inspect
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np

from ..errors import RunError
from . import code, cuda
from .backend import Backend
from .code import Memory, Value
from .interrupts import uninterrupted
from .runtime import program, ti

Buffer: TypeAlias = Annotated[Any, "buffer"]  # lives on the device
Input: TypeAlias = Annotated[Any, "input"]  # a host array that the kernel only reads
Output: TypeAlias = Annotated[Any, "output"]  # one that it fills: Vulkan and Metal do not upload it
Integer: TypeAlias = Annotated[Any, "integer"]  # or a tuple of them
Real: TypeAlias = Annotated[Any, "real"]  # or a sequence or an array of them
Group: TypeAlias = Annotated[Any, "group"]  # a named tuple of such arguments, or None

_core = ti._lib.core
KEPT_LAUNCHES = 64  # of a kernel; a step needs up to about ten


@dataclass
class Traffic:
    """Bytes copied each way, and the number of copies."""

    to_device: int = 0
    to_host: int = 0
    copies: int = 0


traffic = Traffic()
# Each is called after a launch, and with True before a compilation. So a window stays alive.
watchers: list[Callable[[bool], None]] = []


class _Launch:
    """A compiled kernel with its integers bound. Only reals and arrays change between launches."""

    def __init__(self, traced: Any, code: Any, integers: list[int]) -> None:
        self.code, self._traced, self._integers = code, traced, integers
        self._context: Any = None
        self._reals: list[float] = []

    def context_with(self, reals: list[float], is_host: bool) -> tuple[Any, int]:
        """With the place of the first array."""
        # CUDA's launcher leaves in a context the address of memory that it then frees.
        context, before = self._context, self._reals
        self._context = None  # until it is whole again, which Ctrl-C may prevent
        if context is None:
            context, before = self._traced.make_launch_context(), [math.nan] * len(reals)
            for place, integer in enumerate(self._integers):
                context.set_arg_int((place,), integer)
        first = len(self._integers)
        for place in itertools.compress(itertools.count(), map(operator.ne, reals, before)):
            context.set_arg_float((first + place,), reals[place])
        self._reals, self._context = reals, context if is_host else None
        return context, first + len(reals)


def kernel(body: Callable[..., None]) -> Callable[..., None]:
    """From `body(task, *arguments)`, makes `launch(backend, tasks, *arguments)`."""
    compiled: dict[Hashable, tuple[Any, Any]] = {}
    bound: dict[Hashable, _Launch] = {}

    def bind(backend: Backend, arguments: tuple[Any, ...]) -> _Launch:
        integers: list[int] = []
        key = program(), backend.real, backend.lanes, _variant(body, arguments, integers)
        if key not in compiled:
            for watcher in watchers:
                watcher(True)
            with uninterrupted():
                compiled[key] = _compile(body, backend, len(integers), arguments)
        return _Launch(*compiled[key], integers)

    def launch(backend: Backend, *arguments: Any) -> None:
        if not arguments[0]:
            return
        reals: list[float] = []
        arrays: list[tuple[str, Any]] = []
        key = program(), backend.precision, backend.lanes, _form(body, arguments, reals, arrays)
        if (found := bound.get(key)) is None:
            if len(bound) >= KEPT_LAUNCHES:
                bound.clear()
            found = bound[key] = bind(backend, arguments)
        try:
            _run(backend, found, reals, arrays)
        except RunError:
            raise
        except RuntimeError as error:  # Taichi's word for all that a driver refuses
            raise backend.failure(f"cannot run the kernel '{body.__name__}'", error) from error
        for watcher in watchers:
            watcher(False)

    return launch


@functools.cache
def _roles(owner: Any) -> list[str | None]:
    """Of a group's fields, or of a kernel's arguments, where the number of tasks comes first."""
    notes = (parameter.annotation for parameter in inspect.signature(owner).parameters.values())
    roles = [getattr(note, "__metadata__", [None])[0] for note in notes]
    return roles if isinstance(owner, type) else ["integer", *roles[1:]]


@functools.cache
def _places(owner: Any) -> tuple[list[bool], list[tuple[int, str]]]:
    """Which arguments are bound, and the place and role of each other one."""
    roles = _roles(owner)
    changing = [(n, role) for n, role in enumerate(roles) if role and role != "integer"]
    return [role in (None, "integer") for role in roles], changing


def _form(
    owner: Any, arguments: Sequence[Any], reals: list[float], arrays: list[tuple[str, Any]]
) -> tuple[Any, ...]:
    """Lists the reals, and the arrays with their roles. Returns all else."""
    is_bound, changing = _places(owner)
    form = [*itertools.compress(arguments, is_bound)]
    for place, role in changing:
        if (value := arguments[place]) is None:
            form.append(place)
        elif role == "group":
            form.append(_form(type(value), value, reals, arrays))
        elif role != "real":
            arrays.append((role, value))
        elif isinstance(value, (tuple, list)):
            reals += value
            form.append((len(value),))
        elif isinstance(value, np.ndarray):
            reals += value.ravel().tolist()
            form.append(value.shape)
        else:
            reals.append(value)
    return tuple(form)


def _variant(owner: Any, arguments: Sequence[Any], integers: list[int]) -> tuple[Any, ...]:
    """Lists the integers. Returns all that the compiled code depends on."""
    key = []
    for role, value in zip(_roles(owner), arguments, strict=True):
        if role is None or value is None:
            key.append(value)
        elif role == "group":
            key.append(_variant(type(value), value, integers))
        elif role in ("integer", "real"):
            key.append(np.shape(value))
            integers += np.ravel(value).tolist() * (role == "integer")
    return tuple(key)


def _rebuilt(
    roles: Iterable[str | None], arguments: Iterable[Any], inner: dict[str, Iterator[Any]]
) -> Iterator[Any]:
    """The arguments as a kernel sees them, from what stands for each that was passed."""
    for role, value in zip(roles, arguments, strict=True):
        if role is None or value is None:
            yield value
        elif role == "group":
            yield type(value)(*_rebuilt(_roles(value.__class__), value, inner))
        elif role in inner:
            numbers = map(code.variable, inner[role])
            yield code.tensor(np.shape(value), lambda *_, numbers=numbers: next(numbers))[()]
        else:
            yield next(inner["array"])


def _compile(
    body: Callable[..., None], backend: Backend, integers: int, arguments: tuple[Any, ...]
) -> tuple[Any, Any]:
    """The traced kernel, and its code."""
    running, config, real = program(), program().config(), backend.real
    reals: list[float] = []
    arrays: list[tuple[str, Any]] = []
    _form(body, arguments, reals, arrays)

    def trace(made: Any) -> None:
        code.trace.builder, code.trace.real = made.ast_builder(), real
        code.trace.lanes = backend.lanes
        made.finalize_rets()
        inner = {
            "integer": iter([_number(made, ti.i32) for _ in range(integers)]),
            "real": iter([_number(made, real) for _ in reals]),
            "array": iter([_array(made, _kind(*array, real)) for array in arrays]),
        }
        made.finalize_params()
        code.trace.builder.block_dim(backend.tasks_in_block)
        for task in code.loop(next(inner["integer"])):
            body(task, *_rebuilt(_roles(body)[1:], arguments[1:], inner))

    ti.lang.impl.get_runtime().materialize()
    traced = running.create_kernel(trace, body.__name__, _core.AutodiffMode.NONE)
    # Vectors stay whole in these kernels alone, since Taichi can do only some things with them.
    before, config.real_matrix_scalarize = config.real_matrix_scalarize, backend.lanes == 1
    try:
        return traced, running.compile_kernel(config, running.get_device_caps(), traced)
    finally:
        config.real_matrix_scalarize = before


def _number(made: Any, kind: Any) -> Value:
    place = made.insert_scalar_param(kind, "")
    return Value(_core.make_arg_load_expr(place, kind, False, True, 0, _core.DebugInfo("")), kind)


def _kind(role: str, array: Any, real: Any) -> Any:
    return ti.i32 if role != "buffer" and array.dtype == np.int32 else real


def _array(made: Any, real: Any) -> Memory:
    place = made.insert_ndarray_param(real, 1, "", False)
    array = _core.make_external_tensor_expr(real, 1, place, False, 0, _core.BoundaryMode.UNSAFE)
    array.type_check(program().config())
    return Memory(array, real)


def _run(
    backend: Backend, launch: _Launch, reals: list[float], arrays: list[tuple[str, Any]]
) -> None:
    context, first = launch.context_with(reals, backend.is_host)
    on_host = []
    for (role, array), place in zip(arrays, zip(itertools.count(first)), strict=False):
        if role == "buffer":
            array.hand_to(context, place)
        else:
            on_host.append((role, array, place))
    downloads = []
    # The largest comes last in every kernel, so that all share one large block.
    for slot, (role, array, place) in enumerate(reversed(on_host)):
        backend.check_size(array.size, "an array on these grids")
        _count(role, array)
        address = array.ctypes.data
        if backend.device.arch == "cuda":
            address = backend.scratch(("staged", slot), array.size + 1).address
            if role == "input":
                cuda.upload(address, array)
            else:
                downloads.append((address, array))
        context.set_arg_external_array_with_shape(place, address, array.nbytes, (array.size,), 0)
    program().launch_kernel(launch.code, context)
    for address, array in downloads:
        cuda.download(address, array)


def _count(role: str, array: np.ndarray[Any, Any]) -> None:
    if not array.flags.c_contiguous:
        raise ValueError("a kernel needs its host arrays in C order")
    traffic.copies += 1
    traffic.to_device += array.nbytes * (role == "input")
    traffic.to_host += array.nbytes * (role == "output")
