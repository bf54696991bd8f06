"""The one writer of a run folder. Among MPI ranks, the first writes and the others keep count."""

import contextlib
import dataclasses
import itertools
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np

from ..errors import InputError, RunError
from ..grid import Array, Grid
from ..parallel import Team
from . import netcdf, run_folder
from .files import append, write_hdf5, write_whole
from .run_folder import Ledger, RunFolder


def fresh_folder(name: str, team: Team) -> Path:
    """The first of runs/NAME-001, runs/NAME-002, ... that did not exist."""
    number = 0
    for number in itertools.count(1) if team.leads else ():
        with contextlib.suppress(FileExistsError):
            Path("runs").mkdir(exist_ok=True)
            Path("runs", f"{name}-{number:03d}").mkdir()
            break
        if not Path("runs").is_dir():
            raise InputError("'runs' is a file here, so the run needs a folder: give --out.")
    return Path("runs", f"{name}-{team.collect(number)[0]:03d}")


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
    """Holds the folder's lock until it is closed. The system frees it if the process dies."""

    ledger: Ledger

    def __init__(self, path: Path, team: Team) -> None:
        super().__init__(path)
        self._team = team
        self._lock = filelock.FileLock(path / ".lock", blocking=False)
        try:
            if team.leads:
                path.mkdir(parents=True, exist_ok=True)
                self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another process is writing to {path}. Wait for it to end, or use another folder."
            ) from None
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror}.") from None
        team.barrier()

    def close(self) -> None:
        self._lock.release()

    def begin(self, ledger: Ledger, inputs: dict[str, Array], overwrite: bool) -> None:
        self.ledger = ledger
        with self._writing() as writes:
            if writes:
                check_free(self.path, overwrite)
                for file in list(self.own_files()):
                    file.unlink()
                attributes = {"run_id": uuid.uuid4().hex, "settings": ledger.settings}
                write_hdf5(self.path / run_folder.IDENTITY, attributes, inputs)
                for kind in (run_folder.SUBMAPS, run_folder.HEADS):
                    (self.path / kind).mkdir(exist_ok=True)
                write_whole(self.path / run_folder.SETTINGS, ledger.settings.encode())

    def roll_back(self, ledger: Ledger) -> None:
        """Drop whatever was written after the checkpoint."""
        self.ledger = ledger
        lengths = {
            self.path / run_folder.DIAGNOSTICS: ledger.diagnostics_bytes,
            self.path / run_folder.SNAPSHOTS: ledger.snapshots_bytes,
        }
        for path, length in lengths.items():
            if not path.is_file() or path.stat().st_size < length:
                raise InputError(f"{path} is missing or truncated. Restore it from a copy.")
        counts = {run_folder.SUBMAPS: ledger.finished, run_folder.HEADS: len(ledger.snapshot_times)}
        with self._writing() as writes:
            if writes:
                netcdf.set_count(self.path / run_folder.SNAPSHOTS, len(ledger.snapshot_times))
                for path, length in lengths.items():
                    os.truncate(path, length)
                for file in list(self.own_files()):
                    numbered = file.parent != self.path and file.stem.isdecimal()
                    late = numbered and int(file.stem) >= counts[file.parent.name]
                    if late or file.name.startswith(".partial."):
                        file.unlink()
                write_whole(self.path / run_folder.SETTINGS, ledger.settings.encode())

    def write_submap(self, index: int, arrays: dict[str, Array]) -> None:
        with self._writing() as writes:
            if writes:
                write_hdf5(
                    self.numbered(run_folder.SUBMAPS, index), {"run_id": self.run_id}, arrays
                )

    def write_row(self, row: dict[str, float]) -> None:
        path, line = self.path / run_folder.DIAGNOSTICS, ",".join(map(repr, row.values())) + "\n"
        with self._writing() as writes:
            if writes:
                if not self.ledger.diagnostics_bytes:
                    write_whole(path, ",".join(row).encode() + b"\n")
                self.ledger.diagnostics_bytes = append(path, line.encode())
        self.ledger.diagnostics_time = row["time"]

    def write_snapshot(
        self,
        time: float,
        grid: Grid,
        fields: dict[str, Array],
        finished: int,
        head: dict[str, Array],
    ) -> None:
        path, index = self.path / run_folder.SNAPSHOTS, len(self.ledger.snapshot_times)
        with self._writing() as writes:
            if writes:
                attributes = {"run_id": self.run_id, "time": time, "finished": finished}
                write_hdf5(self.numbered(run_folder.HEADS, index), attributes, head)
                if index == 0:
                    axes = dict(zip("xy", grid.axes(), strict=True))
                    about = {"source": "taichi-cmm", "run_id": self.run_id}
                    write_whole(
                        path, netcdf.header("time", axes, list(fields), np.dtype(float), about)
                    )
                values = [np.asarray(field, float) for field in fields.values()]
                self.ledger.snapshots_bytes = append(path, netcdf.record(time, values))
                netcdf.set_count(path, index + 1)
        self.ledger.snapshot_times.append(time)

    def write_checkpoint(self, head: dict[str, Array], stepping: dict[str, Array]) -> None:
        with self._writing() as writes:
            if writes:
                ledger = json.dumps(dataclasses.asdict(self.ledger))
                arrays = {f"head/{name}": values for name, values in head.items()}
                arrays |= {f"stepping/{name}": values for name, values in stepping.items()}
                attributes = {"run_id": self.run_id, "ledger": ledger}
                write_hdf5(self.path / run_folder.CHECKPOINT, attributes, arrays)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[bool]:
        try:
            yield self._team.leads
        except OSError as error:
            raise RunError(
                f"cannot write to {self.path}: {error.strerror or error}. Make room there."
            ) from error
        self._team.barrier()  # the other ranks may read it next
