"""The one writer of a run folder. Each rank writes its rows of the large arrays, and the first
all else."""

import contextlib
import dataclasses
import errno
import functools
import itertools
import json
import math
import shutil
import time
import uuid
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ..device.ranks import Communicator
from ..device.split import Arrays, Split
from ..errors import InputError, RunError, quoted, warn
from ..export import units
from ..files import belonging, netcdf, tracks
from ..files.parts import append_record, write_hdf5
from ..files.safe import HeldOpenError, append, write_whole
from ..grid import Array, Grid
from ..models import Model
from ..models.mean_flow import FREE
from . import lock, rollback, table
from .folder import Ledger, RunFolder

TIMEOUT = 120.0  # seconds that the last checkpoint waits for a reader to let go of the old one
HELD_BYTES = 2**23  # of particles' records: no more wait in memory for a checkpoint
_FULL = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None))
Method = TypeVar("Method", bound=Callable[..., None])


def fresh_folder(name: str, ranks: Communicator) -> Path:
    """The first of runs/NAME-001, runs/NAME-002, ... that did not exist."""
    number = 0
    for number in itertools.count(1) if ranks.is_root else ():
        with contextlib.suppress(FileExistsError):
            Path("runs").mkdir(exist_ok=True)
            Path("runs", f"{name}-{number:03d}").mkdir()
            break
        if not Path("runs").is_dir():
            raise InputError("'runs' is a file here, so the run needs a folder: give --out.")
    return Path("runs", f"{name}-{ranks.of_root(number):03d}")


def check_free(path: Path, overwrite: bool, has_particles: bool) -> None:
    """Refuse a folder in which a new run would destroy something."""
    if path.exists() and not path.is_dir():
        raise InputError(f"--out {path} is a file. Name a folder.")
    is_run = belonging.holds_run(path)
    if is_run and not overwrite:
        raise InputError(
            f"{path} already holds a run. Continue it with `taichi-cmm resume {quoted(path)}`, "
            "replace it with --overwrite, or choose another --out."
        )
    if other := next(iter(belonging.in_the_way(path, has_particles)), None):
        whose = "holds a file that its run did not write" if is_run else "is not a run, yet holds"
        raise InputError(
            f"{path} {whose}: {other.relative_to(path)}. A run would replace that, so move it "
            "away, or choose another --out."
        )


def _on_all_ranks(write: Method) -> Method:
    @functools.wraps(write)
    def guarded(writer: "RunWriter", *arguments: Any) -> None:
        try:
            write(writer, *arguments)
        except HeldOpenError as error:
            raise RunError(str(error)) from error
        except OSError as error:
            remedy = " Make room there." * (error.errno in _FULL)
            cause = error.strerror or error
            raise RunError(f"cannot write to {writer.home}: {cause}.{remedy}") from error
        writer.ranks.barrier()  # any rank may read it next

    return cast(Method, guarded)


def _on_first_rank(write: Method) -> Method:
    @functools.wraps(write)
    def alone(writer: "RunWriter", *arguments: Any) -> None:
        if writer.ranks.is_root:
            write(writer, *arguments)

    return _on_all_ranks(cast(Method, alone))


class RunWriter(RunFolder):
    """Holds the folder's lock until it is closed."""

    ledger: Ledger  # of the next checkpoint; it notes there how long each growing file is

    def __init__(self, path: Path, ranks: Communicator) -> None:
        super().__init__(path)
        self.home = path  # a run that replaces another starts in a folder within that
        self.ranks, self._lock = ranks, None
        self.is_postponed = False  # whether the last checkpoint was put off
        try:
            if ranks.is_root:
                path.mkdir(parents=True, exist_ok=True)
                self._lock = lock.acquire(path)
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror}.") from None
        ranks.barrier()

    @property
    def is_staged(self) -> bool:
        return self.path != self.home

    def close(self) -> None:
        if self.is_staged and self.ranks.is_root:
            shutil.rmtree(self.path, ignore_errors=True)
        if self._lock is not None:
            self._lock.release()

    def begin(
        self, about: dict[str, str], inputs: dict[str, Array], overwrite: bool, has_particles: bool
    ) -> None:
        """A run that is there stays whole until `take_over`."""
        check_free(self.home, overwrite, has_particles)
        if self.ranks.max((self.home / belonging.IDENTITY).exists()):
            self.path = self.home / belonging.STAGING
        self._begin(about, inputs)

    @_on_first_rank
    def _begin(self, about: dict[str, str], inputs: dict[str, Array]) -> None:
        shutil.rmtree(self.home / belonging.STAGING, ignore_errors=True)
        for kind in (belonging.SUBMAPS, belonging.HEADS):
            (self.path / kind).mkdir(parents=True, exist_ok=True)
        attributes = {"run_id": uuid.uuid4().hex, "settings": self.ledger.settings, **about}
        write_hdf5(self.path / belonging.IDENTITY, attributes, inputs)
        write_whole(self.path / belonging.SETTINGS, self.ledger.settings.encode())

    def take_over(self) -> None:
        """Once the new run has taken a step."""
        if self.is_staged:
            staging, self.path = self.path, self.home
            self.ranks.barrier()
            self._move_in(staging)

    @_on_first_rank
    def _move_in(self, staging: Path) -> None:
        for file in belonging.own_files(self.home):
            file.unlink()
        new = belonging.own_files(staging)[::-1]
        for file in sorted(new, key=lambda file: file.name == belonging.CHECKPOINT):
            (target := self.home / file.relative_to(staging)).parent.mkdir(exist_ok=True)
            shutil.move(file, target)
        for kind in (belonging.SUBMAPS, belonging.HEADS):
            (self.home / kind).mkdir(exist_ok=True)
        shutil.rmtree(staging)

    def roll_back(self, settings: str, column_names: Callable[[], list[str]]) -> None:
        """To the checkpoint, from which the run goes on with these settings."""
        rows = rollback.checked(self, self.ledger, column_names)
        self.ranks.barrier()
        self._cut(settings, rows)
        self.ledger.settings = settings

    @_on_first_rank
    def _cut(self, settings: str, rows: bytes | None) -> None:
        rollback.cut(self.path, self.ledger, settings, rows)

    @_on_all_ranks
    def write_submap(self, index: int, arrays: Arrays) -> None:
        path = self.numbered(belonging.SUBMAPS, index)
        write_hdf5(path, {"run_id": self.run_id}, arrays, self.ranks)

    @_on_first_rank
    def write_row(self, row: dict[str, float], columns: list[str]) -> None:
        """A resumed run keeps the `columns` that it began with."""
        if missing := set(columns) - row.keys():
            raise InputError(f"the model's diagnostics no longer have {', '.join(missing)}.")
        path = self.path / belonging.DIAGNOSTICS
        if not self.ledger.diagnostics_bytes:
            write_whole(path, table.line(columns))
        self.ledger.diagnostics_bytes = append(path, table.line(row[name] for name in columns))

    @_on_all_ranks
    def write_snapshot(
        self,
        model: Model,
        grids: dict[str, Grid],
        fields: dict[str, Split],
        numbers: dict[str, float],
        head: Arrays,
    ) -> None:
        """At the checkpoint's time. The `numbers` are what the fields alone do not tell."""
        path, ledger = self.path / belonging.SNAPSHOTS, self.ledger
        attributes = {"run_id": self.run_id, "time": ledger.time, "finished": ledger.finished}
        index = len(ledger.snapshot_times)
        write_hdf5(self.numbered(belonging.HEADS, index), attributes, head, self.ranks)
        if index == 0:
            ledger.snapshot_numbers = list(numbers)
            if self.ranks.is_root:
                write_whole(path, _snapshots_header(model, grids, fields, numbers, self.run_id))
        leading = [ledger.time, *(numbers[name] for name in ledger.snapshot_numbers)]
        ledger.snapshots_bytes = append_record(path, leading, fields.values(), self.ranks)
        if self.ranks.is_root:
            netcdf.set_count(path, index + 1)

    @_on_first_rank
    def mark_resolution(self, resolved_until: float | None) -> None:
        """In the NetCDF files, which have had room for it from the start."""
        sizes = self.ledger.snapshots_bytes, self.ledger.particles_bytes
        for name, size in zip((belonging.SNAPSHOTS, belonging.PARTICLES), sizes, strict=True):
            if size:
                netcdf.set_number(self.path / name, *netcdf.resolution(resolved_until).popitem())

    @_on_all_ranks
    def write_frame(self, time: float, finished: int, head: Arrays) -> None:
        path = self.numbered(belonging.FRAMES, len(self.ledger.frame_times))
        path.parent.mkdir(exist_ok=True)
        attributes = {"run_id": self.run_id, "time": time, "finished": finished}
        write_hdf5(path, attributes, head, self.ranks)

    @_on_all_ranks
    def write_particles(
        self, records: Iterable[tuple[float, dict[str, Array]]], model: Model
    ) -> None:
        path, ledger, pending = self.path / belonging.PARTICLES, self.ledger, bytearray()

        def flush() -> None:
            if self.ranks.is_root:
                append(path, pending)
                netcdf.set_count(path, ledger.particles_records)
            pending.clear()

        for moment, record in records:
            if not ledger.particles_records:
                about = {"run_id": self.run_id, **netcdf.resolution(None)}
                header = tracks.header(record, model.dimension, about, units(model))
                ledger.particles_bytes = len(header)
                self._begin_particles(header)
            content = netcdf.record(moment, [np.asarray(v, float) for v in record.values()])
            pending += content
            ledger.particles_bytes += len(content)
            ledger.particles_records, ledger.particles_time = ledger.particles_records + 1, moment
            if len(pending) > HELD_BYTES:
                flush()
        if pending:
            flush()

    @_on_first_rank
    def _begin_particles(self, header: bytes) -> None:
        if other := next(iter(belonging.in_the_way(self.path, has_particles=True)), None):
            raise InputError(f"{other} is not this run's, and would be replaced. Move it away.")
        write_whole(self.path / belonging.PARTICLES, header)

    @_on_all_ranks
    def write_checkpoint(self, head: Arrays, stepping: Arrays, is_last: bool) -> None:
        """While a reader holds the old one, it is put off if it can be."""
        ledger = json.dumps(dataclasses.asdict(self.ledger))
        arrays = {f"head/{name}": values for name, values in head.items()}
        arrays |= {f"stepping/{name}": values for name, values in stepping.items()}
        path, deadline = self.path / belonging.CHECKPOINT, time.monotonic() + TIMEOUT
        while True:
            was_postponed, self.is_postponed = self.is_postponed, False
            try:
                write_hdf5(path, {"run_id": self.run_id, "ledger": ledger}, arrays, self.ranks)
            except HeldOpenError as error:
                if time.monotonic() > deadline:
                    raise
                if not was_postponed:
                    plan = "waits for that" if is_last else "goes on, and saves later"
                    warn(f"{error} The run {plan}.")
                self.is_postponed = True
            if not self.ranks.max(self.is_postponed and is_last):
                return


def _snapshots_header(
    model: Model,
    grids: dict[str, Grid],
    fields: dict[str, Split],
    numbers: Collection[str],
    run_id: str,
) -> bytes:
    """An axis on which a flow has nodes of its own is named after that flow."""
    catalogue = model.catalogue
    lines: dict[str, tuple[str, Array]] = {}
    dimensions: dict[str, list[str]] = {}
    for name, grid in grids.items():
        dimensions[name] = []
        for axis, mark, nodes in zip(model.axes, "XYZ", grid.axes(), strict=False):
            if axis in lines and not np.array_equal(lines[axis][1], nodes):
                axis = f"{axis}_{catalogue.flow_of(name)}"
            lines[axis] = mark, nodes
            dimensions[name].append(axis)
    axes = (netcdf.coordinate(axis, *line, units(model).get(axis)) for axis, line in lines.items())
    named = [netcdf.Variable(name, ("time",), {"long_name": name}) for name in numbers]

    def described(about: dict[str, Any]) -> dict[str, Any]:
        """As coordinates, the numbers stay with a field when one time is picked from it."""
        if FREE in about and f"{FREE}_x" in numbers:
            about[FREE] = math.nan
        return about | ({"coordinates": " ".join(numbers)} if numbers else {})

    variables = (
        netcdf.Variable(
            part,
            ("time", *dimensions[name][: len(values.shape)]),
            described(catalogue.attributes(name)),
        )
        for name, values in fields.items()
        for part in catalogue.part_names(name, len(values.shape) > model.dimension)
    )
    settings = {key: v for style in catalogue.styles.values() for key, v in style.settings.items()}
    if f"{FREE}_x" in numbers:
        settings.pop(FREE, None)
    about = {
        "run_id": run_id,
        "model": model.name,
        **netcdf.resolution(None),
        **settings,
    }
    return netcdf.header([netcdf.time(model.clock.attributes), *named, *axes, *variables], about)
