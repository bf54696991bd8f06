"""Reads the files of a run. The checkpoint says how much of each counts."""

import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..device.split import StoredArrays
from ..errors import InputError
from ..files.belonging import CHECKPOINT, DIAGNOSTICS, FRAMES, HEADS, IDENTITY, PARTICLES, SUBMAPS
from ..files.parts import arrays_in
from ..files.safe import look_again, open_hdf5
from ..grid import Array
from . import migrations, table


@dataclass
class Ledger:
    """What a checkpoint counts of a run. Anything beyond that is written again."""

    settings: str  # as a case file
    time: float = 0.0
    steps: int = 0
    finished: int = 0  # submaps
    diagnostics_bytes: int = 0
    diagnostics_time: float = -1.0  # of the last row
    snapshots_bytes: int = 0
    snapshot_times: list[float] = field(default_factory=list)
    snapshot_steps: list[int] = field(default_factory=list)
    snapshot_numbers: list[str] = field(default_factory=list)  # that each has beside its fields
    frame_times: list[float] = field(default_factory=list)
    frame_steps: list[int] = field(default_factory=list)
    own_columns: list[str] = field(default_factory=list)  # of diagnostics, by a user's function
    particles_bytes: int = 0
    particles_records: int = 0
    particles_time: float = -1.0  # of the last
    warned: bool = False  # of too little resolution
    legs: list[dict[str, Any]] = field(default_factory=list)  # the start and each resumption

    def steps_at(self, time: float) -> int:
        """The steps that led to a stored time."""
        times, steps = (
            self.snapshot_times + self.frame_times,
            self.snapshot_steps + self.frame_steps,
        )
        return dict(zip(times, steps, strict=True)).get(time, self.steps)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @functools.cached_property
    def run_id(self) -> str:
        look_again(self.path / IDENTITY)
        if not (self.path / IDENTITY).exists():
            problem = f"it has no {IDENTITY}" if self.path.is_dir() else "there is no such folder"
            raise InputError(f"{self.path} is not a run folder: {problem}.")
        with open_hdf5(self.path / IDENTITY) as file:
            return str(file.attrs["run_id"])

    @property
    def version(self) -> int:
        """Of the format in which the run began."""
        with open_hdf5(self.path / IDENTITY) as file:
            return int(file.attrs["format_version"])

    def check_unchanged(self) -> None:
        if RunFolder(self.path).run_id != self.run_id:
            raise InputError(f"another run has replaced the one in {self.path}. Open it again.")

    def numbered(self, kind: str, index: int) -> Path:
        return self.path / kind / f"{index:06d}.h5"

    def read_checkpoint(self, at_once: bool = False) -> tuple[Ledger, StoredArrays]:
        """With the state at its time, from the same version of the file."""
        run_id = self.run_id
        look_again(self.path / CHECKPOINT)
        if not (self.path / CHECKPOINT).exists():
            raise InputError(
                f"{self.path} has no {CHECKPOINT}: the run is only starting, or was stopped as "
                "it did. In that case, start it again with --overwrite."
            )
        with open_hdf5(self.path / CHECKPOINT, run_id) as file:
            ledger = Ledger(**json.loads(file.attrs["ledger"]))
            head = arrays_in(file, "head", at_once) | migrations.mark(file)
        if "resolved_until" not in head:
            rows = functools.partial(self.read_diagnostics, ledger)
            head |= migrations.first_warning(ledger.warned, ledger.time, rows)
        return ledger, migrations.head(head, ledger.time, ledger.finished)

    def read_history(self) -> StoredArrays:
        """What a checkpoint has beside its head."""
        with open_hdf5(self.path / CHECKPOINT, self.run_id) as file:
            return migrations.history(arrays_in(file, "stepping"))

    def check_submaps(self, count: int) -> None:
        for index in range(count):
            with open_hdf5(self.numbered(SUBMAPS, index), self.run_id):
                pass

    def read_submap(self, index: int) -> StoredArrays:
        self.check_unchanged()
        with open_hdf5(self.numbered(SUBMAPS, index), self.run_id) as file:
            return arrays_in(file) | migrations.mark(file)

    def read_head(self, ledger: Ledger, time: float) -> tuple[int, StoredArrays]:
        """At a snapshot or a frame: the count of finished submaps, and the state without them."""
        if time in ledger.snapshot_times:
            path = self.numbered(HEADS, ledger.snapshot_times.index(time))
        else:
            path = self.numbered(FRAMES, ledger.frame_times.index(time))
        with open_hdf5(path, self.run_id) as file:
            finished, arrays = int(file.attrs["finished"]), arrays_in(file) | migrations.mark(file)
            return finished, migrations.head(arrays, time, finished)

    def read_diagnostics(self, ledger: Ledger) -> dict[str, Array]:
        try:
            return table.read(self.path / DIAGNOSTICS, ledger.diagnostics_time)
        finally:
            self.check_unchanged()

    def read_particles(
        self, end: int, count: int, names: list[str], points: int
    ) -> Iterator[dict[str, Array]]:
        """So many records, of which the last ends at this byte."""
        self.check_unchanged()
        size = 8 * (1 + len(names) * points)
        for start in range(end - count * size, end, size):
            values = np.fromfile(self.path / PARTICLES, ">f8", size // 8, offset=start)[1:]
            yield dict(zip(names, values.astype(float).reshape(len(names), points), strict=True))
