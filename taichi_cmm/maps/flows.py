"""The velocity and sources of the last steps, and their extrapolation in time."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..device.backend import Backend
from ..device.code import Value, minimum, trace, vector
from ..device.launcher import Buffer, Integer, Real, kernel
from ..grid import Array, Grid, Parity
from .basis import Basis
from .batches import batches
from .layout import groups
from .table import Table, along_x

ORDER = 3  # times that a parabola passes through
DEPTH = ORDER + 1  # one more tells how well the last parabola did


def lagrange_weights(nodes: Sequence[float], time: float) -> list[float]:
    weights = [1.0] * len(nodes)
    for (n, node), other in itertools.product(enumerate(nodes), nodes):
        if other != node:
            weights[n] *= (time - other) / (node - other)
    return weights


def residual_weights(times: Sequence[float]) -> list[float]:
    """For the value at the first time, less its extrapolation from the others."""
    return [1.0, *(-weight for weight in lagrange_weights(times[1:], times[0]))]


CORRECTION = 3  # the row of `Weights` that follows the three stages


class Weights(NamedTuple):
    """Of a step's three stages, and of the correction, which joins the first."""

    of_flows: Array  # [stage, flow]
    of_channels: Array  # [stage, channel]

    @classmethod
    def of(
        cls, times: Sequence[float], start: float, end: float, gains: Array, impulses: Array
    ) -> "Weights":
        """For a step, from flows at these times. `gains[stage, channel]` scales the flow.

        The last extrapolation's residual, times `impulses[channel]`, is added at the feet of the
        characteristics, which is where RK4 meets the first stage.
        """
        weights = np.zeros((4, DEPTH))
        for row, time in zip(weights, (start, (start + end) / 2, end), strict=False):
            row[: min(ORDER, len(times))] = lagrange_weights(times[:ORDER], time)
        if impulses.any():
            weights[CORRECTION] = residual_weights(times)
        return cls(weights, np.array([*gains, gains[0] * impulses * 6 / (end - start)]))


def table_channels(dimension: int, widths: Sequence[int]) -> list[list[int]]:
    """A flow has a table for each group of its sources. Each starts with the velocity."""
    return [[*range(dimension), *(dimension + n for n in group)] for group in groups(widths)]


def blank_tables(
    backend: Backend, basis: Basis, grid: Grid, channels: list[list[int]], like: Sequence[Table]
) -> tuple[Table, ...]:
    """A flow's, with the margins of `like`."""
    tables = tuple(table.alike() for table in like if table.grid == grid)
    return tables or tuple(Table(backend, basis, grid, len(c), is_zero=False) for c in channels)


def stages(
    past: Sequence[Sequence[Table]],
    channels: list[list[int]],
    dt: float,
    weights: Weights,
    added: Iterable[Array],
    parities: Sequence[Parity],
) -> list[tuple[Table, ...]]:
    """For each group, the flow at the start, middle and end of a step, from the `past` ones.

    `added` is empty, or has coefficients [channel, x, ...] to add to each of the three.
    """
    flows, latest = [*past, *[past[0]] * DEPTH][:DEPTH], past[0]
    backend = latest[0].backend
    if backend.ranks.size > 1:
        _share_margin(flows, dt)
    result, adds = [tuple(table.alike() for _ in range(3)) for table in latest], False
    for stage, coefficients in enumerate(added):
        for tables, own in zip(result, channels, strict=True):
            tables[stage].set_gained(coefficients[own], [parities[n] for n in own])
        adds = True
    for group, own in enumerate(channels):
        arrays = [table.data for table in (*(flow[group] for flow in flows), *result[group])]
        entries, run = latest[group].length // len(own), backend.run_length
        factors = weights.of_flows, weights.of_channels[:, own]
        blend(backend, -(-entries // run), *arrays, *factors, entries, run, adds)
    return result


def _share_margin(flows: Sequence[Sequence[Table]], dt: float) -> None:
    """They are blended number by number, margins and all. That is as wide as the last flow needs,
    and a stage that needs more gets it from the other ranks."""
    latest = flows[0][0]
    margin = latest.margin_for(latest.grid, dt * along_x([latest]))
    margin = max(margin, *(flow[0].slab.margin for flow in flows))
    for table in itertools.chain(*flows):
        table.set_margin(margin)


@kernel
def blend(
    task: Value,
    a: Buffer,
    b: Buffer,
    c: Buffer,
    d: Buffer,
    start: Buffer,
    middle: Buffer,
    end: Buffer,
    weights: Real,
    factors: Real,
    entries: Integer,
    run: Integer,
    adds: bool,
) -> None:
    """With the two parts of `Weights`. If it `adds`, it keeps what the stages hold already."""
    width = factors.shape[1]
    channels = (np.arange(trace.lanes * width) % width).reshape(width, -1)
    patterns = [np.array([vector(row[own]) for row in factors]) for own in channels]
    for offset, _ in batches(minimum(entries - task * run, run)):
        for n, pattern in enumerate(patterns):
            place = (task * run + offset) * width + n * trace.lanes
            known = np.array([flow.load(place, trace.lanes) for flow in (a, b, c, d)])
            mixed = weights @ known * pattern
            for stage, value in ((start, mixed[0] + mixed[3]), (middle, mixed[1]), (end, mixed[2])):
                stage.store(place, value + stage.load(place, trace.lanes) if adds else value)
