"""Runs a simulation into a run folder: rows, snapshots, checkpoints, and a clean stop."""

import datetime
import functools
import platform
import signal
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any

from ..cases.case import Case
from ..control.time_step import check_length, reached
from ..device.interrupts import catching
from ..device.split import Arrays, Split
from ..errors import InputError, RunError, UnsoundError, quoted
from ..files.belonging import CHECKPOINT
from ..grid import Domain, Grid, Shape
from ..models import mean_flow
from ..models.given import is_built_in
from ..simulation import Simulation
from ..solver import tree
from ..solver.problem import Problem
from ..version import __version__
from .schedule import Schedule
from .stored_model import VELOCITY
from .writer import HELD_BYTES, RunWriter

CHECKPOINT_SECONDS = 180.0
STEP_OPTIONS = ("tolerance", "max_dt", "dt", "cfl", "wave_cfl")  # a resumption may change them
RETRY_SECONDS = 10.0  # until a checkpoint that had to be postponed is tried again
Callback = Callable[[Simulation], object]


class Recorder:
    def __init__(
        self, simulation: Simulation, case: Case, schedule: Schedule, writer: RunWriter
    ) -> None:
        self.case = case
        self.simulation, self.schedule, self.writer = simulation, schedule, writer
        self.interrupted = False
        self._written_records = 0  # of the simulation's particles
        self._due_at = time.monotonic() + CHECKPOINT_SECONDS
        rows = simulation.monitor.rows
        rows[:] = [row for row in rows if row["time"] < simulation.time]  # perhaps of a coarse grid
        if writer.ledger.diagnostics_time >= 0:
            columns = writer.read_diagnostics(writer.ledger)
            rows[:] = [
                dict(zip(columns, r, strict=True)) for r in zip(*columns.values(), strict=True)
            ]

    def run(self, callback: Callback | None = None) -> None:
        """Run to the end, or until `callback` stops it. A signal saves, then interrupts."""
        self.writer.ledger.legs.append(_leg(self.simulation))
        store = self.simulation.evaluator.problem.store
        store.archive = self.writer
        try:
            with catching(self._interrupt, signal.SIGINT, signal.SIGTERM):
                if not self.writer.ledger.snapshot_times:
                    self._write(row=True, snapshot=True)
                self._advance(callback)
                self._take_over()
                self._write(row=True, snapshot=True, is_last=True)
        except UnsoundError as error:
            with catching(self._interrupt, signal.SIGINT, signal.SIGTERM):
                self._take_over()
                self._write(row=True, snapshot=True, is_last=True)
            raise UnsoundError(
                f"{error}\nAll up to then is saved in {self.writer.path}."
            ) from error
        except (RunError, InputError) as error:
            if self.writer.is_staged:
                raise type(error)(
                    f"{error}\nThe run in {self.writer.home} is as it was."
                ) from error
            if not (self.writer.path / CHECKPOINT).exists():
                raise
            last_time = self.writer.read_checkpoint()[0].time
            remedy = f"taichi-cmm resume {quoted(self.writer.path)}"
            if self.simulation.monitor.own_names:
                remedy = f"cmm.resume({str(self.writer.path)!r}, diagnostics=...)"
            raise type(error)(
                f"{error}\nThe last good checkpoint, at t = {last_time:g}, is intact: "
                f"`{remedy}` continues from it."
            ) from error
        finally:
            store.archive = None

    def _advance(self, callback: Callback | None) -> None:
        simulation, stop, is_stopped = self.simulation, self.simulation.time, False
        ranks, t_end, first_step = simulation.backend.ranks, self.schedule.t_end, simulation.steps
        while not reached(simulation.time, t_end) and not ranks.max(is_stopped):
            if reached(simulation.time, stop):
                stop = self.schedule.next_stop(simulation.time)
            simulation.step(stop)
            if simulation.steps == first_step + 1:  # it may have set the fluid in motion
                check_length(simulation.numerics, simulation.state, t_end - simulation.time)
                self._take_over()
            if simulation.particles and simulation.particles.held_bytes > HELD_BYTES:
                self._write_particles()
            if not reached(simulation.time, t_end):
                self._write_what_is_due()
            try:
                if callback is not None:
                    callback(simulation)
            except StopIteration:
                is_stopped = True
            except KeyboardInterrupt:
                self.interrupted = True
            if ranks.max(self.interrupted):
                self._write(checkpoint=True, is_last=True)
                raise KeyboardInterrupt

    def _interrupt(self) -> None:
        self.interrupted = True

    def _write_what_is_due(self) -> None:
        simulation, schedule = self.simulation, self.schedule
        overdue = simulation.backend.ranks.max(time.monotonic() - self._due_at) > 0
        is_snapshot = schedule.is_due(schedule.snapshot_every, simulation.time)
        if not is_snapshot:
            self._write_frame_if_due()
        self._write(
            row=schedule.is_row_due(simulation.time, simulation.monitor.depth)
            or (schedule.thin_diagnostics and simulation.monitor.is_lagging),
            snapshot=is_snapshot,
            checkpoint=overdue or schedule.is_due(schedule.checkpoint_every, simulation.time),
        )

    def _write_frame_if_due(self) -> None:
        """A frame is a head alone, with nothing sampled. It counts from the next checkpoint on."""
        simulation, ledger = self.simulation, self.writer.ledger
        last = max(ledger.snapshot_times[-1:] + ledger.frame_times[-1:])
        schedule = self.schedule
        if simulation.state.refinement:
            schedule = schedule.with_frames_of(simulation.evaluator.problem.head_bytes)
        if schedule.is_frame_due(simulation.time, simulation.dt, last):
            self.writer.write_frame(simulation.time, simulation.state.finished_count, self._head())
            ledger.frame_times.append(simulation.time)
            ledger.frame_steps.append(simulation.steps)

    def _write(
        self,
        row: bool = False,
        snapshot: bool = False,
        checkpoint: bool = False,
        is_last: bool = False,
    ) -> None:
        """A snapshot counts only once a checkpoint lists it, so it brings one along."""
        simulation, writer, ledger = self.simulation, self.writer, self.writer.ledger
        now = simulation.time
        if row and now > ledger.diagnostics_time:
            writer.write_row(simulation.monitor.measure(), list(simulation.monitor.rows[0]))
            ledger.diagnostics_time = now
            ledger.own_columns = simulation.monitor.own_names
        if not snapshot and not checkpoint:
            return
        ledger.time, ledger.steps = now, simulation.steps
        ledger.finished = simulation.state.finished_count
        ledger.warned = simulation.resolved_until is not None
        stepping, head = tree.history(simulation.evaluator.problem, simulation.state), self._head()
        if simulation.particles is not None:
            stepping |= simulation.particles.arrays(simulation.evaluator)
        self._write_particles()
        if snapshot and now not in ledger.snapshot_times:
            model = simulation.model
            numbers = mean_flow.components(model.axes, simulation.state.variables)
            if simulation.numerics.refine_to:
                numbers["grid_refinements"] = simulation.state.refinement
            first = simulation.evaluator.first_problem  # all records of the file have its grid
            sampled = self._sampled(first, model.catalogue.snapshot_fields)
            writer.write_snapshot(model, *sampled, numbers, head)
            ledger.snapshot_times.append(now)
            ledger.snapshot_steps.append(simulation.steps)
        writer.mark_resolution(simulation.resolved_until)
        writer.write_checkpoint(head, stepping, is_last)
        wait = RETRY_SECONDS if writer.is_postponed else CHECKPOINT_SECONDS
        self._due_at = time.monotonic() + wait

    def _take_over(self) -> None:
        if self.writer.is_staged:
            self.writer.take_over()
            self._write_particles()

    def _write_particles(self) -> None:
        """Those records that the file lacks. The simulation then reads them from there."""
        particles, writer = self.simulation.particles, self.writer
        if particles is None or not particles.times:
            return
        times, held = particles.times[self._written_records :], particles.records
        records = (
            held[len(held) - len(times) :] if self._written_records else particles.all_records()
        )
        writer.write_particles(zip(times, records, strict=True), self.simulation.model)
        self._written_records = len(particles.times)
        if not writer.is_staged:
            where = writer.ledger.particles_bytes, len(particles.times)
            points = particles.parcels.labels.shape[1]
            particles.earlier = functools.partial(
                writer.read_particles, *where, particles.columns, points
            )
            held.clear()

    def _head(self) -> Arrays:
        simulation = self.simulation
        head, catalogue = (
            tree.visible(simulation.evaluator.problem, simulation.state),
            simulation.model.catalogue,
        )
        if is_built_in(type(simulation.model)):
            return head
        names = [catalogue.named_field(VELOCITY, flow) for flow in catalogue.extents]
        return head | self._sampled(simulation.evaluator.problem, names, Domain.nodes)[1]

    def _sampled(
        self,
        problem: Problem,
        names: Sequence[str],
        grid_of: Callable[[Domain, Shape], Grid] = Domain.grid,
    ) -> tuple[dict[str, Grid], dict[str, Split]]:
        """Each field's grid, which is its flow's, and its values."""
        evaluator, catalogue = self.simulation.evaluator, self.simulation.model.catalogue
        grids, fields = {}, {}
        for flow, transport in problem.transports.items():
            grid = grid_of(catalogue.box_of(flow), transport.numerics.sample_grid)
            rows = evaluator.backend.ranks.share(grid.shape[0])
            own = [name for name in names if catalogue.flow_of(name) == flow]
            for name, values in evaluator.on_rows(own, grid, rows).items() if own else ():
                grids[name], fields[name] = grid, Split.of(values, grid.shape, rows)
                if catalogue.is_along_x(name):
                    line = values.reshape(len(rows), -1)[:, 0]
                    fields[name] = Split.of(line, grid.shape[:1], rows)
        return grids, {name: fields[name] for name in names}


def _leg(simulation: Simulation) -> dict[str, Any]:
    """The record of one stretch of a run, from a start or a resumption."""
    versions = {"python": platform.python_version(), "taichi-cmm": __version__}
    versions |= {name: metadata.version(name) for name in ("taichi", "numpy", "scipy", "h5py")}
    return {
        "from_time": simulation.time,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "backend": str(simulation.backend),
        "stepping": {key: getattr(simulation.numerics, key) for key in STEP_OPTIONS},
        "versions": versions,
    }
