"""The commands that advance a simulation."""

import argparse
import contextlib
import math
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ..cases.case import Case
from ..cases.catalogue import BUILT_IN, load_case, summary
from ..control.time_step import reached
from ..errors import InputError, UnsoundError, quoted
from ..files.belonging import FIGURES, owner_of
from ..files.outputs import unused
from ..files.safe import HeldOpenError
from ..grid import shape_text
from ..models.energy import energy_invariant
from ..readout.measures import drift, total
from ..runs import recording
from ..runs.recorder import Recorder
from ..simulation import Simulation
from ..window.display import NoWindowError, check_display
from .arguments import SETTINGS
from .console import Forecast, Progress, duration, resolution, say, status, table, warn
from .plugin import load_model
from .reading import framing_of, points_of

FIGURE_PIXELS = 512  # of the figure that every run ends with,
FIGURE_EFFORT = 0.5  # and the effort of their filter


def run(flags: argparse.Namespace) -> None:
    load_model(flags.model)  # which makes its name known
    run_case(load_case(flags.case), flags)


def run_case(case: Case, flags: argparse.Namespace) -> Recorder:
    keys = (*SETTINGS, *case.model.options)
    case = case.overridden(**{key: getattr(flags, key, None) for key in keys})
    case.framing = framing_of(case, flags)
    if points := points_of(flags.particles, flags):
        case.particles = {"points": points} | {
            key: value for key, value in case.particles.items() if key in ("fields", "flow")
        }
    with (
        _screen(case, flags.gui) as screen,
        recording.starting(case, flags.out, flags.overwrite) as recorder,
    ):
        _watch(recorder, screen)
    return recorder


def resume(flags: argparse.Namespace) -> None:
    options = {key: getattr(flags, key) for key in recording.RESUME_OPTIONS}
    with (
        recording.resuming(flags.run, load_model(flags.model), **options) as recorder,
        _screen(recorder.case, flags.gui) as screen,
    ):
        if recorder.simulation.time >= recorder.schedule.t_end:
            say("The run is at its end already; a later --t-end takes it further.")
        _watch(recorder, screen)


def cases(_: argparse.Namespace) -> None:
    say(table({name: summary(name) for name in BUILT_IN}))


@contextlib.contextmanager
def _screen(case: Case, wanted: bool | None) -> Iterator[Any]:
    """Or None. It opens before the simulation is made, to say what is going on meanwhile."""
    with contextlib.ExitStack() as stack:
        screen = None
        try:
            if wanted is not False:
                check_display()
                from ..window.screen import Screen  # Matplotlib is slow to import

                showing = Screen.showing(case.name, case.model.domain, case.framing)
                screen = stack.enter_context(showing)
        except NoWindowError as cause:
            if wanted:
                raise InputError(f"--gui needs a window, but {cause}.") from None
            say(f"No window: {cause}.")
        yield screen


def _watch(recorder: Recorder, screen: Any) -> None:
    simulation, path = recorder.simulation, recorder.writer.home
    grids = simulation.numerics
    cutoff = f", cut-off k = {simulation.cutoff:.3g}" * math.isfinite(simulation.cutoff)
    say(
        f"{simulation.model.name} on {simulation.backend}; map {shape_text(grids.map_grid)} "
        f"{grids.interpolation}{cutoff}; "
        f"writing to {path}"
    )
    live = None
    if screen:
        from ..window.live import LiveView

        live = LiveView(screen, recorder)

    first_time, started = simulation.time, time.monotonic()
    forecast, stop, estimated = Forecast(simulation), None, simulation.state.refinement
    with Progress(recorder.schedule.t_end - first_time) as progress:

        def observe(_: Simulation) -> None:
            nonlocal estimated
            left = forecast.seconds_left(recorder.schedule.t_end)
            if simulation.state.refinement > estimated and not math.isnan(left):
                estimated = simulation.state.refinement
                say(f"On this grid, the rest will take about {duration(left)}.")
            if not reached(simulation.time, recorder.schedule.t_end):  # its last row is yet to come
                progress.show(simulation.time - first_time, status(recorder), left=left)
            if live:
                live(simulation)

        try:
            with live.watching() if live else contextlib.nullcontext():
                recorder.run(observe)
        except KeyboardInterrupt:
            say(
                f"Interrupted at {simulation.model.clock.text(simulation.time)} and saved. "
                f"Go on with `taichi-cmm resume {quoted(path)}`."
            )
            raise
        except UnsoundError as error:
            stop = error
        progress.show(simulation.time - first_time, status(recorder))
    seconds = time.monotonic() - started
    if live:
        live.finish()
        screen.announce("Drawing the run's figures.")
    _report(recorder, seconds)
    recorder.writer.close()
    if stop:
        raise stop
    if live:
        live.linger()


def _report(recorder: Recorder, seconds: float) -> None:
    from ..drawing import charts, figures  # Matplotlib is slow to import
    from .drawing import framed

    simulation, path = recorder.simulation, recorder.writer.path
    model, columns = simulation.model, simulation.monitor.columns
    framing, own = recorder.case.framing, simulation.monitor.own_names
    names, view = model.catalogue.chosen_fields(framing.fields), framed(framing, FIGURE_PIXELS)
    pictures = (
        figures.fields(simulation.evaluator, names, replace(view, effort=FIGURE_EFFORT)),
        charts.invariants(model, columns, own, simulation.resolved_until),
    )
    for figure, name in zip(pictures, FIGURES, strict=True):
        try:
            free = unused(path / name, lambda file: os.path.lexists(file) and not owner_of(file))
            figures.save(figure, free, recorder.writer.run_id)
            if free.name != name:
                warn(f"{path / name} is not known to be this run's and stays, so see {free.name}.")
        except HeldOpenError as error:
            warn(f"{error} Then `taichi-cmm plot` draws it.")
    shown = [
        name
        for name in columns
        if name.startswith(("max_", "restored_")) or name.endswith("_energy") or name in own
    ]
    rows = {name: f"{columns[name][-1]:.7g}" for name in shown}
    gap = simulation.monitor.energy_drift  # as the progress and the window have shown it
    for name in model.invariants:
        is_energy = name == energy_invariant(model) and gap is not None
        change = gap if is_energy else drift(columns, name)[-1]
        rows[name] = f"{total(columns, name)[-1]:<10.7g} drift {change:+.1e}"
    if gap is not None and not energy_invariant(model):
        rows["error of the energy's budget"] = f"{gap:+.1e}"
    rows["resolved until"] = resolution(simulation.resolved_until, model.clock)
    if simulation.resolved_until is not None:
        rows["resolved until"] += ", so these values are those of the filtered equations"
        for name in (name for name in shown if name.startswith("max_")):
            rounded = float(f"{columns[name][-1]:.2g}")
            rows[name] = f"about {rounded:g}, which may be set by the grid"
    say(
        f"Reached {model.clock.text(simulation.time)} in {simulation.steps} steps and "
        f"{seconds:.1f} s, with {simulation.submaps} submap{'s' * (simulation.submaps > 1)}.\n"
        f"{table(rows)}\n"
        f"Saved in {path}. Look closer with `taichi-cmm view {quoted(path)}`, `plot` or `sample`."
    )
