"""The commands that draw a run."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from ..cases.framing import Framing
from ..device import parallel
from ..drawing import charts, figures, movies
from ..drawing.view import View
from ..errors import InputError
from ..files.belonging import own_files
from ..files.tracks import Tracks
from ..grid import Grid, Point, point
from ..inputs.values import positive, vector, whole
from ..runs.run import Run
from .console import counted, say, warn
from .reading import chosen_fields, framing_of, one_field, open_run, output, view_of

PICTURE_NODES = 640
MISFIT = 0.03  # of a sliding window's length: frames lie at the ends of steps, and so not evenly


def plot(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    levels, factor = whole(flags.levels, "levels"), positive(flags.factor, "factor")
    if levels > 30 or factor <= 1 or factor > 1e3:
        raise InputError(f"levels = {levels}, factor = {factor:g}: use up to 30, and 1 to 1000.")
    framing = framing_of(run.case, flags)
    names, view = chosen_fields(run, flags, framing.fields), _view(run, framing, flags)
    domain = run.model.catalogue.domain_of(names[-1])
    kinds = [flags.kind or ("cut" if flags.along else "fields")]
    if not flags.kind and not flags.output and not flags.along:
        kinds += ["invariants", *["spectra"] * (not run.model.is_regional)]
    for kind in kinds:
        # The run's own figure of a kind may be drawn anew, if it is named.
        own = run.path / f"{kind}.png"
        is_named = flags.output and flags.output.resolve() == own.resolve()
        is_own = is_named and own in own_files(run.path)
        path = own if is_own else output(flags.output, own, figures.SUFFIXES)
        if kind not in ("invariants", "maxima"):
            reader = run.seek(flags.time).reader(names, flags.since)
        if kind == "invariants":
            figure = charts.invariants(
                run.model, run.diagnostics, run.ledger.own_columns, run.resolved_until
            )
        elif kind == "maxima":
            figure = charts.maxima(run.diagnostics, run.resolved_until)
        elif kind in ("spectra", "flux"):
            chart = charts.spectra if kind == "spectra" else charts.flux
            figure = chart(reader, view.n if flags.n else None)
        elif kind == "cut":
            ends = _ends(flags.along, replace(view, angles=None).grid(domain))
            figure = charts.cut(reader, names, *ends, 4 * view.n)
        elif kind == "zoom":
            view.zoomed(domain, factor ** (levels - 1))  # refuses one that is too deep
            figure = figures.zooms(reader, names[-1], view, levels, factor)
        else:
            figure = figures.fields(reader, names, view)
        figures.save(figure, path, run.folder.run_id if is_own else None)
        say(f"Wrote {path}.")


def movie(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    if (count := whole(flags.frames, "frames", 2)) > movies.MAX_FRAMES:
        raise InputError(f"frames = {count:,}: a flight may have {movies.MAX_FRAMES:,}.")
    framing = framing_of(run.case, flags)
    name, view = one_field(run, flags, framing.fields), _view(run, framing, flags)
    times = run.times if view.tracks else run.frame_times  # tracks have only the stored times
    starts = _starts(run, flags, times)
    times = list(starts)
    path = output(flags.output, run.path / f"{name}.mp4", movies.SUFFIXES)
    fps = positive(flags.fps or (24 if flags.zoom else min(24, max(10, len(times) // 3))), "fps")
    if not movies.FPS[0] <= fps <= movies.FPS[1]:
        raise InputError(f"fps = {fps:g}: give a rate from {movies.FPS[0]} to {movies.FPS[1]}.")
    if flags.zoom:
        depth = positive(flags.zoom, "zoom")
        view.zoomed(run.model.catalogue.domain_of(name), depth)  # refuses one that is too deep
        zooms = np.geomspace(1, depth, count)
        reader = run.seek(flags.time).reader([name], flags.since)
        pictures = movies.zoom_flight(reader, name, view, zooms)
    elif flags.time is not None:
        raise InputError("--time chooses the moment of a flight. Add --zoom, or leave it out.")
    else:
        pictures = movies.through_time(
            lambda t: run.seek(t).reader([name], starts[t]), times, name, view
        )
        if (count := len(times)) < 5:
            warn(f"only {count} times are stored; a run with --frames 60 keeps more.")
    pictures = counted(pictures, count)
    if parallel.world().is_root:
        movies.write(pictures, count, path, fps)
    for _ in pictures:  # the other ranks take their part in sampling
        pass
    say(f"Wrote {path}: {count} frames.")


def _starts(run: Run, flags: argparse.Namespace, times: list[float]) -> dict[float, float | None]:
    """The times of a film, each with the start of its window."""
    if flags.window is None:
        since = None if flags.since is None else run.stored_time(flags.since, "since")
        return {time: since for time in times if time >= (since or 0)}
    if flags.since is not None or flags.zoom:
        raise InputError("--window slides through the stored times. Leave out --since and --zoom.")
    length = positive(run.model.clock.span(flags.window, "window"), "window")
    stored = run.frame_times
    starts = {time: min(stored, key=lambda start: abs(time - start - length)) for time in times}
    fitting = {t: start for t, start in starts.items() if abs(t - start - length) < MISFIT * length}
    if not fitting:
        raise InputError(
            f"window = {flags.window}: no two stored times of {run.path} are just that far "
            "apart. Choose another length, or run with a --snapshot-every that divides it."
        )
    return dict(fitting)


def framed(framing: Framing, n: int) -> View:
    return View(n, framing.center, framing.width, framing.plane, angles=framing.angles)


def _view(run: Run, framing: Framing, flags: argparse.Namespace) -> View:
    view = framed(framing, whole(flags.n or PICTURE_NODES, "n", 8))
    tracks = [Tracks.load(path) for path in flags.tracks or ()]
    keys = "range", "colormap", "symlog", "lines", "title", "colorbar"
    look = {key: getattr(flags, key) for key in keys}
    place = view_of(run, flags, framing.fields) if flags.at_maximum else {}
    return replace(view, **look, **place, tracks=tracks)


def _ends(along: list[str] | None, grid: Grid) -> tuple[Point, Point]:
    """Of a cut, by default across the view. On a plane they may be in its two coordinates."""
    (x, _), (_, y) = grid.origin, grid.center
    given: list[Any] = along or [x, y, x + grid.size[0], y]
    count = len(given) // 2 if grid.plane else 2
    start, end = (vector(part, "along", count) for part in (given[:count], given[count:]))
    return (start, end) if count == 3 else (point(grid.placed(start)), point(grid.placed(end)))
