"""Means over time of a run's columns, spectra, flux and profiles, with their standard errors."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..files.netcdf import free_name, resolution
from ..grid import Array, Shape
from ..inputs.values import number
from ..models.base import has_energy_transfer
from ..readout import measures
from ..solution import Solution
from .run import PathLike, Run

ERROR = "_error"  # ends the name of a mean's standard error
FEW = 5  # independent samples: with fewer, a standard error is itself a guess
Series = tuple[str, tuple[str, ...], Array]  # a name, its dimensions, and its values


def average(
    run: Run | PathLike,
    start: float = 0.0,
    end: float | None = None,
    *,
    fields: Sequence[str] = (),
) -> Any:
    """Means from `start` to `end`, with their standard errors, as an `xarray.Dataset`.

    The columns of diagnostics are averaged over their rows. The spectra, the flux, and the profiles
    of `fields` are averaged over the stored times.
    """
    import xarray  # slow to import

    if isinstance(run, Solution):
        raise InputError("average takes a run's folder. Make one with `record`.")
    run = run if isinstance(run, Run) else Run(run)
    start = number(run.model.clock.time(start, "from"), "from")
    end = run.times[-1] if end is None else number(run.model.clock.time(end, "to"), "to")
    names, columns = run.model.catalogue.named_fields(fields) or _profiled(run), run.diagnostics

    def within(times: Array) -> Array:
        return (times >= start - 1e-9 * abs(start)) & (times <= end + 1e-9 * abs(end))

    rows, stored = within(columns["time"]), np.array(run.times)[within(np.array(run.times))]
    if rows.sum() < 2:
        raise InputError(
            f"{run.path} has {rows.sum()} row(s) of diagnostics from t = {start:g} to {end:g}, and "
            f"a mean needs two. They go from {columns['time'][0]:g} to {columns['time'][-1]:g}."
        )
    times = columns.pop("time")[rows]
    variables: dict[str, Any] = dict.fromkeys(columns)

    def add(name: str, dimensions: tuple[str, ...], mean: Array, error: Array) -> None:
        error_name = free_name(name + ERROR, variables)
        variables[name] = dimensions, mean, {"ancillary_variables": error_name}
        variables[error_name] = dimensions, error

    for name, column in columns.items():
        add(name, (), *mean_and_error(times, column[rows]))
    for name in (name for term in run.model.catalogue.terms for name in term.averaged):
        # Each row is a mean already, since the one before.
        mean = np.diff(times) @ columns[name][rows][1:] / np.ptp(times)
        variables[name] = (), mean, variables[name][2]
    if (energy := columns.get("kinetic_energy")) is not None:
        _check_length(times, energy[rows])

    samples, axes = collections.defaultdict(list), {}
    cells = run.seek(stored[-1]).numerics.sample_grid if len(stored) else ()  # the finest
    for time in stored:
        for name, dimensions, values in _measures(run.seek(time), names, cells):
            samples[name := free_name(name, columns)].append(values)
            axes[name] = tuple(free_name(dimension, columns) for dimension in dimensions)
    for name, series in samples.items():
        if axes[name] == (name,) or len(series) == 1:
            variables[name] = axes[name], series[0]
        else:
            add(name, axes[name], *mean_and_error(stored, np.array(series)))
    if len(stored) < FEW:
        warn(
            f"spectra, flux and profiles come from the stored times, of which {len(stored)} lie in "
            "this span. A run with --snapshot-every stores more, and gives them standard errors."
        )
    about = {"from": times[0], "to": times[-1], "rows": len(times), "stored_times": len(stored)}
    about |= {"source": "taichi-cmm", "model": run.model.name, **resolution(run.resolved_until)}
    return xarray.Dataset(variables, attrs=about)


def mean_and_error(times: Array, series: Array) -> tuple[Array, Array]:
    """Along the first axis, by the trapezoidal rule. The error counts only independent samples."""
    mean = np.trapezoid(series, times, axis=0) / (times[-1] - times[0])
    return mean, np.std(series, 0) / np.sqrt(np.maximum(independent(times, series) - 1, 1))


def independent(times: Array, series: Array) -> Array:
    """How many independent samples it is worth, by its autocorrelation up to the first zero."""
    import scipy.signal  # slow to import

    count = len(times)
    places = np.interp(np.linspace(times[0], times[-1], count), times, np.arange(count))
    even = series[np.round(places).astype(int)]
    even = even - even.mean(0)
    lagged = scipy.signal.fftconvolve(even, even[::-1], axes=0)[count - 1 :]
    correlation = lagged[1:] / np.where(lagged[0] > 0, lagged[0], np.inf)
    is_before_zero = np.logical_and.accumulate(correlation > 0)
    return np.asarray(count / (1 + 2 * (correlation * is_before_zero).sum(0)))


def _check_length(times: Array, energy: Array) -> None:
    if np.ptp(energy) > 1e-6 * energy.max() and (count := independent(times, energy)) < FEW:
        warn(
            f"the kinetic energy has about {count:.0f} independent values in this span, so the "
            "standard errors are rough. The flow may not be steady yet: start later, or run longer."
        )


def _profiled(run: Run) -> list[str]:
    model = run.model
    own = [
        name
        for name in (*model.catalogue.snapshot_fields, "magnetic_field")
        if name in model.catalogue.styles
    ]
    return list(dict.fromkeys([*model.catalogue.flow_fields, *own]))


def _measures(solution: Solution, names: Sequence[str], cells: Shape) -> Iterator[Series]:
    """At one time. A coordinate is its own dimension."""
    model, evaluator = solution.model, solution.evaluator
    shells = {} if model.is_regional else solution.spectra(cells)
    if has_energy_transfer(model):
        shells |= solution.energy_flux(cells)
    yield from ((name, ("k",), values) for name, values in shells.items())
    for name in names:
        domain, axes = model.catalogue.domain_of(name), model.catalogue.axes_of(name)
        profiles = measures.profiles(evaluator, name, domain.nodes(cells))
        lines = zip(model.axes, axes, domain.grid(cells).axes(), profiles, strict=True)
        for along, axis, nodes, profile in lines:
            yield axis, (axis,), nodes
            parts = zip(
                model.catalogue.part_names(name, profile.ndim > 1),
                np.atleast_2d(profile),
                strict=True,
            )
            yield from ((f"{part}_along_{along}", (axis,), values) for part, values in parts)
