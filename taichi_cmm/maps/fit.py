"""Turns a table's values into spline coefficients, and fills its periodic halo and its gaps."""

import functools
import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..device.backend import Backend
from ..device.code import Value, loop, maximum, minimum, variable, when, where, zeros
from ..device.launcher import Buffer, Group, Input, Integer, Output, Real, kernel
from ..grid import Array
from .basis import BRIDGED, Basis

BITS = 30  # of an integer that a kernel takes


class Lines(NamedTuple):
    """They come in `sheets` that lie `apart`. The lines of a sheet lie side by side, so `step` of
    them make one, and that is also the distance from one node of a line to the next."""

    sheets: Integer
    start: Integer
    apart: Integer
    length: Integer
    step: Integer


class _Sweeps(NamedTuple):
    """What each task does along its lines."""

    span: int  # nodes that it stores
    run_up: int  # that it reads before those
    passes: range  # 0 runs forwards, and 1 backwards
    halo: int = 0
    entering: Array | None = None  # the filter's state [stage, line] before the first node
    leaving: Array | None = None  # and after the last


def solve(backend: Backend, basis: Basis, data: Any, lines: Lines) -> None:
    """A recursive filter runs along each line, forwards and then backwards, and fills its halo."""
    span, run_up = min(backend.sweep_length, lines.length), _run_up(backend.precision, basis)
    if not basis.poles:
        fill_halo(backend, basis, data, lines)
    elif span == lines.length:
        _launch(backend, basis, data, data, lines, _Sweeps(span, run_up, range(2), basis.halo))
    else:  # tasks that share a line must not overwrite each other's run-up
        halfway = backend.scratch("halfway", data.size)
        _launch(backend, basis, data, halfway, lines, _Sweeps(span, run_up, range(1)))
        _launch(backend, basis, halfway, data, lines, _Sweeps(span, run_up, range(1, 2)))
        fill_halo(backend, basis, data, lines)


def solve_across_ranks(
    backend: Backend, basis: Basis, data: Any, lines: Lines, shares: Array
) -> None:
    """For lines of which the ranks have these `shares`. The filter is linear, so each
    finds the state that its own nodes leave, and from those follows the state that enters each."""
    run_up = _run_up(backend.precision, basis)
    for direction in range(2) if basis.poles else ():
        passes = range(direction, direction + 1)
        entering, left = np.zeros((2, 2, lines.step), backend.dtype)
        ending = _Sweeps(0, min(run_up, lines.length), passes, 0, entering, left)
        _launch(backend, basis, data, data, lines, ending)
        entering[: len(basis.poles)] = _entering(backend, basis, left, shares, 1 - 2 * direction)
        whole = _Sweeps(lines.length, 0, passes, 0, entering, left)
        _launch(backend, basis, data, data, lines, whole)


def fill_halo(backend: Backend, basis: Basis, data: Any, lines: Lines) -> None:
    _launch(backend, basis, data, data, lines, _Sweeps(lines.length, 0, range(0), basis.halo))


def fill_gap(
    backend: Backend, basis: Basis, data: Any, lines: Lines, signs: Sequence[int], is_mirrored: bool
) -> None:
    """Of lines with values from wall to wall: see `Basis.bridge`. Each component has a sign."""
    count, in_sheet = min(lines.length - basis.gap, BRIDGED), lines.step // len(signs)
    for first in range(0, len(signs), BITS):
        own = signs[first : first + BITS]
        odd = sum(2**n for n, sign in enumerate(own) if sign < 0)
        places = in_sheet, len(signs), first, len(own), odd
        bridge(backend, lines.sheets * in_sheet, data, lines, basis, count, is_mirrored, *places)


@kernel
def bridge(
    task: Value,
    data: Buffer,
    lines: Group,
    basis: Basis,
    count: int,
    is_mirrored: bool,
    in_sheet: Integer,
    width: Integer,
    first: Integer,
    components: Integer,
    odd: Integer,
) -> None:
    """The bits of `odd` say which of some components are."""
    entry = lines.start + task // in_sheet * lines.apart + task % in_sheet * width + first
    bits = variable(odd)
    for component in loop(components):
        start = entry + component
        end = start + (lines.length - basis.gap - 1) * lines.step
        near, far = (
            np.array([variable(data.at(wall + way * n * lines.step)) for n in range(count)])
            for wall, way in ((start, 1), (end, -1))
        )
        for sign, is_own in ((1, bits % 2 < 1), (-1, bits % 2 > 0)):
            with when(is_own):
                weights = basis.bridge(count, sign, is_mirrored)
                for n, value in enumerate(weights @ near + weights[::-1] @ far, 1):
                    data.at(end + n * lines.step).set(value)
        bits.set(bits // 2)


@functools.cache
def _run_up(precision: str, basis: Basis) -> int:
    """A periodic line has no start, so a sweep runs up until its first state is forgotten."""
    forgotten = 1e-17 if precision == "f64" else 1e-8
    return math.ceil(math.log(forgotten, max((forgotten, *map(abs, basis.poles)))))


def _entering(backend: Backend, basis: Basis, left: Array, covered: Array, way: int) -> Array:
    """Each round doubles the ranks upstream whose nodes a state has seen, until it has a run-up."""
    ranks, stages = backend.ranks, len(basis.poles)
    decay = np.tril([basis.poles] * stages)  # of the state, from one node to the next

    def from_upstream(state: Array, apart: int) -> Array:
        theirs = np.empty_like(state)
        after, before = ((ranks.rank + side * way * apart) % ranks.size for side in (1, -1))
        ranks.exchange([(after, state)], [(before, theirs)])
        return theirs

    state, apart = left[:stages], 1
    while covered.min() < _run_up(backend.precision, basis):
        fading = np.linalg.matrix_power(decay, covered[ranks.rank]).astype(state.dtype)
        state += np.einsum("ij,jk->ik", fading, from_upstream(state, apart))
        covered, apart = covered + np.roll(covered, way * apart), 2 * apart
    return from_upstream(state, 1)


def _launch(
    backend: Backend, basis: Basis, source: Any, target: Any, lines: Lines, sweeps: _Sweeps
) -> None:
    size, vectors = min(backend.lanes, lines.step), backend.sweep_vectors
    in_sheet = -(-lines.step // size)
    # A sheet's first two vectors overlap, unless they divide it. So one task must have both.
    slots = in_sheet + (in_sheet % 2 if lines.step % size else 0)
    groups = -(-lines.sheets * slots // vectors)
    span, run_up, passes, halo, *states = sweeps
    tasks = groups * -(-lines.length // (span or lines.length or 1))
    shares, poles = (size, vectors, in_sheet, slots, groups), (*basis.poles, 0.0, 0.0)[:2]
    along = span, run_up, poles, passes.start, len(passes), basis.lead, halo
    sweep(backend, tasks, source, target, lines, *shares, *along, *states)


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
    entering: Input,
    leaving: Output,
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
        ends = [[start - lines.start + n * step for n in range(2)] for start in starts]
        states = [[entering.load(at, size) if entering else zeros(size) for at in e] for e in ends]
        for count in loop(run_up + minimum(span, length - first)):
            place = where(is_backwards, length - 1 - k, k) * step
            for start, (inner, outer) in zip(starts, states, strict=True):
                inner.set(gain * source.load(start + place, size) + poles[0] * inner)
                outer.set(inner + poles[1] * outer)
            with when(count >= run_up):
                for start, (_, outer) in zip(starts, states, strict=True):
                    target.store(start + place, outer)
            k.set(where(k + 1 < length, k + 1, 0))
        for at, state in zip(chain(*ends), chain(*states), strict=True) if leaving else ():
            leaving.store(at, state)
    for entry in loop(halo):
        k = entry - lead + where(entry < lead, 0, length)
        for start in starts:
            target.store(start + k * step, target.load(start + k % length * step, size))
