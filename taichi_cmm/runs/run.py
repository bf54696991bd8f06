"""A run folder, opened for reading."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..cases.case import RUN_OPTIONS, Case
from ..cases.case_file import parse_document, to_case
from ..device.backend import Backend
from ..errors import InputError
from ..grid import Array
from ..inputs.values import number
from ..models import Model
from ..solution import Solution
from ..solver import numerics
from ..solver.state import RESOLVED, State
from .folder import SETTINGS, Checkpoint, RunFolder
from .stored_model import VELOCITY, Described, stored_model

PathLike = str | os.PathLike[str]
DEVICE_OPTIONS = ("arch", "precision", "memory_budget")


class Run:
    """A run folder as it was when opened. A simulation may still be writing to it.

    `model` is needed only for what the folder cannot hold: a Python function or class.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        model: Model | type[Model] | None = None,
        arch: str = "auto",
        precision: str | None = None,
        memory_budget: float | str | None = None,
    ) -> None:
        self.path = Path(path).expanduser()
        self.folder = RunFolder(self.path)
        self.checkpoint, self._head = self.folder.read_checkpoint()
        self.folder.check_submaps(self.checkpoint.finished)
        self.case = stored_case(self.folder, self.checkpoint, model, to_run=False)
        self.model, self.given_model = self.case.model, model
        self._device = arch, precision, memory_budget
        self._viewer: Solution | None = None

    def __repr__(self) -> str:
        times = self.times
        return (
            f"<Run {str(self.path)!r} of {self.model.name}: {len(times)} stored times from "
            f"{times[0]:g} to {times[-1]:g}; fields {', '.join(self.model.field_names)}>"
        )

    @property
    def times(self) -> list[float]:
        """The times that can be sampled: each snapshot's, and the last checkpoint's."""
        return sorted({*self.checkpoint.snapshot_times, self.checkpoint.time})

    @property
    def resolved_until(self) -> float | None:
        """The time of the first sign of lost resolution, or None if there has been none."""
        return time if (time := float(self._head[RESOLVED])) < np.inf else None

    @property
    def diagnostics(self) -> dict[str, Array]:
        """The columns of diagnostics.csv."""
        return self.folder.read_diagnostics()

    def at(self, time: float | None = None) -> Solution:
        """The solution at a stored time; by default the last."""
        return self._load(self._new_solution(), time)

    def seek(self, time: float | None) -> Solution:
        """Like `at`, but always the same object, which keeps the submaps it has loaded."""
        self._viewer = self._load(self._viewer or self._new_solution(), time)
        return self._viewer

    def stored_time(self, time: float | None) -> float:
        wanted = self.checkpoint.time if time is None else number(time, "time")
        nearest = self.times[int(np.abs(np.subtract(self.times, wanted)).argmin())]
        if abs(nearest - wanted) > 1e-5 * abs(wanted):
            stored = ", ".join(f"{t:g}" for t in self.times)
            raise InputError(
                f"time = {wanted:g} is not stored in {self.path}. Stored times: {stored}. "
                "A run with --snapshot-every stores more."
            )
        return nearest

    def _new_solution(self) -> Solution:
        arch, precision, memory_budget = self._device
        options = {
            k: v
            for k, v in self.case.options.items()
            if k in (*numerics.OPTIONS, *self.model.options)
        }
        resolved = numerics.resolve(self.model, "standard", options | {"grow": False})
        return Solution(State(self.model, resolved, Backend(arch, precision), memory_budget))

    def _load(self, solution: Solution, time: float | None) -> Solution:
        time, checkpoint = self.stored_time(time), self.checkpoint
        self.folder.check_unchanged()
        finished, head = checkpoint.finished, self._head
        if time != checkpoint.time:
            finished, head = self.folder.read_head(checkpoint.snapshot_times.index(time))
        solution.state.load(time, self.folder, finished, head | {RESOLVED: self._head[RESOLVED]})
        if isinstance(solution.model, Described):
            solution.model.stored_velocities[time] = head[VELOCITY]
        return solution


open_run = Run


def stored_case(folder: RunFolder, checkpoint: Checkpoint, model: Any, to_run: bool) -> Case:
    document = parse_document(checkpoint.settings, folder.path / SETTINGS)
    model = stored_model(folder, document, model, to_run)
    if isinstance(model, Described):  # its class's own options mean nothing without it
        known = document["numerics"].keys() & {*numerics.OPTIONS, *RUN_OPTIONS}
        document["numerics"] = {key: v for key, v in document["numerics"].items() if key in known}
    case = to_case(document, model, folder.path.name)
    if "corrector" not in case.options:  # a run of format 1 keeps its scheme
        case.options |= {"corrector": False, "keep_helicity": False}
    return case
