"""Compiles and launches the solver's kernels, and counts what crosses between host and device.

A kernel is a function in the language of `code.py`, which does one *task*. Its annotations say how
each argument is passed. It is compiled anew for each value of one that has no such annotation.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, TypeAlias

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
Integer: TypeAlias = Annotated[Any, "integer"]  # or an array of them
Real: TypeAlias = Annotated[Any, "real"]  # likewise
Group: TypeAlias = Annotated[Any, "group"]  # a named tuple of such arguments, or None

_core = ti._lib.core
KEPT_CONTEXTS = 16  # of a kernel, each with its integers set; a step needs up to about ten


@dataclass
class Traffic:
    """Bytes copied each way, and the number of copies."""

    to_device: int = 0
    to_host: int = 0
    copies: int = 0


traffic = Traffic()
# Each is called after a launch, and with True before a compilation. So a window stays alive.
watchers: list[Callable[[bool], None]] = []


class _Passed(NamedTuple):
    """What a launch hands over. The first integer is the number of tasks."""

    integers: list[Any]
    reals: list[Any]
    arrays: list[tuple[str, Any]]  # with their roles


class _Compiled:
    """One variant of a kernel."""

    def __init__(self, traced: Any, code: Any, is_host: bool) -> None:
        self._traced, self.code = traced, code
        # CUDA's launcher leaves in a context the address of memory that it then frees.
        self.context_with = functools.lru_cache(KEPT_CONTEXTS * is_host)(self._context_with)

    def _context_with(self, *integers: int) -> Any:
        context = self._traced.make_launch_context()
        for place, number in enumerate(integers):
            context.set_arg_int((place,), number)
        return context


def kernel(body: Callable[..., None]) -> Callable[..., None]:
    """From `body(task, *arguments)`, makes `launch(backend, tasks, *arguments)`."""
    roles, variants = _roles(body)[1:], dict[tuple[Any, ...], _Compiled]()

    def launch(backend: Backend, tasks: int, *arguments: Any) -> None:
        if not tasks:
            return
        passed = _Passed([tasks], [], [])
        key = program(), backend.real, backend.lanes, _flatten(roles, arguments, passed)
        if (compiled := variants.get(key)) is None:
            for watcher in watchers:
                watcher(True)
            with uninterrupted():
                compiled = variants[key] = _compile(body, backend, passed, roles, arguments)
        try:
            _run(backend, compiled, passed)
        except RunError:
            raise
        except RuntimeError as error:  # Taichi's word for all that a driver refuses
            raise backend.failure(f"cannot run the kernel '{body.__name__}'", error) from error
        for watcher in watchers:
            watcher(False)

    return launch


@functools.cache
def _roles(function: Any) -> list[str | None]:
    notes = (parameter.annotation for parameter in inspect.signature(function).parameters.values())
    return [getattr(note, "__metadata__", [None])[0] for note in notes]


def _flatten(
    roles: Iterable[str | None], arguments: Iterable[Any], passed: _Passed
) -> tuple[Any, ...]:
    """Adds each number and array to `passed`. Returns all that the compiled code depends on."""
    key = []
    for role, value in zip(roles, arguments, strict=True):
        if role is None or value is None:
            key.append(value)
        elif role == "group":
            key.append(_flatten(_roles(value.__class__), value, passed))
        elif role not in ("integer", "real"):
            passed.arrays.append((role, value))
        else:
            numbers = passed.integers if role == "integer" else passed.reals
            if isinstance(value, np.ndarray):
                numbers += value.ravel().tolist()
                key.append(value.shape)
            elif isinstance(value, (tuple, list)):
                numbers += value
                key.append((len(value),))
            else:
                numbers.append(value)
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
    body: Callable[..., None],
    backend: Backend,
    passed: _Passed,
    roles: list[str | None],
    arguments: tuple[Any, ...],
) -> _Compiled:
    running, config, real = program(), program().config(), backend.real

    def trace(made: Any) -> None:
        code.trace.builder, code.trace.real = made.ast_builder(), real
        code.trace.lanes = backend.lanes
        made.finalize_rets()
        inner = {
            "integer": iter([_number(made, ti.i32) for _ in passed.integers]),
            "real": iter([_number(made, real) for _ in passed.reals]),
            "array": iter([_array(made, _kind(*array, real)) for array in passed.arrays]),
        }
        made.finalize_params()
        code.trace.builder.block_dim(backend.tasks_in_block)
        for task in code.loop(next(inner["integer"])):
            body(task, *_rebuilt(roles, arguments, inner))

    ti.lang.impl.get_runtime().materialize()
    traced = running.create_kernel(trace, body.__name__, _core.AutodiffMode.NONE)
    # Vectors stay whole in these kernels alone, since Taichi can do only some things with them.
    before, config.real_matrix_scalarize = config.real_matrix_scalarize, backend.lanes == 1
    try:
        compiled = running.compile_kernel(config, running.get_device_caps(), traced)
        return _Compiled(traced, compiled, backend.is_host)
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


def _run(backend: Backend, compiled: _Compiled, passed: _Passed) -> None:
    context = compiled.context_with(*passed.integers)
    places = zip(itertools.count(len(passed.integers)))
    for number, place in zip(passed.reals, places, strict=False):
        context.set_arg_float(place, number)
    on_host = []
    for (role, array), place in zip(passed.arrays, places, strict=False):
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
    program().launch_kernel(compiled.code, context)
    for address, array in downloads:
        cuda.download(address, array)


def _count(role: str, array: np.ndarray[Any, Any]) -> None:
    if not array.flags.c_contiguous:
        raise ValueError("a kernel needs its host arrays in C order")
    traffic.copies += 1
    traffic.to_device += array.nbytes * (role == "input")
    traffic.to_host += array.nbytes * (role == "output")
