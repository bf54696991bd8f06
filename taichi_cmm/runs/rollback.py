"""Drops whatever a run wrote after its checkpoint, and keeps what its user has changed since."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, warn
from ..files import belonging, netcdf
from ..files.belonging import DIAGNOSTICS, PARTICLES, SETTINGS, SNAPSHOTS
from ..files.outputs import unused
from ..files.safe import PARTIAL, write_whole
from . import table
from .folder import Ledger, RunFolder


def checked(run: RunFolder, ledger: Ledger, column_names: Callable[[], list[str]]) -> bytes | None:
    """Finds all that could stop `cut`. Returns the diagnostics, if they must be rewritten."""
    for name, length in ((SNAPSHOTS, ledger.snapshots_bytes), (PARTICLES, ledger.particles_bytes)):
        path = run.path / name
        if length and (not path.is_file() or path.stat().st_size < length):
            raise InputError(f"{path} is missing or truncated. Restore it from a copy.")
    if other := next(iter(belonging.in_the_way(run.path, bool(ledger.particles_records))), None):
        raise InputError(
            f"{other} is not as this run wrote it, and would be cut or replaced. Move it away, "
            "and restore the run's own if it had one."
        )
    path = run.path / DIAGNOSTICS
    if table.is_as_written(path, ledger.diagnostics_bytes, ledger.diagnostics_time):
        return None
    columns = run.read_diagnostics(ledger)
    return table.restored(path, columns, column_names(), ledger.diagnostics_time)


def cut(folder: Path, ledger: Ledger, settings: str, rows: bytes | None) -> None:
    if rows:
        _keep_edited(folder / DIAGNOSTICS, "The run goes on with its own columns.")
        write_whole(folder / DIAGNOSTICS, rows)
        ledger.diagnostics_bytes = len(rows)
    for name, length, records in (
        (DIAGNOSTICS, ledger.diagnostics_bytes, None),
        (SNAPSHOTS, ledger.snapshots_bytes, len(ledger.snapshot_times)),
        (PARTICLES, ledger.particles_bytes, ledger.particles_records),
    ):
        if records:
            netcdf.set_count(folder / name, records)
        if length:
            os.truncate(folder / name, length)
    counts = {
        belonging.SUBMAPS: ledger.finished,
        belonging.HEADS: len(ledger.snapshot_times),
        belonging.FRAMES: len(ledger.frame_times),
    }
    for file in belonging.own_files(folder):
        is_numbered = file.parent != folder and file.stem.isdecimal()
        if PARTIAL.match(file.name) or (is_numbered and int(file.stem) >= counts[file.parent.name]):
            file.unlink()
    shutil.rmtree(folder / belonging.STAGING, ignore_errors=True)
    path = folder / SETTINGS
    if path.exists() and path.read_bytes() not in (ledger.settings.encode(), settings.encode()):
        _keep_edited(path, "A resumption takes its changes from flags alone.")
    write_whole(path, settings.encode())


def _keep_edited(path: Path, consequence: str) -> None:
    write_whole(copy := unused(path), path.read_bytes())
    warn(f"{path} has been changed, and is kept as {copy.name}. {consequence}")
