"""Runs a simulation into a run folder: rows, snapshots, checkpoints, and a clean stop."""

import contextlib
import datetime
import enum
import importlib.metadata
import platform
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import InputError, ResolutionWarning, RunError
from ..schedule import Schedule
from ..simulation import Simulation
from ..time_step import reached
from .run_folder import CHECKPOINT
from .run_writer import RunWriter

CHECKPOINT_SECONDS = 180.0
UNRESOLVED_SHARE = 1e-3  # of the energy, beyond the cut-off
RUNAWAY_ENERGY = 10.0  # times the first, where the equations conserve it


class Verdict(enum.Enum):
    """What an observer wants next."""

    STEP = enum.auto()
    WAIT = enum.auto()
    STOP = enum.auto()


class Recorder:
    def __init__(self, simulation: Simulation, schedule: Schedule, writer: RunWriter) -> None:
        self.simulation, self.schedule, self.writer = simulation, schedule, writer
        self.first_row: dict[str, float] = {}
        self.last_row: dict[str, float] = {}
        self._saved_at = time.monotonic()
        self._interrupted = False
        if writer.ledger.diagnostics_time >= 0:
            columns = writer.read_diagnostics()
            self.first_row, self.last_row = ({k: v[i] for k, v in columns.items()} for i in (0, -1))

    @property
    def energy_drift(self) -> float | None:
        """Relative, at the last row; None where energy is not conserved, or is zero."""
        first = self.first_row.get("total_energy")
        conserved = "total_energy" in self.simulation.model.invariants
        return self.last_row["total_energy"] / first - 1 if conserved and first else None

    def run(self, observe: Callable[[], Verdict] = lambda: Verdict.STEP) -> None:
        """Run to the end, or until `observe` says stop. A signal saves, then interrupts."""
        simulation, ledger = self.simulation, self.writer.ledger
        ledger.legs.append(_leg(simulation))
        simulation._stack.archive = self.writer
        try:
            with self._catching_signals():
                if not ledger.snapshot_times:
                    self._write(row=True, snapshot=True)
                while not reached(simulation.time, self.schedule.t_end):
                    verdict = observe()
                    if simulation.backend.team.max(self._interrupted):
                        self._write(checkpoint=True)
                        raise KeyboardInterrupt
                    if verdict is Verdict.STOP:
                        break
                    if verdict is Verdict.STEP:
                        self._step()
                self._write(row=True, snapshot=True)
        except (RunError, InputError) as error:
            if not (self.writer.path / CHECKPOINT).exists():
                raise
            raise type(error)(
                f"{error}\nThe last good checkpoint, at t = {self._saved_time():g}, is intact: "
                f"`taichi-cmm resume {self.writer.path}` continues from it."
            ) from error
        finally:
            simulation._stack.archive = None

    def _saved_time(self) -> float:
        return self.writer.read_checkpoint()[0].time

    def _step(self) -> None:
        simulation, schedule = self.simulation, self.schedule
        simulation.step(schedule.next_stop(simulation.time))
        overdue = (
            simulation.backend.team.max(time.monotonic() - self._saved_at) > CHECKPOINT_SECONDS
        )
        if not reached(simulation.time, schedule.t_end):
            self._write(
                row=schedule.is_due(schedule.diagnostics_every, simulation.time),
                snapshot=schedule.is_due(schedule.snapshot_every, simulation.time),
                checkpoint=overdue or schedule.is_due(schedule.checkpoint_every, simulation.time),
            )

    def _write(self, row: bool = False, snapshot: bool = False, checkpoint: bool = False) -> None:
        """A snapshot counts only once a checkpoint lists it, so it brings one along."""
        simulation, writer, ledger = self.simulation, self.writer, self.writer.ledger
        now, stack = simulation.time, simulation._stack
        if row and now > ledger.diagnostics_time:
            self._write_row()
        if snapshot and now not in ledger.snapshot_times:
            fields = simulation._snapshot()
            writer.write_snapshot(
                now,
                simulation.grid(simulation.numerics.sample_grid),
                fields,
                stack.finished,
                stack.head.arrays(),
            )
            ledger.snapshot_steps.append(simulation.steps)
        if snapshot or checkpoint:
            ledger.time, ledger.steps, ledger.finished = now, simulation.steps, stack.finished
            writer.write_checkpoint(stack.head.arrays(), simulation._stepping_state())
            self._saved_at = time.monotonic()

    def _write_row(self) -> None:
        simulation, ledger = self.simulation, self.writer.ledger
        row = {"time": simulation.time, "step": simulation.steps, "dt": simulation.dt}
        self.last_row = row | {"submaps": simulation.submaps} | simulation.diagnostics()
        self.first_row = self.first_row or self.last_row
        self.writer.write_row(self.last_row)
        # The paper's force is known to gain energy without bound, and is run to show it.
        if simulation.numerics.force != "paper" and (self.energy_drift or 0) > RUNAWAY_ENERGY:
            raise simulation._blow_up(f"the energy has grown {RUNAWAY_ENERGY:g}-fold")
        share = self.last_row["subfilter_share"]
        if share > UNRESOLVED_SHARE and not ledger.warned:
            ledger.warned = True
            warnings.warn(
                f"at t = {simulation.time:g} the flow has outgrown the resolution: {share:.1%} of "
                f"its energy lies beyond the cut-off, k = {simulation.cutoff:.3g}. Finer structure "
                "is carried by a filtered flow and is not converged. To resolve it for longer, "
                f"raise --map-grid above {max(simulation.numerics.map_grid)}.",
                ResolutionWarning,
                stacklevel=2,
            )

    @contextlib.contextmanager
    def _catching_signals(self) -> Iterator[None]:
        def interrupt(*_: object) -> None:
            self._interrupted = True

        in_main_thread = threading.current_thread() is threading.main_thread()
        caught = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
        before = {number: signal.signal(number, interrupt) for number in caught}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _leg(simulation: Simulation) -> dict[str, Any]:
    """The record of one stretch of a run, from a start or a resumption."""
    versions = {"python": platform.python_version()}
    for package in ("taichi-cmm", "taichi", "numpy", "scipy", "h5py"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return {
        "from_time": simulation.time,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "backend": str(simulation.backend),
        "stepping": {key: getattr(simulation.numerics, key) for key in ("dt", "cfl", "wave_cfl")},
        "versions": versions,
    }
