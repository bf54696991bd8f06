"""The velocity and sources of the last steps, and their extrapolation in time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..grid import Array
from ..runtime import Buffer, ti
from .launcher import quick_launch
from .table import Table

ORDER = 3


def lagrange_weights(nodes: Sequence[float], time: float) -> list[float]:
    return [
        math.prod((time - other) / (node - other) for other in nodes if other != node)
        for node in nodes
    ]


class FlowHistory:
    """Tables of (u, v, sources...) at up to three times, the last recorded first."""

    def __init__(self, new_table: Callable[[], Table]) -> None:
        self.times: list[float] = []
        self.tables = [new_table() for _ in range(ORDER)]
        self._middle, self._end = new_table(), new_table()

    def record(self, time: float, values: Array) -> None:
        """Replace what is held for this time or, failing that, the earliest entry."""
        if time in self.times:
            slot = self.times.index(time)
        elif len(self.times) == ORDER:
            slot = self.times.index(min(self.times))
        else:
            slot = len(self.times)
        del self.times[slot : slot + 1]
        self.times.insert(0, time)
        self.tables.insert(0, self.tables.pop(slot))
        self.tables[0].set_values(values)

    def state(self) -> dict[str, Array]:
        flows = [table.coefficients() for table in self.tables[: len(self.times)]]
        return {"flow_times": np.array(self.times), "flows": np.array(flows)}

    def restore(self, state: dict[str, Array]) -> None:
        self.times = state["flow_times"].tolist()
        for table, coefficients in zip(self.tables, state["flows"], strict=False):
            table.set_coefficients(coefficients)

    def stages(self, start: float, end: float) -> tuple[Table, Table, Table]:
        """The flow at the start, middle and end of a step that starts at a recorded time."""
        middle, last = (
            [*lagrange_weights(self.times, time), 0.0, 0.0][:ORDER]
            for time in ((start + end) / 2, end)
        )
        blend = _blend(self._end.backend.real)
        blend(*(t.data for t in self.tables), middle, last, self._middle.data, self._end.data)
        return self.tables[self.times.index(start)], self._middle, self._end


@functools.cache
def _blend(real: Any) -> Any:
    weights: Any = ti.types.vector(ORDER, real)

    @quick_launch
    @ti.kernel
    def blend(
        a: Buffer, b: Buffer, c: Buffer, p: weights, q: weights, with_p: Buffer, with_q: Buffer
    ):
        for n in range(a.shape[0]):
            first, second, third = a[n], b[n], c[n]
            with_p[n] = p[0] * first + p[1] * second + p[2] * third
            with_q[n] = q[0] * first + q[1] * second + q[2] * third

    return blend
