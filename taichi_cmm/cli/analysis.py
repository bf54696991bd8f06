"""The commands that read a run."""

import argparse
from pathlib import Path

import numpy as np

from .. import export as files
from ..device import parallel
from ..device.limits import require_memory
from ..drawing import charts, figures
from ..drawing.picture import remark, window
from ..errors import InputError
from ..files import paraview
from ..files.belonging import own_files
from ..files.outputs import writing
from ..grid import shape_text
from ..inputs import seeds
from ..inputs.windows import picture_plane
from ..models.catalogue import MAP_FIELDS
from ..runs import averaging, comparison, tracks, verification
from ..runs.run import Run
from ..window.display import NoWindowError
from ..window.live import browse
from .console import Progress, counted, resolution, say, table
from .reading import framing_of, one_field, open_run, output, points_of, view_of


def sample(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    name = one_field(run, flags)
    path = output(flags.output, Path(f"{name}.npy"), files.SUFFIXES)
    solution, view = run.seek(flags.time), view_of(run, flags)
    if path.suffix.lower() == ".png":
        view["plane"] = picture_plane(
            run.model.catalogue.domain_of(name), view["center"], view["plane"]
        )
    reader = solution.reader([name], flags.since)
    grid = solution.grid(flags.n, **view, flow=run.model.catalogue.flow_of(name))
    with Progress(grid.points) as progress:
        values = solution.sample(name, grid.shape, **view, since=flags.since, progress=progress.add)
    about = files.attributes(solution.evaluator, name)
    if parallel.world().is_root:
        files.write(path, reader, name, values, grid, about)
    shape = shape_text(values.shape[-grid.dimension :]) + remark(solution.evaluator, grid)
    when = window(grid, reader, name)
    say(f"Wrote {path}: {name}{',' if reader.is_of_map(name) else ' at'} {when}, {shape}.")
    is_bare = path.suffix.lower() == ".npy"
    for key in ("mean_flow", "mean_velocity", "mean_field") if is_bare else ():
        if np.any(about.get(key)):
            say(
                f"It leaves out {key} = {np.ravel(about[key]).tolist()}, which an .nc file records."
            )


def export(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    path = output(flags.output, run.path / "paraview.pvd", (".pvd",), paraview.is_taken)
    if paraview.is_taken(path) and not path.exists():
        raise InputError(
            f"-o {path}: {path.with_suffix('')} has files that its images would replace."
        )
    catalogue = run.model.catalogue
    everything = list(dict.fromkeys([*catalogue.snapshot_fields, *catalogue.derived, "velocity"]))
    names = catalogue.chosen_fields(flags.field or everything, flags.flow)
    flow = catalogue.flow_of(names[0]) if flags.field else catalogue.named_flow(flags.flow)
    if not flags.field:  # an image has one box
        names = [n for n in names if catalogue.domain_of(n) == catalogue.box_of(flow)]
    catalogue.domain_of(*names)
    times = run.times if flags.time is None else [run.stored_time(flags.time)]
    if flags.time is None and flags.since is not None:
        since = run.stored_time(flags.since, "since")
        times = [time for time in times if time >= since]
    view, is_root = view_of(run, flags), parallel.world().is_root
    for index, time in enumerate(counted(times, len(times))):
        solution = run.seek(time)
        grid = solution.grid(flags.n, **view, flow=flow)
        require_memory(32 * len(names) * grid.points, f"n = {flags.n}", "Export fewer nodes.")
        fields = files.sampled(solution.reader(names, flags.since), names, grid)
        if is_root:
            is_resolved = solution.resolved_until is None
            image = paraview.image_path(path, index)
            paraview.write_image(image, fields, grid, time, is_resolved)
    if is_root:
        paraview.write_series(path, times)
    say(f"Wrote {path}: {', '.join(names)} at {len(times)} times. Open it in ParaView.")


def track(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    path = output(flags.output, run.path / "tracks.nc", (".nc",))
    placement = {key: getattr(flags, key) for key in (*seeds.KEYS, "max_points", "time", "flow")}
    placement["points"] = points_of(flags.points, flags)
    found = tracks.track(run, **placement, fields=flags.field or ())
    if parallel.world().is_root:
        found.save(path)
    times, count = found.positions.shape[1:]
    say(f"Wrote {path}: {count:,} particles at {times} times, with {', '.join(found.variables)}.")
    if found.length is not None:
        lengths = zip(found.time, found.length, strict=True)
        rows = {run.model.clock.text(t): f"{length:.6g}" for t, length in lengths}
        say(f"The line's length\n{table(rows)}")
    _say_if_unresolved(run)


def compare(flags: argparse.Namespace) -> None:
    run, reference = open_run(flags), open_run(flags, flags.reference)
    path = output(flags.output, run.path / "comparison.png", figures.SUFFIXES)
    differences = comparison.compare(run, reference, flags.field or (), flags.scale or (), flags.n)
    header = ["field", "t", *(f"k <= {k:.3g}" for k in differences[0].up_to), "all"]
    rows = [
        [d.field, f"{d.time:g}", *(f"{share:.2e}" for share in (*d.up_to.values(), d.whole))]
        for d in sorted(differences, key=lambda d: [e.field for e in differences].index(d.field))
    ]
    width = max(len(row[0]) for row in (header, *rows))
    say(f"Root mean square of {run.path} less {reference.path}, relative to {reference.path}")
    for name, *cells in (header, *rows):
        say(f"  {name:<{width}}" + "".join(f"{cell:>11}" for cell in cells))
    figures.save(charts.comparison(differences), path)
    say(f"Wrote {path}.")
    _say_if_unresolved(run, reference)


def _say_if_unresolved(*runs: Run) -> None:
    for run in runs:
        if run.resolved_until is not None:
            say(f"{run.path} is unresolved from t = {run.resolved_until:g} on.")


def average(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    path = output(flags.output, run.path / "means.nc", (".nc", *figures.SUFFIXES))
    means = averaging.average(run, flags.start, flags.end, fields=flags.field or ())
    last = run.seek(None)
    if path.suffix.lower() != ".nc":
        figures.save(charts.means(means, last.cutoff), path)
    elif parallel.world().is_root:
        with writing(path) as partial:
            partial.write_bytes(files.netcdf_bytes(means))
    rows = {
        name: f"{float(means[name]):<12.5g} ± {float(means[means[name].ancillary_variables]):.2g}"
        for name in run.diagnostics
        if name not in ("time", "step", "submaps", *last.state.integrals)
    }
    span = f"t = {means.attrs['from']:g} to {means.attrs['to']:g}"
    say(f"Means from {span}, with standard errors\n{table(rows)}\nWrote {path}.")


def verify(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    time = run.stored_time(flags.time)
    say(f"Running {run.path} again to t = {time:g}, at another resolution.")
    with Progress(time) as progress:
        errors = verification.verify(
            run,
            time,
            fields=flags.field or (),
            factor=flags.factor,
            callback=lambda simulation: progress.show(simulation.time),
        )
    rows = {name: f"{error:.1e}" for name, error in errors.items()}
    say(f"Estimated relative errors (L²) at t = {time:g}\n{table(rows)}")


def view(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    framing = framing_of(run.case, flags)
    try:
        browse(run, framing)
    except NoWindowError as cause:
        raise InputError(f"`view` needs a window, but {cause}. `plot` works without one.") from None


def info(flags: argparse.Namespace) -> None:
    run = open_run(flags)
    ledger, clock = run.ledger, run.model.clock
    last = {name: f"{column[-1]:.7g}" for name, column in run.diagnostics.items()}
    state = "finished" if ledger.time >= (run.case.t_end or 0) else "running or stopped"
    size = sum(file.stat().st_size for file in own_files(run.path) if file.name[0] != ".")
    has_maps = run.case.options.get("keep_maps", True)
    overview = {
        "model": f"{run.model.name}, on {run.model.domain}",
        "time": f"{clock.name(ledger.time)} of {clock.name(run.case.t_end)} ({state})",
        "resolved until": resolution(run.resolved_until, clock),
        "submaps": ledger.finished + 1,
        "stored times": ", ".join(map(clock.name, run.times)),
        "times for a film": len(run.frame_times),
        "fields": ", ".join(
            n for n in run.model.catalogue.field_names if has_maps or n not in MAP_FIELDS
        ),
        "size": f"{size / 1e6:.1f} MB",
    }
    for number, leg in enumerate(ledger.legs, 1):
        versions = ", ".join(f"{name} {version}" for name, version in leg["versions"].items())
        overview[f"leg {number}"] = (
            f"from t = {leg['from_time']:g} on {leg['backend']}, {leg['date']}; {versions}"
        )
    say(f"{run.path}\n{table(overview)}\nSettings\n{table(run.case.options)}")
    say(f"Last row of diagnostics\n{table(last)}")
