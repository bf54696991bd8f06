"""Runs a simulation into a run folder: rows, snapshots, checkpoints, and a clean stop."""

import contextlib
import datetime
import platform
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

from ..device.interrupts import catching
from ..errors import InputError, RunError
from ..grid import Array
from ..models.given import is_built_in
from ..simulation import Simulation
from ..solver.checkpoint import saved
from ..solver.time_step import reached
from ..version import __version__
from .folder import CHECKPOINT
from .schedule import Schedule
from .stored_model import VELOCITY
from .writer import RunWriter

CHECKPOINT_SECONDS = 180.0
STEP_OPTIONS = ("tolerance", "max_dt", "dt", "cfl", "wave_cfl")  # a resumption may change them
RETRY_SECONDS = 10.0  # until a checkpoint that had to be postponed is tried again


class Recorder:
    def __init__(self, simulation: Simulation, schedule: Schedule, writer: RunWriter) -> None:
        self.simulation, self.schedule, self.writer = simulation, schedule, writer
        self.interrupted = False
        self._due_at = time.monotonic() + CHECKPOINT_SECONDS
        self._stopped = False
        rows = simulation.monitor.rows
        rows[:] = [row for row in rows if row["time"] < simulation.time]  # perhaps of a coarse grid
        if writer.checkpoint.diagnostics_time >= 0:
            columns = writer.read_diagnostics()
            rows[:] = [
                dict(zip(columns, r, strict=True)) for r in zip(*columns.values(), strict=True)
            ]

    def run(self, callback: Callable[[Simulation], object] | None = None) -> None:
        """Run to the end, or until `callback` stops it. A signal saves, then interrupts."""
        simulation, checkpoint = self.simulation, self.writer.checkpoint

        def after_step(_: Simulation) -> None:
            if not reached(simulation.time, self.schedule.t_end):
                self._write_what_is_due()
            try:
                if callback is not None:
                    callback(simulation)
            except StopIteration:
                self._stopped = True
            except KeyboardInterrupt:
                self.interrupted = True
            if simulation.backend.ranks.max(self.interrupted):
                self._write(checkpoint=True, is_last=True)
                raise KeyboardInterrupt
            self._stopped = bool(simulation.backend.ranks.max(self._stopped))
            if self._stopped:
                raise StopIteration

        checkpoint.legs.append(_leg(simulation))
        simulation.state.stack.archive, simulation.monitor.is_scheduled = self.writer, True
        try:
            with catching(self._interrupt, signal.SIGINT, signal.SIGTERM):
                if not checkpoint.snapshot_times:
                    self._write(row=True, snapshot=True)
                while not self._stopped and not reached(simulation.time, self.schedule.t_end):
                    simulation.run(self.schedule.next_stop(simulation.time), after_step)
                self._write(row=True, snapshot=True, is_last=True)
        except (RunError, InputError) as error:
            if not (self.writer.path / CHECKPOINT).exists():
                raise
            last_time = self.writer.read_checkpoint()[0].time
            raise type(error)(
                f"{error}\nThe last good checkpoint, at t = {last_time:g}, is intact: "
                f"`taichi-cmm resume {self.writer.path}` continues from it."
            ) from error
        finally:
            simulation.state.stack.archive, simulation.monitor.is_scheduled = None, False

    def _interrupt(self) -> None:
        self.interrupted = True

    def _write_what_is_due(self) -> None:
        simulation, schedule = self.simulation, self.schedule
        overdue = simulation.backend.ranks.max(time.monotonic() - self._due_at) > 0
        self._write(
            row=schedule.is_row_due(simulation.time, simulation.submaps),
            snapshot=schedule.is_due(schedule.snapshot_every, simulation.time),
            checkpoint=overdue or schedule.is_due(schedule.checkpoint_every, simulation.time),
        )

    def _write(
        self,
        row: bool = False,
        snapshot: bool = False,
        checkpoint: bool = False,
        is_last: bool = False,
    ) -> None:
        """A snapshot counts only once a checkpoint lists it, so it brings one along."""
        simulation, writer, listed = self.simulation, self.writer, self.writer.checkpoint
        now, model, finished = simulation.time, simulation.model, simulation.state.stack.finished
        if row and now > listed.diagnostics_time:
            writer.write_row(simulation.monitor.measure())
        if not snapshot and not checkpoint:
            return
        stepping, head = saved(simulation.stepper, simulation.particles), self._head()
        if (particles := simulation.particles) is not None:
            writer.write_particles(particles.times, particles.records, model.dimension)
        if snapshot and now not in listed.snapshot_times:
            grid = model.domain.grid(simulation.numerics.sample_grid)
            fields = simulation.evaluator.on_grid(model.snapshot_fields, grid)
            writer.write_snapshot(now, model, grid, fields, finished, head)
            listed.snapshot_steps.append(simulation.steps)
        listed.time, listed.steps, listed.finished = now, simulation.steps, finished
        listed.warned = simulation.resolved_until is not None
        is_saved = writer.write_checkpoint(head, stepping, is_last)
        self._due_at = time.monotonic() + (CHECKPOINT_SECONDS if is_saved else RETRY_SECONDS)

    def _head(self) -> dict[str, Array]:
        head = self.simulation.state.arrays()
        if not is_built_in(type(self.simulation.model)):
            head[VELOCITY] = self.simulation.sample(VELOCITY, self.simulation.numerics.sample_grid)
        return head


def _leg(simulation: Simulation) -> dict[str, Any]:
    """The record of one stretch of a run, from a start or a resumption."""
    versions = {"python": platform.python_version(), "taichi-cmm": __version__}
    for package in ("taichi", "numpy", "scipy", "h5py"):
        with contextlib.suppress(KeyError):
            version = sys.modules[package].__version__
            versions[package] = version if isinstance(version, str) else ".".join(map(str, version))
    return {
        "from_time": simulation.time,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "backend": str(simulation.backend),
        "stepping": {key: getattr(simulation.numerics, key) for key in STEP_OPTIONS},
        "versions": versions,
    }
