"""Trajectories, with fields along them, and the particles that a simulation records as it goes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..device.limits import require_memory
from ..device.split import Arrays, StoredArrays
from ..errors import InputError
from ..grid import Array
from .evaluation import Evaluator
from .paths import Parcels

Record = dict[str, Array]


def record_at(evaluator: Evaluator, positions: Array, names: Sequence[str]) -> Record:
    """The particles' coordinates and fields, a vector's by component."""
    model = evaluator.model
    record = dict(zip(model.axes, positions, strict=True))
    for name in names:
        values = evaluator.at_points(name, positions)
        parts = model.catalogue.part_names(name, values.ndim > 1)
        if clashes := {*parts} & {*model.catalogue.tracers} & {*names} - {name}:
            raise InputError(
                f"{name} and a tracer would both be named {min(clashes)}. Leave one out."
            )
        record |= zip(parts, np.atleast_2d(values), strict=True)
    return record


@dataclass
class Particles:
    parcels: Parcels
    names: list[str]
    start: Array | None = None  # where they were placed, if that was at t = 0
    columns: list[str] = field(default_factory=list)  # of each record
    times: list[float] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)  # of the last times
    earlier: Callable[[], Iterable[Record]] = tuple  # reads the others from a run's file

    @classmethod
    def loaded(cls, arrays: StoredArrays, evaluator: Evaluator) -> "Particles | None":
        """From a checkpoint, if it has any."""
        if "particle_labels" not in arrays:
            return None
        flow = list(evaluator.state.flows)[int(arrays.get("particle_flow", 0))]
        passed = evaluator.state.flows[flow].stack.finished[: int(arrays["particle_submap"])]
        parcels = Parcels(np.array(arrays["particle_labels"]), passed, flow)
        return cls(parcels, arrays["particle_fields"].tobytes().decode().split())

    def arrays(self, evaluator: Evaluator) -> Arrays:
        return {
            "particle_labels": self.parcels.labels,
            "particle_submap": np.array(len(self.parcels.passed)),
            "particle_flow": np.array(list(evaluator.state.flows).index(self.parcels.flow)),
            "particle_fields": np.frombuffer(" ".join(self.names).encode(), np.uint8),
        }

    def follow(self, evaluator: Evaluator) -> None:
        if evaluator.time not in self.times[-1:]:
            record = record_at(evaluator, self.parcels.positions(evaluator), self.names)
            self.times.append(evaluator.time)
            self.records.append(record)
            self.columns = list(record)
            remedy = "Use fewer, or `record` the run, which keeps them on the disk."
            require_memory(2 * self.held_bytes, "the particles' records", remedy)

    @property
    def held_bytes(self) -> int:
        return len(self.records) * sum(v.nbytes for r in self.records[-1:] for v in r.values())

    def all_records(self) -> Iterator[Record]:
        yield from self.earlier()
        yield from self.records
