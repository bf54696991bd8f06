"""Starting, resuming and reopening runs."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import numerics, parallel
from ..backend import Backend
from ..case import Case
from ..errors import InputError, InputWarning, unknown
from ..formula import number
from ..grid import Array
from ..models import Model
from ..schedule import Schedule
from ..simulation import Simulation
from ..solution import Solution
from ..time_step import reached
from .case_file import format_case, parse_case
from .recorder import Recorder
from .run_folder import IDENTITY, SETTINGS, Ledger, RunFolder
from .run_writer import RunWriter, check_free, fresh_folder

PathLike = str | os.PathLike[str]
DEVICE_OPTIONS = ("arch", "precision", "memory_budget")
RESUME_OPTIONS = (
    *("t_end", "dt", "cfl", "wave_cfl", "snapshot_every", "checkpoint_every"),
    *DEVICE_OPTIONS,
)


class Run:
    """A run folder as it was when opened. A simulation may still be writing to it."""

    def __init__(
        self,
        path: PathLike,
        *,
        model: Model | None = None,
        arch: str = "auto",
        precision: str | None = None,
        memory_budget: float | str | None = None,
    ) -> None:
        self.path = Path(path)
        self._folder = RunFolder(self.path)
        self._ledger, self._head, _ = self._folder.read_checkpoint()
        self._folder.check_submaps(self._ledger.finished)
        self._case = _stored_case(self._folder, self._ledger, model)
        self._device = arch, precision, memory_budget
        self._viewer: Solution | None = None
        self.model = self._case.model

    @property
    def times(self) -> list[float]:
        """The times that can be sampled: each snapshot's, and the last checkpoint's."""
        return sorted({*self._ledger.snapshot_times, self._ledger.time})

    @property
    def diagnostics(self) -> dict[str, Array]:
        """The columns of diagnostics.csv."""
        return self._folder.read_diagnostics()

    def at(self, time: float | None = None) -> Solution:
        """The solution at a stored time; by default the last."""
        return self._load(self._new_solution(), time)

    def _seek(self, time: float | None) -> Solution:
        """Like `at`, but always the same object, which keeps the submaps it has loaded."""
        self._viewer = self._load(self._viewer or self._new_solution(), time)
        return self._viewer

    def _steps_at(self, time: float) -> int:
        ledger = self._ledger
        return dict(zip(ledger.snapshot_times, ledger.snapshot_steps, strict=True)).get(
            time, ledger.steps
        )

    def _new_solution(self) -> Solution:
        arch, precision, memory_budget = self._device
        stored = {key: v for key, v in self._case.options.items() if key in numerics.OPTIONS}
        resolved = numerics.resolve("standard", stored, self.model.size, {})
        return Solution(self.model, resolved, Backend(arch, precision), memory_budget)

    def _load(self, solution: Solution, time: float | None) -> Solution:
        wanted = self._ledger.time if time is None else number(time, "time")
        nearest = self.times[int(np.abs(np.subtract(self.times, wanted)).argmin())]
        if abs(nearest - wanted) > 1e-5 * abs(wanted):
            stored = ", ".join(f"{t:g}" for t in self.times)
            raise InputError(
                f"time = {wanted:g} is not stored in {self.path}. Stored times: {stored}. "
                "A run with --snapshot-every stores more."
            )
        finished, head = self._ledger.finished, self._head
        if nearest != self._ledger.time:
            finished, head = self._folder.read_head(self._ledger.snapshot_times.index(nearest))
        solution._adopt(nearest, self._folder, finished, head)
        return solution


def open_run(path: PathLike, **options: Any) -> Run:
    """Options: `arch`, `precision`, `memory_budget`, and `model` if it had Python functions."""
    return Run(path, **options)


def record(
    simulation: Simulation,
    t_end: float,
    out: PathLike | None = None,
    *,
    snapshot_every: float | None = None,
    checkpoint_every: float | None = None,
    diagnostics_every: float | None = None,
    overwrite: bool = False,
) -> Run:
    """Run to `t_end` into a run folder: `out`, or a fresh one under runs/."""
    intervals = {
        "snapshot_every": snapshot_every,
        "checkpoint_every": checkpoint_every,
        "diagnostics_every": diagnostics_every,
    }
    case = Case(simulation.model, t_end, intervals, simulation.model.name)
    with starting(case, out, overwrite, simulation) as recorder:
        recorder.run()
    return _reopened(recorder)


def resume(
    path: PathLike, t_end: float | None = None, *, model: Model | None = None, **options: Any
) -> Run:
    """Continue from the last checkpoint, to `t_end` or to the end that the run was given."""
    with resuming(Path(path), model, t_end=t_end, **options) as recorder:
        recorder.run()
    return _reopened(recorder)


@contextlib.contextmanager
def starting(
    case: Case, out: PathLike | None, overwrite: bool, simulation: Simulation | None = None
) -> Iterator[Recorder]:
    """A recorder for a new run. Nothing on disk changes until all input has been accepted."""
    if case.t_end is None:
        raise InputError("the run has no end. Set t_end in the case file, or give --t-end.")
    if out is not None:
        check_free(Path(out), overwrite)
    simulation = simulation or case.simulation()
    schedule = _schedule(case, simulation)
    settings, inputs = _settings(simulation, schedule, case)
    team = simulation.backend.team
    path = fresh_folder(case.name, team) if out is None else Path(out)
    with contextlib.closing(RunWriter(path, team)) as writer:
        writer.begin(Ledger(settings), inputs, overwrite)
        simulation._stack.copy_to(writer)
        yield Recorder(simulation, schedule, writer)


@contextlib.contextmanager
def resuming(path: Path, model: Model | None = None, **options: Any) -> Iterator[Recorder]:
    for key in options:
        if key not in RESUME_OPTIONS:
            raise unknown("option of resume", key, RESUME_OPTIONS)
    RunFolder(path).read_checkpoint()  # before the lock, which would leave a file in any folder
    with contextlib.closing(RunWriter(path, parallel.current_team())) as writer:
        ledger, head, stepping = writer.read_checkpoint()
        writer.check_submaps(ledger.finished)
        case = _stored_case(writer, ledger, model).overridden(**options)
        simulation = case.simulation()
        simulation._adopt(ledger.time, writer, ledger.finished, head)
        simulation._restore(stepping)
        schedule = _schedule(case, simulation)
        settings, _ = _settings(simulation, schedule, case)
        writer.roll_back(dataclasses.replace(ledger, settings=settings))
        yield Recorder(simulation, schedule, writer)


def _schedule(case: Case, simulation: Simulation) -> Schedule:
    # A row walks the whole stack, so fine grids get fewer of them.
    rows_per_turnover = 5 if max(simulation.numerics.sample_grid) < 1024 else 2
    spacing = simulation._turnover_time() / rows_per_turnover
    schedule = Schedule.checked(case.t_end, spacing, **case.schedule)
    if not reached(schedule.t_end, simulation.time):
        raise InputError(
            f"t_end = {schedule.t_end:g} is before the run's time, {simulation.time:g}. "
            "Give a later one."
        )
    return schedule


def _settings(
    simulation: Simulation, schedule: Schedule, case: Case
) -> tuple[str, dict[str, Array]]:
    backend = simulation.backend
    options = vars(simulation.numerics) | vars(schedule)
    options |= {"arch": backend.device.arch, "precision": backend.precision}
    options["memory_budget"] = case.options.get("memory_budget")
    return format_case(simulation.model, options.pop("t_end"), options, IDENTITY)


def _stored_case(folder: RunFolder, ledger: Ledger, model: Model | None) -> Case:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # they were given when the run began
        return parse_case(ledger.settings, folder.path / SETTINGS, model)


def _reopened(recorder: Recorder) -> Run:
    simulation, backend = recorder.simulation, recorder.simulation.backend
    path, arch = recorder.writer.path, backend.device.arch
    return Run(path, model=simulation.model, arch=arch, precision=backend.precision)
