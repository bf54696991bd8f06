"""The commands that advance a simulation."""

import argparse
import time

from .. import parallel
from ..case import Case
from ..cases import BUILT_IN, load_case
from ..errors import InputError
from ..io import runs
from ..io.recorder import Recorder, Verdict
from ..io.run_folder import FIGURES
from ..view.display import window_obstacle
from .arguments import SETTINGS
from .console import Progress, say, status, table


def run(flags: argparse.Namespace) -> None:
    run_case(load_case(flags.case), flags)


def run_case(case: Case, flags: argparse.Namespace) -> None:
    case = case.overridden(**{key: getattr(flags, key) for key in SETTINGS})
    obstacle = _check_window(flags.gui)
    with runs.starting(case, flags.out, flags.overwrite) as recorder:
        _watch(recorder, flags.gui, obstacle)


def resume(flags: argparse.Namespace) -> None:
    obstacle = _check_window(flags.gui)
    options = {key: getattr(flags, key) for key in runs.RESUME_OPTIONS}
    with runs.resuming(flags.run, **options) as recorder:
        if recorder.simulation.time >= recorder.schedule.t_end:
            say("The run is at its end already; a later --t-end takes it further.")
        _watch(recorder, flags.gui, obstacle)


def cases(_: argparse.Namespace) -> None:
    say(table({name: build.__doc__ for name, build in BUILT_IN.items()}))


def _check_window(wanted: bool | None) -> str | None:
    """Why no window opens, if none does."""
    obstacle = "it is switched off" if wanted is False else window_obstacle()
    if wanted and obstacle:
        raise InputError(f"--gui needs a window, but {obstacle}.")
    return obstacle


def _watch(recorder: Recorder, wanted: bool | None, obstacle: str | None) -> None:
    simulation, path = recorder.simulation, recorder.writer.path
    grids = simulation.numerics
    say(
        f"{simulation.model.name} on {simulation.backend}; map {grids.map_grid[0]}x"
        f"{grids.map_grid[1]} {grids.interpolation}, cut-off k = {simulation.cutoff:.3g}; "
        f"writing to {path}"
    )
    live = None
    if obstacle is None:
        from ..view.live import LiveView

        live = LiveView(recorder)
    elif wanted is None:
        say(f"No window: {obstacle}.")

    first_time, started = simulation.time, time.monotonic()
    with Progress(recorder.schedule.t_end - first_time) as progress:

        def observe() -> Verdict:
            progress.show(simulation.time - first_time, status(recorder))
            return live.observe() if live else Verdict.STEP

        try:
            recorder.run(observe)
        except KeyboardInterrupt:
            say(
                f"Interrupted at t = {simulation.time:g} and saved. "
                f"Go on with `taichi-cmm resume {path}`."
            )
            raise
        progress.show(simulation.time - first_time, status(recorder))
    _report(recorder, time.monotonic() - started)
    recorder.writer.close()
    if live:
        live.linger()


def _report(recorder: Recorder, seconds: float) -> None:
    from ..view import figures, layers  # Matplotlib is slow to import

    simulation, path = recorder.simulation, recorder.writer.path
    model, columns = simulation.model, recorder.writer.read_diagnostics()
    pictures = (
        figures.fields(simulation, layers.chosen_fields(model, None), 640),
        figures.invariants(model, columns),
    )
    if parallel.current_team().leads:
        for figure, name in zip(pictures, FIGURES, strict=True):
            figures.save(figure, path / name)
    rows: dict[str, object] = {}
    for name, values in columns.items():
        if name in model.invariants:
            rows[name] = f"{values[-1]:<10.7g} drift {figures.drift(columns, name)[-1]:+.1e}"
        elif name.startswith("max_") or name.endswith("_energy"):
            rows[name] = f"{values[-1]:.7g}"
    say(
        f"Reached t = {simulation.time:g} in {simulation.steps} steps and {seconds:.1f} s, "
        f"with {simulation.submaps} submap{'s' * (simulation.submaps > 1)}.\n{table(rows)}\n"
        f"Saved in {path}. Look closer with `taichi-cmm view {path}`, `plot` or `sample`."
    )
