"""Turns a table's values into spline coefficients, and fills its periodic halo."""

import math
from typing import Any, NamedTuple

from ..device.backend import Backend
from ..device.code import Value, loop, minimum, where, zeros
from ..device.launcher import Buffer, Group, Integer, Real, kernel
from ..device.runtime import program
from .basis import Basis


class Lines(NamedTuple):
    """They come in `sheets` that lie `apart`. The lines of a sheet lie side by side, so `step` of
    them make one, and that is also the distance from one node of a line to the next."""

    sheets: Integer
    start: Integer
    apart: Integer
    length: Integer
    step: Integer


def solve(backend: Backend, basis: Basis, data: Any, lines: Lines) -> None:
    """A recursive filter runs along each line, forwards and then backwards, and fills its halo."""
    if not basis.poles:
        return fill_halo(backend, basis, data, lines)
    # A periodic line has no start, so a sweep runs up until its first state is forgotten.
    forgotten = 1e-17 if backend.precision == "f64" else 1e-8
    run_up = math.ceil(math.log(forgotten) / math.log(max(map(abs, basis.poles))))
    size, span = min(backend.lanes, lines.step), min(backend.sweep_length, lines.length)
    vectors = lines.sheets * -(-lines.step // size)
    tasks = -(-vectors // backend.sweep_vectors) * -(-lines.length // span)
    shape = lines, size, backend.sweep_vectors, span, run_up, (*basis.poles, 0.0)[:2], basis.lead
    if span == lines.length:
        sweep(backend, tasks, data, data, *shape, 0, 2)
    else:  # tasks that share a line must not overwrite each other's run-up
        halfway = _scratch(backend, data.shape[0])
        sweep(backend, tasks, data, halfway, *shape, 0, 1)
        sweep(backend, tasks, halfway, data, *shape, 1, 1)


def fill_halo(backend: Backend, basis: Basis, data: Any, lines: Lines) -> None:
    wrap(backend, lines.sheets * lines.step, data, lines, basis.lead, basis.halo)


_scratches: dict[Any, Any] = {}


def _scratch(backend: Backend, count: int) -> Any:
    key = backend.real, program()
    if key not in _scratches or _scratches[key].shape[0] < count:
        _scratches[key] = backend.numbers(count)
    return _scratches[key]


@kernel
def sweep(
    task: Value,
    source: Buffer,
    target: Buffer,
    lines: Group,
    size: int,
    vectors: int,
    span: Integer,
    run_up: Integer,
    poles: Real,
    lead: Integer,
    first_pass: Integer,
    passes: Integer,
) -> None:
    """Each line waits for its last result, so a task takes several vectors of `size` lines."""
    length, in_sheet = lines.length, (lines.step + (size - 1)) // size
    groups = (lines.sheets * in_sheet + (vectors - 1)) // vectors
    first, starts, counts = task // groups * span, [], []
    for n in range(vectors):
        number = minimum(task % groups * vectors + n, lines.sheets * in_sheet - 1)
        starts.append(lines.start + number // in_sheet * lines.apart + number % in_sheet * size)
        counts.append(lines.step - number % in_sheet * size)
    gain = (1 - poles[0]) * (1 - poles[1])
    for done in loop(passes):
        is_backwards, k = first_pass + done > 0, (first - run_up) % length
        states = [(zeros(size), zeros(size)) for _ in starts]
        for count in loop(run_up + minimum(span, length - first)):
            node = where(is_backwards, length - 1 - k, k)
            for start, (inner, outer) in zip(starts, states, strict=True):
                inner.set(gain * source.load(start + node * lines.step, size) + poles[0] * inner)
                outer.set(inner + poles[1] * outer)
            # A spline's halo is 2 lead + 1 wide, so a node near an end has an image beyond the other.
            below, above = where(node >= length - lead, 1, 0), where(node > lead, 0, 1)
            for image in loop(where(count < run_up, 0, 1 + below + above)):
                place = (node + (image - below) * length) * lines.step
                for start, used, (_, outer) in zip(starts, counts, states, strict=True):
                    target.store(start + place, outer, used)
            k.set(where(k + 1 < length, k + 1, 0))


@kernel
def wrap(line: Value, data: Buffer, lines: Group, lead: Integer, halo: Integer) -> None:
    first = lines.start + line // lines.step * lines.apart + line % lines.step
    for n in loop(halo):
        k = n - lead + where(n < lead, 0, lines.length)
        data.at(first + k * lines.step).set(data.at(first + k % lines.length * lines.step))
