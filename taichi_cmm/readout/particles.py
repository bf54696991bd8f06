"""Trajectories, with fields along them, and the particles that a simulation records as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..grid import Array
from .evaluation import Evaluator
from .forward import Parcels


def record_at(evaluator: Evaluator, positions: Array, names: Sequence[str]) -> dict[str, Array]:
    """The particles' coordinates and fields, a vector's by component."""
    model = evaluator.state.model
    record = dict(zip(model.axes, positions, strict=True))
    for name in names:
        values = evaluator.at_points(name, positions)
        record |= zip(model.part_names(name, values.ndim > 1), np.atleast_2d(values), strict=True)
    return record


@dataclass
class Particles:
    parcels: Parcels
    names: list[str]
    times: list[float] = field(default_factory=list)
    records: list[dict[str, Array]] = field(default_factory=list)

    def follow(self, evaluator: Evaluator) -> None:
        if evaluator.state.time not in self.times[-1:]:
            record = record_at(evaluator, self.parcels.positions(evaluator.state), self.names)
            self.times.append(evaluator.state.time)
            self.records.append(record)
