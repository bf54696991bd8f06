"""The velocity and sources of the last steps, and their extrapolation in time."""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..device.backend import Backend
from ..device.code import Value, minimum, trace, vector
from ..device.launcher import Buffer, Integer, Real, kernel
from ..device.split import Split, Stored
from ..grid import Array, Grid
from .basis import CUBIC
from .batches import batches
from .layout import groups
from .table import Table, along_x

ORDER = 3  # times that a parabola passes through
DEPTH = ORDER + 1  # one more tells how well the last parabola did


def lagrange_weights(nodes: Sequence[float], time: float) -> list[float]:
    return [
        math.prod([(time - other) / (node - other) for other in nodes if other != node])
        for node in nodes
    ]


def miss_weights(times: Sequence[float]) -> list[float]:
    """For the newest of `DEPTH` values, less its extrapolation from the others."""
    return [1.0, *(-weight for weight in lagrange_weights(times[1:], times[0]))]


class Weights(NamedTuple):
    """Of a step's three stages, and of a fourth that joins the first."""

    of_flows: Array  # [stage, flow]
    of_channels: Array  # [stage, channel]


class RecentFlows:
    """The flow at a few times, the latest first. Each group has a table (velocity, sources)."""

    def __init__(self, backend: Backend, grid: Grid, widths: Sequence[int]) -> None:
        self.times: list[float] = []
        self._backend, self._used = backend, grid.dimension + sum(widths)
        self._channels = [
            [*range(grid.dimension), *(grid.dimension + source for source in group)]
            for group in groups(widths)
        ]
        self.channels = 1 + max(map(max, self._channels))  # with the padding
        self._flows: list[list[Table]] = []
        self._grid = grid

    def record(self, time: float, values: Array, replacing: float | None = None) -> None:
        """Keep `values[channel, ...]` in place of the flow at `replacing`, or else the oldest."""
        if replacing is None and len(self.times) == DEPTH:
            replacing = self.times[-1]
        if replacing is None:
            flow = self._new_flow()
        else:
            flow = self._flows.pop(self.times.index(replacing))
            self.times.remove(replacing)
        place = sum(other > time for other in self.times)
        self.times.insert(place, time)
        self._flows.insert(place, flow)
        for table, channels in zip(flow, self._channels, strict=True):
            table.set_values(values if len(flow) == 1 else values[channels])

    @property
    def latest(self) -> list[Table]:
        return self._flows[0]

    def forget_after(self, time: float) -> None:
        later = sum(other > time for other in self.times)
        del self.times[:later], self._flows[:later]

    def weights(self, start: float, end: float, gains: Array, impulses: Array) -> Weights:
        """For a step. `gains[stage, channel]` scales the flow.

        The last extrapolation's miss, times `impulses[channel]`, is added at the feet of the
        characteristics, which is where RK4 meets the first stage.
        """
        weights = np.zeros((4, DEPTH))
        for row, time in zip(weights, (start, (start + end) / 2, end), strict=False):
            row[: min(ORDER, len(self.times))] = lagrange_weights(self.times[:ORDER], time)
        if impulses.any():
            weights[3] = miss_weights(self.times)
        return Weights(weights, np.array([*gains, gains[0] * impulses * 6 / (end - start)]))

    def stages(
        self, dt: float, weights: Weights, added: Iterable[Array]
    ) -> list[tuple[Table, ...]]:
        """For each group, the flow at the start, middle and end of a step, valid until the next.

        `added` is empty, or has coefficients [channel, x, ...] to add to each of the three.
        """
        flows = [*self._flows, *self._flows[:1] * DEPTH][:DEPTH]
        # As wide as the last flow needs. A stage that needs more gets it from the other ranks.
        margin = self.latest[0].margin_for(self._grid, dt * along_x(self.latest[:1]))
        margin = max(margin, *(flow[0].slab.margin for flow in flows))
        for table in itertools.chain(*flows):  # they are blended number by number, margins and all
            table.set_margin(margin)
        stages = [
            tuple(table.alike(("stage", group, stage)) for stage in range(3))
            for group, table in enumerate(self.latest)
        ]
        adds = False
        for stage, coefficients in enumerate(added):
            for tables, channels in zip(stages, self._channels, strict=True):
                tables[stage].set_coefficients(np.moveaxis(coefficients[channels], 0, -1))
            adds = True
        for group, channels in enumerate(self._channels):
            arrays = [table.data for table in (*(flow[group] for flow in flows), *stages[group])]
            entries, run = flows[0][group].length // len(channels), self._backend.run_length
            factors = weights.of_flows, weights.of_channels[:, channels]
            blend(self._backend, -(-entries // run), *arrays, *factors, entries, run, adds)
        return stages

    def refine(self, grid: Grid) -> None:
        self._grid = grid
        self._flows = [[table.refined(grid) for table in flow] for flow in self._flows]

    def saved(self) -> Split:
        """[time, x, ..., channel]"""

        def joined(flow: list[Table], rows: range) -> Array:
            block = np.empty((len(rows), *self._grid.shape[1:], self.channels), self._backend.dtype)
            for table, channels in zip(flow, self._channels, strict=True):
                block[..., channels] = table.coefficients(rows)
            return block[..., : self._used]

        return Split.stacked([f[0].saved(self._used, partial(joined, f)) for f in self._flows])

    def load(self, stored: Stored) -> None:
        self._flows = [self._new_flow() for _ in range(stored.shape[0])]
        padding = [(0, 0)] * self._grid.dimension + [(0, self.channels - self._used)]
        for time, flow in enumerate(self._flows):
            joined = np.pad(stored[time, flow[0].rows.start : flow[0].rows.stop], padding)
            for table, channels in zip(flow, self._channels, strict=True):
                table.set_coefficients(joined[..., channels])

    def _new_flow(self) -> list[Table]:
        return [Table(self._backend, CUBIC, self._grid, len(c)) for c in self._channels]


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
