"""A model, advanced in time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from . import export
from .choice.auto import backend_for
from .control import time_step
from .control.intervals import checked_interval, checked_time, next_multiple
from .control.monitor import Monitor
from .control.stepper import Stepper, first_state
from .control.time_step import reached
from .device.interrupts import uninterrupted
from .errors import InputError, unknown
from .files.tracks import Tracks
from .grid import Array
from .inputs import seeds
from .inputs.values import number
from .models import Model
from .readout import columns
from .readout.columns import OwnColumns
from .readout.evaluation import Evaluator
from .readout.particles import Particles
from .readout.paths import Parcels, Since
from .solution import Solution
from .solver.numerics import resolve
from .solver.problem import Problem

STOPS_BYTES = 2e8  # of the heads that are kept from the ends of `run`


class Simulation(Solution):
    """A model that advances in time. It writes nothing; `record` does that.

    Args:
        model: The equations, with their domain and initial data.
        preset: The size of the grids: "quick", "standard", "accurate" or "paper". Without one
            they are those of "standard", or finer ones as the problem needs.
        arch: "auto", "cpu", "cuda", "vulkan" or "metal". "auto" takes a GPU if that is faster.
        precision: "f64" or "f32". By default it is f64, unless `arch` names a device without.
        memory_budget: Gigabytes of finished submaps to keep in memory.
        diagnostics: Your own columns of `history`, as a dict of functions of the solution, or as
            one function that returns a dict of numbers.
        diagnostics_every: The time between rows of `history`. Steps then land on the rows.
        **numerics: Any numerical option, such as `map_grid` or `tolerance`.
    """

    particles: Particles | None
    _stops: list[Since]
    diagnostics_every: float | None = None

    def __init__(
        self,
        model: Model,
        preset: str | None = None,
        *,
        arch: str = "auto",
        precision: str | None = None,
        memory_budget: float | str | None = None,
        diagnostics: OwnColumns | None = None,
        diagnostics_every: float | None = None,
        **numerics: Any,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"the model must be an MHD(...), Euler(...) or the like: {model!r}.")
        if stored := numerics.keys() & {"snapshot_every", "checkpoint_every", "frames"}:
            raise InputError(
                f"a Simulation stores nothing. Give {min(stored)} to `record` or `launch`."
            )
        if diagnostics_every is not None:
            self.diagnostics_every = checked_interval(
                model.clock.span(diagnostics_every, "diagnostics_every"), "diagnostics_every"
            )
        resolved = resolve(model, preset, numerics)
        backend = backend_for(model, resolved, arch, precision)
        problem = Problem(model, resolved, backend, memory_budget)
        self._take(Evaluator(problem, first_state(problem)), None)
        self.stepper.resolution.check_start()
        if diagnostics is not None:
            self.add_columns(diagnostics)

    @classmethod
    def continuing(cls, evaluator: Evaluator, particles: Particles | None) -> "Simulation":
        """From a checkpoint."""
        simulation = cls.__new__(cls)
        simulation._take(evaluator, particles)
        return simulation

    @property
    def steps(self) -> int:
        """How many have been taken."""
        return self.state.steps

    @property
    def dt(self) -> float:
        """The length of the last step."""
        return self.state.dt

    @property
    def history(self) -> dict[str, Array]:
        """The diagnostics so far, as the columns of diagnostics.csv, up to the present."""
        self.monitor.measure()
        return self.monitor.columns

    def run(
        self,
        t_end: float | str,
        callback: Callable[["Simulation"], object] | None = None,
        progress: bool = False,
    ) -> "Simulation":
        """Step until exactly `t_end`. After Ctrl-C, run again to go on as if nothing had happened.

        `callback(simulation)` is called after each step, and may raise StopIteration to stop.
        The maps at the end are kept for a while, so that `since` may name that time.
        """
        clock, start, first_step = self.model.clock, self.time, self.steps
        clock.require(t_end := number(clock.time(t_end, "t_end"), "t_end"), "t_end")
        if not reached(t_end, start):
            raise InputError(f"t_end = {t_end:g} is before the simulation's time, {start:g}.")
        if t_end:
            checked_time(t_end, "t_end")
        if every := self.diagnostics_every:
            checked_interval(every, "diagnostics_every", t_end)
        bar = _progress_bar() if progress and self.backend.ranks.is_root else None
        with contextlib.suppress(StopIteration), contextlib.nullcontext() if bar is None else bar:
            self._measure_if_due(math.inf if self.monitor.rows else start)
            while not reached(self.time, t_end):
                # A first step may set the fluid in motion. With a callback, the end may be a bound.
                if self.steps - first_step < 2 and callback is None:
                    time_step.check_length(self.numerics, self.state, t_end - self.time)
                row = next_multiple(every, self.time) if every else math.inf
                self.step(t_end if reached(row, t_end) else row)
                self._measure_if_due(row)
                if bar is not None:
                    bar.set_description_str(f"t = {self.time:.4g}", refresh=False)
                    bar.update(min(1.0, (self.time - start) / (t_end - start)) - bar.n)
                if callback is not None:
                    callback(self)
        self._remember()
        return self

    def step(self, until: float = math.inf) -> None:
        """One step, sized so that a later one lands on `until`."""
        with uninterrupted():
            with self.monitor.guarding():
                self.stepper.step(until)
            if self.particles is not None:
                self.particles.follow(self.evaluator)
        self.monitor.glance()

    def track(
        self,
        points: Any = None,
        *,
        fields: Sequence[str] = (),
        flow: str | None = None,
        **placement: Any,
    ) -> None:
        """Place particles now, as for `track`, and record them and these fields at every step."""
        if self.particles is not None:
            raise InputError("this simulation has its particles already. Place them all at once.")
        if extra := placement.keys() - {*seeds.KEYS}:
            raise unknown("keyword of track", min(extra), seeds.KEYS)
        catalogue = self.model.catalogue
        domain = catalogue.box_of(flow)
        placed = seeds.place(domain, points, **placement).points
        names = catalogue.tracked_fields(fields, flow)
        particles = Particles(
            Parcels.placed(self.evaluator, placed, flow), names, None if self.time else placed
        )
        particles.follow(self.evaluator)
        self.particles = particles

    @property
    def tracks(self) -> Tracks:
        """Of the particles, since they were placed or the run was resumed."""
        if self.particles is None:
            raise InputError("this simulation has no particles. Place some with `track`.")
        records = [*self.particles.all_records()]
        found = Tracks.of(self.particles.times, records, self.model.dimension)
        return dataclasses.replace(
            found, resolved_until=self.resolved_until, units=export.units(self.model)
        )

    def add_columns(self, diagnostics: OwnColumns) -> None:
        # A solution of its own: the function can then neither step nor keep this simulation alive.
        solution = Solution(self.evaluator)
        self.monitor.add_columns(functools.partial(columns.measured, diagnostics, solution))

    def _remember(self) -> None:
        """A head never changes, so this copies nothing."""
        now = Since.of(self.state)
        size = sum(stack.head.nbytes for stack in now.stacks.values())
        earlier = [stop for stop in self._stops if stop.time < self.time]
        self._stops = [*earlier, now][-max(2, int(STOPS_BYTES // size)) :]

    def _stop_at(self, time: float) -> Since:
        for stop in self._stops:
            if math.isclose(stop.time, time, rel_tol=1e-5):
                return stop
        kept = ", ".join(self.model.clock.name(stop.time) for stop in self._stops[-12:])
        raise InputError(
            f"since = {self.model.clock.name(time)} is not stored. A simulation keeps the last "
            f"times at which `run` ended ({kept or 'none yet'}), and `record` stores any."
        )

    def _progress(self) -> str:
        return (
            f"{self.model.clock.text(self.time)} after {self.steps} step{'s' * (self.steps != 1)}"
        )

    def _measure_if_due(self, row_time: float) -> None:
        if self.diagnostics_every is None:
            self.monitor.measure_if_due()
        elif reached(self.time, row_time):
            self.monitor.measure()

    def _take(self, evaluator: Evaluator, particles: Particles | None) -> None:
        super().__init__(evaluator)
        self._stops = []
        self.stepper, self.particles = Stepper(evaluator), particles
        self.monitor = Monitor(evaluator, self.stepper)


def _progress_bar() -> Any:
    from tqdm.auto import tqdm  # looks for a notebook, which takes a while

    return tqdm(total=1.0, bar_format="{percentage:3.0f}% |{bar}| {desc} [{elapsed}]")
