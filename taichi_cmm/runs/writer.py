"""The one writer of a run folder. Each rank writes its rows of the large arrays, and the first
all else."""

import contextlib
import dataclasses
import errno
import functools
import itertools
import json
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ..device.ranks import Communicator
from ..device.split import Arrays, Split
from ..errors import InputError, RunError, warn
from ..files import netcdf, tracks
from ..files.parts import append_record, write_hdf5
from ..files.safe import PARTIAL, HeldOpenError, append, write_whole
from ..grid import Array, Grid
from ..models import Model
from . import folder, lock
from .folder import Ledger, RunFolder

PATIENCE = 120.0  # seconds that the last checkpoint waits for a reader to let go of the old one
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


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a folder in which a new run would destroy something."""
    if path.exists() and not path.is_dir():
        raise InputError(f"--out {path} is a file. Name a folder.")
    clashes = [f.name for f in RunFolder(path).own_files() if not PARTIAL.match(f.name)]
    if clashes and folder.IDENTITY not in clashes:
        raise InputError(
            f"{path} is not a run, yet holds {clashes[0]}, which a run would replace. "
            "Choose another --out."
        )
    if clashes and not overwrite:
        raise InputError(
            f"{path} already holds a run. Continue it with `taichi-cmm resume {path}`, "
            "replace it with --overwrite, or choose another --out."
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
            raise RunError(f"cannot write to {writer.path}: {cause}.{remedy}") from error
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
        self.ranks, self._lock = ranks, None
        self.is_postponed = False  # whether the last checkpoint was put off
        try:
            if ranks.is_root:
                path.mkdir(parents=True, exist_ok=True)
                self._lock = lock.acquire(path)
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror}.") from None
        ranks.barrier()

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()

    @_on_first_rank
    def begin(self, about: dict[str, str], inputs: dict[str, Array], overwrite: bool) -> None:
        check_free(self.path, overwrite)
        for file in list(RunFolder(self.path).own_files()):
            file.unlink()
        attributes = {"run_id": uuid.uuid4().hex, "settings": self.ledger.settings, **about}
        write_hdf5(self.path / folder.IDENTITY, attributes, inputs)
        for kind in (folder.SUBMAPS, folder.HEADS):
            (self.path / kind).mkdir(exist_ok=True)
        write_whole(self.path / folder.SETTINGS, self.ledger.settings.encode())

    @_on_first_rank
    def roll_back(self) -> None:
        """Drop whatever was written after the checkpoint."""
        ledger, snapshots = self.ledger, len(self.ledger.snapshot_times)
        growing = [
            (self.path / folder.DIAGNOSTICS, ledger.diagnostics_bytes, None),
            (self.path / folder.SNAPSHOTS, ledger.snapshots_bytes, snapshots),
            (self.path / folder.PARTICLES, ledger.particles_bytes, ledger.particles_records),
        ]
        for path, length, _ in growing:
            if length and (not path.is_file() or path.stat().st_size < length):
                raise InputError(f"{path} is missing or truncated. Restore it from a copy.")
        for path, length, records in growing:
            if records:
                netcdf.set_count(path, records)
            if length:
                os.truncate(path, length)
        counts = {folder.SUBMAPS: ledger.finished, folder.HEADS: snapshots}
        counts[folder.FRAMES] = len(ledger.frame_times)
        for file in list(self.own_files()):
            numbered = file.parent != self.path and file.stem.isdecimal()
            late = numbered and int(file.stem) >= counts[file.parent.name]
            if late or PARTIAL.match(file.name):
                file.unlink()
        write_whole(self.path / folder.SETTINGS, ledger.settings.encode())

    @_on_all_ranks
    def write_submap(self, index: int, arrays: Arrays) -> None:
        path = self.numbered(folder.SUBMAPS, index)
        write_hdf5(path, {"run_id": self.run_id}, arrays, self.ranks)

    @_on_first_rank
    def write_row(self, row: dict[str, float], columns: list[str]) -> None:
        """A resumed run keeps the `columns` that it began with."""
        if missing := set(columns) - row.keys():
            raise InputError(f"the model's diagnostics no longer have {', '.join(missing)}.")
        path, line = self.path / folder.DIAGNOSTICS, ",".join(str(row[name]) for name in columns)
        if not self.ledger.diagnostics_bytes:
            write_whole(path, ",".join(columns).encode() + b"\n")
        self.ledger.diagnostics_bytes = append(path, line.encode() + b"\n")

    @_on_all_ranks
    def write_snapshot(
        self, model: Model, grid: Grid, fields: dict[str, Split], head: Arrays
    ) -> None:
        """At the checkpoint's time."""
        path, ledger = self.path / folder.SNAPSHOTS, self.ledger
        attributes = {"run_id": self.run_id, "time": ledger.time, "finished": ledger.finished}
        index = len(ledger.snapshot_times)
        write_hdf5(self.numbered(folder.HEADS, index), attributes, head, self.ranks)
        if index == 0 and self.ranks.is_root:
            write_whole(path, _snapshots_header(model, grid, fields, self.run_id))
        ledger.snapshots_bytes = append_record(path, ledger.time, fields.values(), self.ranks)
        if self.ranks.is_root:
            netcdf.set_count(path, index + 1)

    @_on_all_ranks
    def write_frame(self, time: float, finished: int, head: Arrays) -> None:
        path = self.numbered(folder.FRAMES, len(self.ledger.frame_times))
        path.parent.mkdir(exist_ok=True)
        attributes = {"run_id": self.run_id, "time": time, "finished": finished}
        write_hdf5(path, attributes, head, self.ranks)

    @_on_first_rank
    def write_particles(
        self, times: list[float], records: list[dict[str, Array]], dimension: int
    ) -> None:
        """Those that the file does not have yet."""
        path, ledger = self.path / folder.PARTICLES, self.ledger
        if new := {t: r for t, r in zip(times, records, strict=True) if t > ledger.particles_time}:
            if not ledger.particles_records:
                write_whole(path, tracks.header(records[0], dimension))
            ledger.particles_bytes = _append_records(path, ledger.particles_records, new)
            ledger.particles_records += len(new)
            ledger.particles_time = max(new)

    @_on_all_ranks
    def write_checkpoint(self, head: Arrays, stepping: Arrays, is_last: bool) -> None:
        """While a reader holds the old one, it is put off if it can be."""
        ledger = json.dumps(dataclasses.asdict(self.ledger))
        arrays = {f"head/{name}": values for name, values in head.items()}
        arrays |= {f"stepping/{name}": values for name, values in stepping.items()}
        path, deadline = self.path / folder.CHECKPOINT, time.monotonic() + PATIENCE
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


def _append_records(path: Path, count: int, records: dict[float, dict[str, Array]]) -> int:
    """To a NetCDF file that has `count` of them. Returns its new length."""
    content = (
        netcdf.record(moment, [np.asarray(values, float) for values in record.values()])
        for moment, record in records.items()
    )
    length = append(path, b"".join(content))
    netcdf.set_count(path, count + len(records))
    return length


def _snapshots_header(model: Model, grid: Grid, fields: dict[str, Split], run_id: str) -> bytes:
    axes = map(netcdf.coordinate, model.axes, "XYZ", grid.axes())
    variables = (
        netcdf.Variable(part, ("time", *model.axes[: len(values.shape)]), model.attributes(name))
        for name, values in fields.items()
        for part in model.part_names(name, len(values.shape) > grid.dimension)
    )
    settings = {key: v for style in model.styles.values() for key, v in style.settings.items()}
    about = {"run_id": run_id, "model": model.name, **settings}
    return netcdf.header([netcdf.coordinate("time", "T"), *axes, *variables], about)
