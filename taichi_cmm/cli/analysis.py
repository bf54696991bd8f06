"""The commands that read a run."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..device import parallel
from ..device.limits import require_memory
from ..errors import InputError
from ..grid import Array, Pair
from ..inputs.values import pair, positive, whole
from ..plots.picture import remark
from ..runs import paraview
from ..runs.run import DEVICE_OPTIONS, Run
from ..view import export as files
from ..view import figures, movies
from ..view.display import window_obstacle
from .console import Progress, say, table
from .plugin import load_model

PICTURE_NODES = 640


def sample(flags: argparse.Namespace) -> None:
    run = _open(flags)
    name = _one_field(run, flags)
    path = _output(flags.output or Path(f"{name}.npy"), files.SUFFIXES, run)
    solution, (center, width) = run.seek(flags.time), _window(flags)
    grid = solution.grid(flags.n, center=center, width=width)
    with Progress(grid.points) as progress:
        values = solution.sample(
            name, grid.shape, center=center, width=width, progress=progress.add
        )
    if parallel.world().is_root:
        files.export(path, run.model, name, values, grid, solution.time)
    nx, ny = grid.shape
    say(f"Wrote {path}: {name} at t = {solution.time:g}, {nx}x{ny}{remark(grid, solution.cutoff)}.")


def plot(flags: argparse.Namespace) -> None:
    run = _open(flags)
    (center, width), n = _window(flags), whole(flags.n or PICTURE_NODES, "n", 8)
    levels, factor = whole(flags.levels, "levels"), positive(flags.factor, "factor")
    if levels > 30 or factor <= 1 or factor > 1e3:
        raise InputError(f"levels = {levels}, factor = {factor:g}: use up to 30, and 1 to 1000.")
    names = run.model.chosen_fields(flags.field)
    kinds = (
        [flags.kind or "fields"]
        if flags.kind or flags.output
        else ["fields", "invariants", "spectra"]
    )
    for kind in kinds:
        path = _output(flags.output or run.path / f"{kind}.png", figures.SUFFIXES, run)
        if kind == "invariants":
            figure = figures.invariants(run.model, run.diagnostics)
        elif kind == "spectra":
            figure = figures.spectra(run.seek(flags.time), n if flags.n else None)
        elif kind == "zoom":
            figure = figures.zooms(
                run.seek(flags.time), names[-1], n, center, width, levels, factor
            )
        else:
            figure = figures.fields(run.seek(flags.time), names, n, center, width)
        if parallel.world().is_root:
            figures.save(figure, path)
        say(f"Wrote {path}.")


def movie(flags: argparse.Namespace) -> None:
    run = _open(flags)
    name = _one_field(run, flags)
    path = _output(flags.output or run.path / f"{name}.mp4", movies.SUFFIXES, run)
    (center, width), n = _window(flags), whole(flags.n or PICTURE_NODES, "n", 8)
    fps = positive(flags.fps or (24 if flags.zoom else 10), "fps")
    if flags.zoom:
        count, depth = whole(flags.frames, "frames", 2), positive(flags.zoom, "zoom")
        widths = (width or min(run.model.size)) / np.geomspace(1, depth, count)
        frames = movies.zoom_flight(run.seek(flags.time), name, n, center, widths)
    elif flags.time is not None:
        raise InputError("--time chooses the moment of a flight. Add --zoom, or leave it out.")
    else:
        count, frames = len(run.times), movies.through_time(run, name, n, center, width)
        if count < 5:
            say(
                f"warning: only {count} times are stored; --snapshot-every stores more.", error=True
            )

    with Progress(count) as progress:

        def counted() -> Iterator[Array]:
            for frame in frames:
                progress.add(1)
                yield frame

        if parallel.world().is_root:
            movies.write(counted(), path, fps)
        for _ in frames:  # the other ranks take their part in sampling
            pass
    say(f"Wrote {path}: {count} frames.")


def export(flags: argparse.Namespace) -> None:
    run = _open(flags)
    path, model = _output(flags.output or run.path / "paraview.pvd", (".pvd",), run), run.model
    everything = list(dict.fromkeys([*model.snapshot_fields, *model.derived, "velocity"]))
    names = model.chosen_fields(flags.field or everything)
    times = run.times if flags.time is None else [run.stored_time(flags.time)]
    (center, width), is_root = _window(flags), parallel.world().is_root
    with Progress(len(times)) as progress:
        for index, time in enumerate(times):
            solution = run.seek(time)
            grid = solution.grid(flags.n, center=center, width=width)
            require_memory(32 * len(names) * grid.points, f"n = {flags.n}", "Export fewer nodes.")
            fields = solution.evaluator.on_grid(names, grid)
            if is_root:
                paraview.write_image(paraview.image_path(path, index), fields, grid, time)
            progress.add(1)
    if is_root:
        paraview.write_series(path, times)
    say(f"Wrote {path}: {', '.join(names)} at {len(times)} times. Open it in ParaView.")


def view(flags: argparse.Namespace) -> None:
    run = _open(flags)
    if obstacle := window_obstacle(run.seek(None).backend.device.arch):
        raise InputError(f"`view` needs a window, but {obstacle}. `plot` works without one.")
    from ..view.live import browse

    browse(run)


def info(flags: argparse.Namespace) -> None:
    run = _open(flags)
    checkpoint, last = (
        run.checkpoint,
        {name: values[-1] for name, values in run.diagnostics.items()},
    )
    state = "finished" if checkpoint.time >= (run.case.t_end or 0) else "running or stopped"
    size = sum(file.stat().st_size for file in run.folder.own_files() if file.name[0] != ".")
    overview: dict[str, object] = {
        "model": f"{run.model.name}, on {run.model.domain}",
        "time": f"{checkpoint.time:g} of {run.case.t_end:g} ({state})",
        "submaps": checkpoint.finished + 1,
        "stored times": ", ".join(f"{time:g}" for time in run.times),
        "fields": ", ".join(run.model.field_names),
        "size": f"{size / 1e6:.1f} MB",
    }
    for number, leg in enumerate(checkpoint.legs, 1):
        versions = ", ".join(f"{name} {version}" for name, version in leg["versions"].items())
        overview[f"leg {number}"] = (
            f"from t = {leg['from_time']:g} on {leg['backend']}, {leg['date']}; {versions}"
        )
    say(f"{run.path}\n{table(overview)}\nSettings\n{table(run.case.options)}")
    say(f"Last row of diagnostics\n{table({name: f'{value:.7g}' for name, value in last.items()})}")


def _open(flags: argparse.Namespace) -> Run:
    device = {key: getattr(flags, key) for key in DEVICE_OPTIONS if getattr(flags, key, None)}
    return Run(flags.run, model=load_model(flags.model), **device)


def _one_field(run: Run, flags: argparse.Namespace) -> str:
    if len(flags.field or ()) > 1:
        raise InputError(f"--field is given {len(flags.field)} times; this command takes one.")
    return run.model.chosen_fields(flags.field)[-1]


def _window(flags: argparse.Namespace) -> tuple[Pair | None, float | None]:
    center = None if flags.center is None else pair(flags.center, "center")
    return center, None if flags.width is None else positive(flags.width, "width")


def _output(path: Path, suffixes: tuple[str, ...], run: Run) -> Path:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"-o {path}: the name must end in one of {', '.join(suffixes)}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"-o {path}: name a file in a folder that exists and can be written to.")
    if path.suffix != ".png" and path.resolve() in map(Path.resolve, run.folder.own_files()):
        raise InputError(f"-o {path} is one of the run's own files. Choose another name.")
    return path
