"""Trajectories, with fields along them, and the particles that a simulation records as it goes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..grid import Array
from .evaluation import Evaluator
from .forward import Parcels


def record_at(evaluator: Evaluator, positions: Array, names: Sequence[str]) -> dict[str, Array]:
    """The particles' coordinates and fields, a vector's by component."""
    axes = evaluator.state.model.axes
    record = dict(zip(axes, positions, strict=True))
    for name in names:
        values = evaluator.at_points(name, positions)
        parts = {f"{name}_{axis}": part for axis, part in zip(axes, values, strict=False)}
        record |= parts if values.ndim > 1 else {name: values}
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

    def stored(self) -> dict[str, Array]:
        return {
            "particle_labels": self.parcels.labels,
            "particle_submap": np.array(self.parcels.submap),
            "particle_fields": np.frombuffer(" ".join(self.names).encode(), np.uint8),
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Array]) -> "Particles | None":
        if "particle_labels" not in stored:
            return None
        parcels = Parcels(stored["particle_labels"], int(stored["particle_submap"]))
        return cls(parcels, stored["particle_fields"].tobytes().decode().split())
