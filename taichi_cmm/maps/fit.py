"""Turns a table's values into spline coefficients, and fills its periodic halo."""

import math
from typing import Any, NamedTuple

from ..device.backend import Backend
from ..device.code import Value, loop, maximum, minimum, when, where, zeros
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
    span = min(backend.sweep_length, lines.length)
    if not basis.poles:
        fill_halo(backend, basis, data, lines)
    elif span == lines.length:
        _launch(backend, basis, data, data, lines, span, range(2), basis.halo)
    else:  # tasks that share a line must not overwrite each other's run-up
        halfway = _scratch(backend, data.shape[0])
        _launch(backend, basis, data, halfway, lines, span, range(1), 0)
        _launch(backend, basis, halfway, data, lines, span, range(1, 2), 0)
        fill_halo(backend, basis, data, lines)


def fill_halo(backend: Backend, basis: Basis, data: Any, lines: Lines) -> None:
    _launch(backend, basis, data, data, lines, lines.length, range(0), basis.halo)


def _launch(
    backend: Backend,
    basis: Basis,
    source: Any,
    target: Any,
    lines: Lines,
    span: int,
    passes: range,
    halo: int,
) -> None:
    # A periodic line has no start, so a sweep runs up until its first state is forgotten.
    forgotten = 1e-17 if backend.precision == "f64" else 1e-8
    poles = (*basis.poles, 0.0, 0.0)[:2]
    run_up = math.ceil(math.log(forgotten, max(forgotten, *map(abs, poles))))
    size, vectors = min(backend.lanes, lines.step), backend.sweep_vectors
    in_sheet = -(-lines.step // size)
    # A sheet's first two vectors overlap, unless they divide it. So one task must have both.
    slots = in_sheet + (in_sheet % 2 if lines.step % size else 0)
    groups = -(-lines.sheets * slots // vectors)
    shares, tasks = (size, vectors, in_sheet, slots, groups), groups * -(-lines.length // span)
    sweeps = span, run_up, poles, passes.start, len(passes)
    sweep(backend, tasks, source, target, lines, *shares, *sweeps, basis.lead, halo)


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
    in_sheet: Integer,
    slots: Integer,
    groups: Integer,
    span: Integer,
    run_up: Integer,
    poles: Real,
    first_pass: Integer,
    passes: Integer,
    lead: Integer,
    halo: Integer,
) -> None:
    """Each line waits for its last result, so a task takes several vectors of `size` lines."""
    length, step, first, starts = lines.length, lines.step, task // groups * span, []
    for n in range(vectors):
        slot = minimum(task % groups * vectors + n, lines.sheets * slots - 1)
        within = maximum(step - maximum(in_sheet - slot % slots, 1) * size, 0)
        starts.append(lines.start + slot // slots * lines.apart + within)
    gain = (1 - poles[0]) * (1 - poles[1])
    for done in loop(passes):
        is_backwards, k = first_pass + done > 0, (first - run_up) % length
        states = [(zeros(size), zeros(size)) for _ in starts]
        for count in loop(run_up + minimum(span, length - first)):
            place = where(is_backwards, length - 1 - k, k) * step
            for start, (inner, outer) in zip(starts, states, strict=True):
                inner.set(gain * source.load(start + place, size) + poles[0] * inner)
                outer.set(inner + poles[1] * outer)
            with when(count >= run_up):
                for start, (_, outer) in zip(starts, states, strict=True):
                    target.store(start + place, outer)
            k.set(where(k + 1 < length, k + 1, 0))
    for entry in loop(halo):
        k = entry - lead + where(entry < lead, 0, length)
        for start in starts:
            target.store(start + k * step, target.load(start + k % length * step, size))
