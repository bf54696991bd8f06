"""The one writer of a run folder. Among MPI ranks, the first writes and the others keep count."""

import contextlib
import dataclasses
import errno
import itertools
import json
import os
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..device.parallel import Communicator
from ..errors import InputError, InputWarning, RunError
from ..files import netcdf, tracks
from ..files.safe import HeldOpenError, append, write_hdf5, write_whole
from ..grid import Array, Grid
from ..models import Model
from . import folder as run_folder
from . import lock
from .folder import Checkpoint, RunFolder

PATIENCE = 120.0  # seconds that the last checkpoint waits for a reader to let go of the old one
_FULL = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None))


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
    return Path("runs", f"{name}-{ranks.collect(number)[0]:03d}")


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a folder in which a new run would destroy something."""
    if path.exists() and not path.is_dir():
        raise InputError(f"--out {path} is a file. Name a folder.")
    folder = RunFolder(path)
    clashes = [file.name for file in folder.own_files() if not file.name.startswith(".partial.")]
    if clashes and run_folder.IDENTITY not in clashes:
        raise InputError(
            f"{path} is not a run, yet holds {clashes[0]}, which a run would replace. "
            "Choose another --out."
        )
    if clashes and not overwrite:
        raise InputError(
            f"{path} already holds a run. Continue it with `taichi-cmm resume {path}`, "
            "replace it with --overwrite, or choose another --out."
        )


class RunWriter(RunFolder):
    """Holds the folder's lock until it is closed."""

    checkpoint: Checkpoint

    def __init__(self, path: Path, ranks: Communicator) -> None:
        super().__init__(path)
        self._ranks = ranks
        self._lock, self._columns = None, list[str]()
        self._is_postponed = False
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

    def begin(
        self,
        checkpoint: Checkpoint,
        about: dict[str, str],
        inputs: dict[str, Array],
        overwrite: bool,
    ) -> None:
        self.checkpoint = checkpoint
        with self._writing() as writes:
            if writes:
                check_free(self.path, overwrite)
                for file in list(RunFolder(self.path).own_files()):
                    file.unlink()
                attributes = {"run_id": uuid.uuid4().hex, "settings": checkpoint.settings, **about}
                write_hdf5(self.path / run_folder.IDENTITY, attributes, inputs)
                for kind in (run_folder.SUBMAPS, run_folder.HEADS):
                    (self.path / kind).mkdir(exist_ok=True)
                write_whole(self.path / run_folder.SETTINGS, checkpoint.settings.encode())

    def roll_back(self, checkpoint: Checkpoint) -> None:
        """Drop whatever was written after the checkpoint."""
        self.checkpoint = checkpoint
        lengths = {
            self.path / run_folder.DIAGNOSTICS: checkpoint.diagnostics_bytes,
            self.path / run_folder.SNAPSHOTS: checkpoint.snapshots_bytes,
        }
        if checkpoint.particles_records:
            lengths[self.path / run_folder.PARTICLES] = checkpoint.particles_bytes
        for path, length in lengths.items():
            if not path.is_file() or path.stat().st_size < length:
                raise InputError(f"{path} is missing or truncated. Restore it from a copy.")
        counts = {
            run_folder.SUBMAPS: checkpoint.finished,
            run_folder.HEADS: len(checkpoint.snapshot_times),
        }
        with self._writing() as writes:
            if writes:
                netcdf.set_count(self.path / run_folder.SNAPSHOTS, len(checkpoint.snapshot_times))
                if checkpoint.particles_records:
                    netcdf.set_count(self.path / run_folder.PARTICLES, checkpoint.particles_records)
                for path, length in lengths.items():
                    os.truncate(path, length)
                for file in list(self.own_files()):
                    numbered = file.parent != self.path and file.stem.isdecimal()
                    late = numbered and int(file.stem) >= counts[file.parent.name]
                    if late or file.name.startswith(".partial."):
                        file.unlink()
                write_whole(self.path / run_folder.SETTINGS, checkpoint.settings.encode())
        self._columns = list(self.read_diagnostics())

    def write_submap(self, index: int, arrays: dict[str, Array]) -> None:
        with self._writing() as writes:
            if writes:
                write_hdf5(
                    self.numbered(run_folder.SUBMAPS, index), {"run_id": self.run_id}, arrays
                )

    def write_row(self, row: dict[str, float]) -> None:
        """A resumed run keeps the columns that it began with."""
        self._columns = self._columns or list(row)
        if missing := set(self._columns) - row.keys():
            raise InputError(f"the model's diagnostics no longer have {', '.join(missing)}.")
        path = self.path / run_folder.DIAGNOSTICS
        line = ",".join(str(row[name]) for name in self._columns) + "\n"
        with self._writing() as writes:
            if writes:
                if not self.checkpoint.diagnostics_bytes:
                    write_whole(path, ",".join(row).encode() + b"\n")
                self.checkpoint.diagnostics_bytes = append(path, line.encode())
        self.checkpoint.diagnostics_time = row["time"]

    def write_snapshot(
        self,
        time: float,
        model: Model,
        grid: Grid,
        fields: dict[str, Array],
        finished: int,
        head: dict[str, Array],
    ) -> None:
        path, index = self.path / run_folder.SNAPSHOTS, len(self.checkpoint.snapshot_times)
        with self._writing() as writes:
            if writes:
                attributes = {"run_id": self.run_id, "time": time, "finished": finished}
                write_hdf5(self.numbered(run_folder.HEADS, index), attributes, head)
                if index == 0:
                    write_whole(path, _snapshots_header(model, grid, fields, self.run_id))
                values = [np.asarray(field, float) for field in fields.values()]
                self.checkpoint.snapshots_bytes = append(path, netcdf.record(time, values))
                netcdf.set_count(path, index + 1)
        self.checkpoint.snapshot_times.append(time)

    def write_particles(
        self, times: list[float], records: list[dict[str, Array]], dimension: int
    ) -> None:
        """Those that the file does not have yet."""
        path, listed = self.path / run_folder.PARTICLES, self.checkpoint
        new = [(t, r) for t, r in zip(times, records, strict=True) if t > listed.particles_time]
        with self._writing() as writes:
            if writes and new:
                if not listed.particles_records:
                    write_whole(path, tracks.header(records[0], dimension))
                content = (
                    netcdf.record(t, [np.asarray(v, float) for v in r.values()]) for t, r in new
                )
                listed.particles_bytes = append(path, b"".join(content))
                netcdf.set_count(path, listed.particles_records + len(new))
        listed.particles_records += len(new)
        listed.particles_time = max([listed.particles_time, *times[-1:]])

    def write_checkpoint(
        self, head: dict[str, Array], stepping: dict[str, Array], is_last: bool
    ) -> bool:
        """Whether it was written. While a reader holds the old one, it is put off if it can be."""
        listed = json.dumps(dataclasses.asdict(self.checkpoint))
        arrays = {f"head/{name}": values for name, values in head.items()}
        arrays |= {f"stepping/{name}": values for name, values in stepping.items()}
        path, deadline = self.path / run_folder.CHECKPOINT, time.monotonic() + PATIENCE
        with self._writing() as writes:
            while writes:
                try:
                    write_hdf5(path, {"run_id": self.run_id, "ledger": listed}, arrays)
                    break
                except HeldOpenError as error:
                    if time.monotonic() > deadline:
                        raise
                    if not self._is_postponed:
                        plan = "waits for that" if is_last else "goes on, and saves later"
                        warnings.warn(f"{error} The run {plan}.", InputWarning, stacklevel=2)
                    self._is_postponed = True
                    if not is_last:
                        return False
        self._is_postponed = False
        return True

    @contextlib.contextmanager
    def _writing(self) -> Iterator[bool]:
        try:
            yield self._ranks.is_root
        except HeldOpenError as error:
            raise RunError(str(error)) from error
        except OSError as error:
            remedy = " Make room there." * (error.errno in _FULL)
            cause = error.strerror or error
            raise RunError(f"cannot write to {self.path}: {cause}.{remedy}") from error
        self._ranks.barrier()  # the other ranks may read it next


def _snapshots_header(model: Model, grid: Grid, fields: dict[str, Array], run_id: str) -> bytes:
    axes = map(netcdf.coordinate, model.axes, "XYZ", grid.axes())
    variables = (
        netcdf.Variable(part, ("time", *model.axes), model.attributes(name))
        for name, values in fields.items()
        for part in model.part_names(name, values.ndim > grid.dimension)
    )
    settings = {key: v for style in model.styles.values() for key, v in style.settings.items()}
    about = {"run_id": run_id, "model": model.name, **settings}
    return netcdf.header([netcdf.coordinate("time", "T"), *axes, *variables], about)
