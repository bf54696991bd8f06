"""The language of the kernels: plain Python, which emits Taichi's statements as it runs once.

A `Value` is a number or a short vector. On a CPU a vector is one SIMD register, so a kernel says
itself what is done side by side. On a GPU every `Value` is a number. NumPy arrays of them serve as
tensors, and Python's own loops are unrolled.
"""

import contextlib
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .runtime import program, ti

# Masking an index proves to LLVM that adding to it cannot overflow, and only then does it join
# neighbouring loads into one. No array is as large as the mask.
INDEX_MASK = 2**30 - 1

Number: TypeAlias = Any  # a `Value`, or one of Python's
_core = ti._lib.core
_NOWHERE = _core.DebugInfo("")


@dataclass
class Trace:
    """The kernel that is being made."""

    builder: Any = None
    real: Any = None
    lanes: int = 1  # numbers in a full vector
    # Constants and broadcasts, for each open block. Taichi is slow to find what is repeated.
    known: ChainMap[Any, "Value"] = field(default_factory=ChainMap)


trace = Trace()


def _operator(name: str, is_reflected: bool = False) -> Callable[["Value", Number], Number]:
    def apply(self: "Value", other: Number) -> Number:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, Value) and (name, other) in (("add", 0), ("mul", 1), ("mul", 0)):
            return 0 if (name, other) == ("mul", 0) else self
        other = other if isinstance(other, Value) else constant(other, self.kind)
        size = max(self.size, other.size)
        a, b = (other, self) if is_reflected else (self, other)
        kind = b.kind if a.kind == ti.i32 else a.kind
        made = getattr(_core, f"expr_{name}")(*(side.widened(size).expression for side in (a, b)))
        result = Value(made, kind, size)
        return result if name.startswith("cmp") else variable(result)

    return apply


class Value:
    """Comparisons give conditions, for `where` and `when`."""

    def __init__(self, expression: Any, kind: Any, size: int = 1) -> None:
        expression.type_check(program().config())
        self.expression, self.kind, self.size, self._version = expression, kind, size, 0

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __floordiv__, __and__ = _operator("floordiv"), _operator("bit_and")
    __lt__, __gt__, __ge__ = _operator("cmp_lt"), _operator("cmp_gt"), _operator("cmp_ge")

    def __mod__(self, other: Number) -> Number:
        return self - self // other * other

    def __neg__(self) -> Number:  # Taichi cannot negate a vector
        return self * -1

    def __abs__(self) -> "Value":
        return maximum(self, -self)

    def __bool__(self) -> bool:
        raise TypeError("a kernel's values are not known while it is made; use `when`")

    def lane(self, index: Number) -> "Value":
        """One of a vector's numbers, which can be read or `set`."""
        return _element(self.expression, index, self.kind) if self.size > 1 else self

    def set(self, value: Number) -> None:
        value = value if isinstance(value, Value) else constant(value, self.kind)
        trace.builder.expr_assign(self.expression, value.widened(self.size).expression, _NOWHERE)
        self._version += 1

    def widened(self, size: int) -> "Value":
        """A number in each lane of a vector."""
        if size == self.size:
            return self
        if (key := (self, self._version, size)) not in trace.known:
            trace.known[key] = vector([variable(self)] * size)
        return trace.known[key]

    def floor(self) -> "Value":
        return variable(Value(_core.expr_floor(self.expression), self.kind, self.size))

    def cast(self, kind: Any) -> "Value":
        parts = (_core.value_cast(self.lane(p).expression, kind) for p in range(self.size))
        return vector([Value(part, kind) for part in parts])


class Memory:
    """A flat array on the device, or one that belongs to a thread."""

    def __init__(self, expression: Any, kind: Any) -> None:
        self._expression, self._kind = expression, kind

    @classmethod
    def local(cls, count: int) -> "Memory":
        return cls(zeros(max(count, 2)).expression, trace.real)

    def at(self, index: Number) -> Value:
        """One number, which can be read or `set`."""
        return _element(self._expression, index, self._kind)

    def load(self, start: Number, count: int, offset: int = 0) -> Value:
        """From `start + offset` on."""
        return vector(self._run(start, count, offset))

    def store(self, start: Number, values: Value, count: Number = None) -> None:
        """All of `values`, or the first `count`."""
        if count is not None and values.size > 1:
            with when(count < values.size):
                for lane in loop(count):
                    self.at(start + lane).set(values.lane(lane))
            with when(count >= values.size):
                self.store(start, values)
            return
        places = self._run(start, values.size)
        if values.size > 1:
            # LLVM joins the stores only if all their addresses are known before the first. These
            # loads see to that, and then it drops them.
            zeros(values.size).set(vector(places))
        for n, place in enumerate(places):
            place.set(values.lane(n))

    def _run(self, start: Number, count: int, offset: int = 0) -> list[Value]:
        start = start & INDEX_MASK
        return [self.at(start + (offset + n)) for n in range(count)]


def constant(number: float, kind: Any = None) -> Value:
    kind = kind or trace.real
    if (key := (kind, number)) not in trace.known:
        make = _core.make_const_expr_int if kind == ti.i32 else _core.make_const_expr_fp
        trace.known[key] = variable(Value(make(kind, number), kind))
    return trace.known[key]


def variable(value: Value) -> Value:
    """A copy that can be `set`."""
    return Value(trace.builder.expr_var(value.expression, _NOWHERE), value.kind, value.size)


def vector(parts: Sequence[Number]) -> Value:
    parts = [part if isinstance(part, Value) else constant(part) for part in parts]
    if len(parts) == 1:
        return variable(parts[0])
    kind, expressions = parts[0].kind, [part.expression for part in parts]
    made = trace.builder.make_matrix_expr([len(parts)], kind, expressions, _NOWHERE)
    return variable(Value(made, kind, len(parts)))


def zeros(size: int) -> Value:
    return vector([constant(0)] * size)


def tensor(shape: int | tuple[int, ...], make: Callable[..., Number]) -> Any:
    """An array of `make(*index)`."""
    result = np.empty(shape, object)
    for index in np.ndindex(shape):
        result[index] = make(*index)
    return result


def variables(values: Any) -> Any:
    return tensor(values.shape, lambda *index: variable(values[index]))


def assign(targets: Any, values: Any) -> None:
    """`set` each of an array."""
    for target, value in zip(np.ravel(targets), np.ravel(values), strict=True):
        target.set(value)


def lane_numbers() -> Value:
    return vector(range(trace.lanes))


def where(condition: Value, yes: Number, no: Number) -> Value:
    kind = next((side.kind for side in (yes, no) if isinstance(side, Value)), condition.kind)
    sides = [side if isinstance(side, Value) else constant(side, kind) for side in (yes, no)]
    size = condition.size
    made = _core.expr_select(condition.expression, *(s.widened(size).expression for s in sides))
    return variable(Value(made, kind, size))


def minimum(a: Value, b: Number) -> Value:
    return where(a < b, a, b)


def maximum(a: Value, b: Number) -> Value:
    return where(a > b, a, b)


def index_of(place: Value, last: Number) -> Value:
    """The whole part of a real, from 0 to `last` whatever round-off or a NaN has made of it."""
    return maximum(minimum(place.cast(ti.i32), last), 0)


def loop(count: Number) -> Iterator[Value]:
    """A loop of the kernel: Python runs its body once. What it changes must be `set`."""
    index = trace.builder.make_id_expr("")
    end = count if isinstance(count, Value) else constant(count, ti.i32)
    first = Value(_core.make_const_expr_int(ti.i32, 0), ti.i32)
    trace.builder.begin_frontend_range_for(index, first.expression, end.expression, _NOWHERE)
    with _block():
        yield variable(Value(index, ti.i32))
    trace.builder.end_frontend_range_for()


def plain_loop(count: Value) -> Iterator[Value]:
    """One that LLVM leaves as it is, since it may end early. Unrolling a short body gains nothing
    where memory is the limit, and takes a fifth of a second at each start."""
    index = variable(constant(0, ti.i32))
    for _ in loop(count):
        yield index
        index.set((index + 1) & INDEX_MASK)
        with when(index < 1):
            leave_loop()


@contextlib.contextmanager
def when(condition: Value) -> Iterator[None]:
    trace.builder.begin_frontend_if(condition.expression, _NOWHERE)
    trace.builder.begin_frontend_if_true()
    with _block():
        yield
    trace.builder.pop_scope()
    trace.builder.begin_frontend_if_false()  # Taichi needs both branches
    trace.builder.pop_scope()


def leave_loop() -> None:
    trace.builder.insert_break_stmt(_NOWHERE)


@contextlib.contextmanager
def _block() -> Iterator[None]:
    trace.known = trace.known.new_child()
    try:
        yield
    finally:
        trace.known = trace.known.parents


def _element(container: Any, index: Number, kind: Any) -> Value:
    indices = _core.ExprGroup()
    indices.push_back((index if isinstance(index, Value) else constant(index, ti.i32)).expression)
    return Value(trace.builder.expr_subscript(container, indices, _NOWHERE), kind)
