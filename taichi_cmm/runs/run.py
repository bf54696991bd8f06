"""A run folder, opened for reading."""

import functools
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..cases.case import RUN_OPTIONS, Case
from ..cases.case_file import parse_document, to_case
from ..device import parallel
from ..device.ranks import Communicator
from ..device.split import StoredArrays
from ..errors import InputError, warn
from ..files.belonging import SETTINGS
from ..grid import Array
from ..inputs.values import number
from ..models import Model
from ..readout.evaluation import Evaluator
from ..readout.paths import Since
from ..solution import Solution, Time, resolution_text
from ..solver import numerics, tree
from ..solver.problem import Problem
from ..solver.state import State
from . import migrations
from .folder import Ledger, RunFolder
from .stored_model import VELOCITY, Described, stored_model

PathLike = str | os.PathLike[str]
TRIES = 20
DEVICE_OPTIONS = ("arch", "precision", "memory_budget")


class Run:
    """A run folder as it was when `open_run(path)` opened it. It may still be being written.

    `model` is needed only for what the folder cannot hold: a Python function or class. The
    fields are evaluated in the run's own precision, unless `precision` names the other.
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
        self.ledger, self._head = _one_checkpoint(self.folder, parallel.world())
        self.folder.check_submaps(self.ledger.finished)
        self.case = stored_case(self.folder, self.ledger, model, to_run=False)
        self.model, self.given_model = self.case.model, model
        precision = precision or self.case.options["precision"]
        viewing = {"arch": arch, "precision": precision, "memory_budget": memory_budget}
        viewing["grow"] = "off"  # nothing steps, and a model that is only described could not
        self._case_to_view = replace(self.case, options=self.case.options | viewing)
        self._viewer: Solution | None = None

    def __repr__(self) -> str:
        times, frames = self.times, len(self.frame_times)
        film = f" ({frames} frames)" * (frames > len(times))
        return (
            f"<Run {str(self.path)!r} of {self.model.name}: {len(times)} stored times from "
            f"{times[0]:g} to {times[-1]:g}{film}, {resolution_text(self.resolved_until)}; "
            f"fields {', '.join(self.model.catalogue.field_names)}>"
        )

    @property
    def times(self) -> list[float]:
        """The stored times: each snapshot's, and the last checkpoint's."""
        return sorted({*self.ledger.snapshot_times, self.ledger.time})

    @property
    def frame_times(self) -> list[float]:
        """All the times that `at` takes: the stored ones, and those of the frames for a film."""
        return sorted({*self.times, *self.ledger.frame_times})

    @property
    def resolved_until(self) -> float | None:
        """The time of the first sign of lost resolution, or None if there has been none."""
        return float(self._head["resolved_until"]) if "resolved_until" in self._head else None

    @property
    def diagnostics(self) -> dict[str, Array]:
        """The columns of diagnostics.csv."""
        return self.folder.read_diagnostics(self.ledger)

    def at(self, time: Time | None = None) -> Solution:
        """The solution at a stored time or at a frame's; by default at the last."""
        problem = self._problem()
        evaluator = Evaluator(problem, self._state(problem, time))
        if self.case.options.get("precision") == "f32":
            evaluator.epsilon = float(np.finfo(np.float32).eps)
        return Solution(evaluator, functools.partial(self._since, problem))

    def seek(self, time: Time | None) -> Solution:
        """Like `at`, but always the same object, which keeps the submaps it has loaded."""
        if self._viewer is None:
            self._viewer = self.at(time)
        else:
            evaluator = self._viewer.evaluator
            evaluator.state = self._state(evaluator.first_problem, time)
        return self._viewer

    def stored_time(self, time: Time | None, key: str = "time") -> float:
        clock = self.model.clock
        wanted = self.ledger.time if time is None else number(clock.time(time, key), key)
        times = sorted(self.frame_times, key=lambda time: abs(time - wanted))
        if abs(times[0] - wanted) > max(1e-5 * abs(wanted), bool(clock.start) / 2):
            stored = ", ".join(map(clock.name, self.times))
            frame = f" The nearest frame is at {clock.name(times[0])}."
            raise InputError(
                f"{key} = {clock.name(wanted)} is not stored in {self.path}. Stored times: "
                f"{stored}.{frame * (times[0] not in self.times)} A run with --snapshot-every "
                "stores more."
            )
        return times[0]

    def _problem(self) -> Problem:
        return self._case_to_view.problem(is_reading=True)

    def _head_at(self, problem: Problem, time: float) -> tuple[int, StoredArrays]:
        """The count of finished submaps, and the rest of the state."""
        self.folder.check_unchanged()
        finished, head = self.ledger.finished, dict(self._head)
        if time != self.ledger.time:
            finished, head = self.folder.read_head(self.ledger, time)
        return finished, migrations.without_images(head, problem.first.layout)

    def _since(self, problem: Problem, time: float) -> Since:
        head = self._head_at(problem, self.stored_time(time, "since"))[1]
        arrays = {key: own for key, own in head.items() if not key.startswith(VELOCITY)}
        return Since.of(tree.restored(problem, arrays))

    def _state(self, problem: Problem, time: Time | None) -> State:
        finished, head = self._head_at(problem, time := self.stored_time(time))
        problem.store.adopt(migrations.Submaps(self.folder, problem.first.layout), finished)
        stored = {key: head.pop(key) for key in list(head) if key.startswith(VELOCITY)}
        if isinstance(problem.model, Described):
            problem.model.stored_velocities[time] = stored
        lost = self.resolved_until
        state = tree.restored(problem, head)
        return replace(state, resolved_until=lost if lost is not None and lost <= time else None)


open_run = Run


def _one_checkpoint(folder: RunFolder, ranks: Communicator) -> tuple[Ledger, StoredArrays]:
    """A simulation may replace it between two ranks' reading. A process that is alone has room
    for all of it, and lets the file go, which Windows could not replace otherwise."""
    for _ in range(TRIES):
        ledger, head = folder.read_checkpoint(at_once=ranks.size == 1)
        if ranks.agree(repr(ledger)):
            return ledger, head
    raise InputError(f"the ranks see different runs in {folder.path}. They must share one folder.")


def stored_case(folder: RunFolder, ledger: Ledger, model: Any, to_run: bool) -> Case:
    document = parse_document(ledger.settings, folder.path / SETTINGS)
    model = stored_model(folder, document, model, to_run)
    if isinstance(model, Described):  # its class's own options mean nothing without it
        known = document["numerics"].keys() & {*numerics.OPTIONS, *RUN_OPTIONS}
        document["numerics"] = {key: v for key, v in document["numerics"].items() if key in known}
        fields = document["picture"].pop("fields", [])
        if readable := [name for name in fields if name in model.catalogue.styles]:
            document["picture"]["fields"] = readable
        if readable != fields:
            warn(
                f"the case's picture, of {', '.join(fields)}, needs the run's class. {model.remedy}"
            )
    case = to_case(document, model, folder.path.name)
    return replace(case, options=migrations.options(case.options))
