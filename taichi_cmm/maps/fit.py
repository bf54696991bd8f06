"""Turns a table's values into spline coefficients, and fills its periodic halo.

One compiled kernel serves every basis, axis and number of components.
"""

import functools
import math
from typing import Any, NamedTuple

from ..device.backend import Backend
from ..device.launcher import quick_launch
from ..device.runtime import Buffer, program, ti
from .basis import Basis


class Lines(NamedTuple):
    """Line n starts at `start + n // together * apart + n % together`."""

    number: int
    start: int
    together: int
    apart: int
    length: int
    step: int


def solve(backend: Backend, basis: Basis, data: Any, lines: Lines) -> None:
    """A recursive filter runs along each line, forwards and then backwards, and fills its halo."""
    if not lines.number:
        return
    if not basis.poles:
        fill_halo(data, *lines, basis.lead, basis.halo)
        return
    # A periodic line has no start, so a sweep runs up until its first state is forgotten.
    forgotten = 1e-17 if backend.precision == "f64" else 1e-8
    run_up = math.ceil(math.log(forgotten) / math.log(max(map(abs, basis.poles))))
    sweep = _sweep(backend.real, backend.sweep_lanes)
    span = min(backend.sweep_length, lines.length)
    poles = (*basis.poles, 0.0)[:2]
    if span == lines.length:
        sweep(data, data, *lines, span, run_up, poles, basis.lead, 0, 2)
    else:  # threads that share a line must not overwrite each other's run-up
        halfway = _scratch(backend, data.shape[0])
        sweep(data, halfway, *lines, span, run_up, poles, basis.lead, 0, 1)
        sweep(halfway, data, *lines, span, run_up, poles, basis.lead, 1, 2)


_scratches: dict[Any, Any] = {}


def _scratch(backend: Backend, count: int) -> Any:
    key = backend.real, program()
    if key not in _scratches or _scratches[key].shape[0] < count:
        _scratches[key] = backend.numbers(count)
    return _scratches[key]


@functools.cache
def _sweep(real: Any, lanes: int) -> Any:
    """Each line waits for its last result, so a thread takes `lanes` of them."""
    pair: Any = ti.types.vector(2, real)

    @quick_launch
    @ti.kernel
    def sweep(
        source: Buffer,
        target: Buffer,
        lines: int,
        start: int,
        together: int,
        apart: int,
        length: int,
        step: int,
        span: int,
        run_up: int,
        poles: pair,
        lead: int,
        first_pass: int,
        passes: int,
    ):
        ti.loop_config(block_dim=16 if lanes > 1 else 128)
        for segment, group in ti.ndrange((length + span - 1) // span, (lines + lanes - 1) // lanes):
            starts, gain = ti.Vector.zero(ti.i32, lanes), (1 - poles[0]) * (1 - poles[1])
            for p in range(lanes):
                line = ti.min(group * lanes + p, lines - 1)
                starts[p] = start + line // together * apart + line % together
            first, second = poles
            for backwards in range(first_pass, passes):
                inner, outer = ti.Vector.zero(real, lanes), ti.Vector.zero(real, lanes)
                k = (segment * span - run_up) % length
                for count in range(run_up + ti.min(span, length - segment * span)):
                    node = ti.select(backwards, length - 1 - k, k)
                    places = starts + node * step
                    values = ti.Vector([source[places[p]] for p in ti.static(range(lanes))])
                    inner = gain * values + first * inner
                    outer = inner + second * outer
                    if count >= run_up:
                        for p in ti.static(range(lanes)):
                            target[places[p]] = outer[p]
                        if node <= lead or node >= length - lead:  # a spline's halo is 2 lead + 1
                            for p in ti.static(range(lanes)):
                                if node <= lead:
                                    target[places[p] + length * step] = outer[p]
                                if node >= length - lead:
                                    target[places[p] - length * step] = outer[p]
                    k = ti.select(k + 1 == length, 0, k + 1)

    return sweep


@quick_launch
@ti.kernel
def fill_halo(
    data: Buffer,
    lines: int,
    start: int,
    together: int,
    apart: int,
    length: int,
    step: int,
    lead: int,
    halo: int,
):
    ti.loop_config(block_dim=512)
    for line in range(lines):
        first = start + line // together * apart + line % together
        for n in range(halo):
            k = n - lead + ti.select(n < lead, 0, length)
            data[first + k * step] = data[first + k % length * step]
