"""Figures of curves: diagnostics in time, spectra, cuts, and the differences of two runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..errors import InputError
from ..grid import Array, Point
from ..inputs.walls import require_inside
from ..models import Model
from ..models.energy import budget_error, energy_invariant
from ..readout import measures
from ..readout.evaluation import Evaluator
from ..readout.measures import drift
from .figures import panels
from .picture import UNRESOLVED, remark

RATES = ("injection", "buoyancy_flux", "dissipation", "closure_dissipation")


def invariants(
    model: Model, columns: Mapping[str, Array], own: Sequence[str], resolved_until: float | None
) -> Figure:
    """With a panel for each of a user's `own` columns."""
    time = columns["time"]
    rates = [name for name in RATES if name in columns]
    figure, (energies, drifts, submaps, *more) = panels(
        3 + bool(model.charted) + bool(rates) + len(own), aspect=0.8
    )
    for name in reversed(own):
        more[-1].plot(time, columns[name], ".-")
        _finish(more.pop(), xlabel="t", title=name.replace("_", " "))
    if rates:
        for name in rates:
            more[-1].plot(time, columns[name], label=name.replace("_", " "))
        _finish(more.pop(), xlabel="t", ylabel="energy in a unit of time", title="rates")
    for name in columns:
        if name.endswith("_energy") and name not in own:
            energies.plot(time, columns[name], label=name.removesuffix("_energy"))
    if "filtered_energy" in columns:  # the whole energy leaves it by many orders of magnitude
        energies.set_ylim(0, 1.6 * (columns["filtered_energy"].max() or 1))
    _finish(energies, xlabel="t", ylabel="energy", title="energies")
    for name in model.invariants:
        change = np.abs(drift(columns, name)[1:]) + 1e-17
        drifts.semilogy(time[1:], change, ".-", label=name.replace("_", " "))
    if "restored_cross_helicity" in columns and "cross_helicity" in model.invariants:
        put_back = {
            "cross_helicity": columns["cross_helicity"][0] + columns["restored_cross_helicity"]
        }
        change = np.abs(drift({**columns, **put_back}, "cross_helicity"))
        drifts.semilogy(time[change > 0], change[change > 0], "k:", label="cross helicity put back")
    budget = None if energy_invariant(model) else budget_error(model, columns, 0.0)
    if budget is not None:
        drifts.semilogy(time[1:], np.abs(budget[1:]) + 1e-17, ".-", label="the energy's budget")
    elif not model.invariants:
        drifts.text(0.5, 0.5, "this problem has none", ha="center", transform=drifts.transAxes)
    _finish(drifts, xlabel="t", ylabel="relative change", title="drift of the invariants")
    submaps.plot(time, columns["submaps"], ".-")
    submaps.locator_params("y", integer=True)
    _finish(submaps, xlabel="t", ylabel="count", title="submaps", ylim=(0, None))
    for axes in more:
        axes.semilogy(time, np.maximum(columns[str(model.charted)], 1e-300))
        _finish(axes, xlabel="t", title=str(model.charted).replace("_", " "))
    return _shade(figure, time, resolved_until)


def maxima(columns: Mapping[str, Array], resolved_until: float | None) -> Figure:
    figure, (axes,) = panels(1, aspect=0.8)
    names = [name for name in columns if name.startswith("max_")]
    if not names:
        raise InputError("this model's diagnostics have no maxima.")
    for name in names:
        axes.semilogy(columns["time"], columns[name], ".-", label=f"max |{name[4:]}|")
    _finish(axes, xlabel="t", title="maxima at the nodes of the sample grid")
    return _shade(figure, columns["time"], resolved_until)


def spectra(evaluator: Evaluator, n: int | None) -> Figure:
    shells = measures.spectra(evaluator, n)
    k = shells.pop("k")[1:]
    figure, (axes,) = panels(1, aspect=0.8)
    for kind, energy in shells.items():
        shown = energy[1:] > 0
        axes.loglog(k[shown], energy[1:][shown], label=kind)
    _mark_cutoff(axes, evaluator.cutoff)
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, 1e-18 * high), high)
    _finish(axes, xlabel="k", ylabel="energy in the shell", title=f"spectra, {_when(evaluator)}")
    return figure


def flux(evaluator: Evaluator, n: int | None) -> Figure:
    shells = measures.energy_flux(evaluator, n)
    figure, (axes,) = panels(1, aspect=0.8)
    axes.semilogx(shells["k"][1:], shells["flux"][1:])
    _mark_cutoff(axes, evaluator.cutoff)
    _finish(axes, xlabel="k", ylabel="flux to higher k", title=f"energy flux, {_when(evaluator)}")
    return figure


def means(found: Any, cutoff: float) -> Figure:
    """The spectra and the flux that `average` has found, each within its standard error."""
    # A user's column may have taken a name, which then has a _ here.
    scalars = [name for name in found.data_vars if not found[name].dims and name != "dissipation"]
    found = found.drop_vars(scalars)
    found = found.rename(
        {n: n.replace("__", "_").rstrip("_") for n in found.variables if "_along_" not in n}
    )
    if "k" not in found:
        raise InputError("no time is stored in this span, so there is no spectrum to draw.")
    figure, (energies, *more) = panels(1 + ("flux" in found), aspect=0.8)
    found = found.isel(k=slice(1, None))
    k, span = found["k"].values, f"t = {found.attrs['from']:g} to {found.attrs['to']:g}"
    span += f" ({UNRESOLVED})" * bool(found.attrs["resolved_until"] <= found.attrs["to"])
    names = [name for name in found.data_vars if found[name].dims == ("k",)]
    for name in (name for name in names if not name.endswith("_error")):
        axes, mean = more[0] if name == "flux" else energies, found[name].values
        error = np.asarray(found.get(f"{name}_error", 0))
        axes.plot(k, mean, label=None if more and axes is more[0] else name)
        axes.fill_between(k, mean - error, mean + error, alpha=0.3)
    kinetic = found.get("kinetic", found[names[0]]).values
    if (top := kinetic.max()) > 0:
        law = 1.5 * np.max(kinetic * k ** (5 / 3)) * k ** (-5 / 3)
        energies.plot(k, law, "k--", linewidth=0.8, label="slope -5/3")
        energies.set(yscale="log", ylim=(1e-6 * top, 5 * top))
    if more and "dissipation" in found:
        more[0].axhline(
            float(found["dissipation"]), color="k", ls="--", lw=0.8, label="dissipation"
        )
    labels = ("energy in the shell", "spectra"), ("flux to higher k", "energy flux")
    for axes, (label, title) in zip((energies, *more), labels, strict=False):
        _mark_cutoff(axes, cutoff)
        _finish(axes, xscale="log", xlabel="k", ylabel=label, title=f"{title}, {span}")
    return figure


def cut(evaluator: Evaluator, names: Sequence[str], start: Point, end: Point, n: int) -> Figure:
    """Point values along a line."""
    figure, all_axes = panels(len(names), aspect=0.8)
    points = np.linspace(start, end, n)
    distance = np.linalg.norm(points - start, axis=1)
    first, last = (", ".join(f"{at:g}" for at in place) for place in (start, end))
    if not distance[-1]:
        raise InputError("the cut's two ends are the same point.")
    require_inside(list(points.T), "the cut", evaluator.model.domain)
    for axes, name in zip(all_axes, names, strict=True):
        values = np.atleast_2d(evaluator.at_points(name, points.T))
        for axis, component in zip(evaluator.model.axes, values, strict=False):
            axes.plot(distance, component, label=axis if len(values) > 1 else None)
        title = f"{name.replace('_', ' ')}, {_when(evaluator)}"
        _finish(axes, xlabel=f"distance from ({first}) to ({last})", title=title)
    return figure


def comparison(differences: Sequence[measures.Difference]) -> Figure:
    """For each field, against time above and against scale below."""
    names = list(dict.fromkeys(d.field for d in differences))
    figure = Figure(figsize=(4.6 * len(names), 7.5), layout="constrained")
    for name, (in_time, in_scale) in zip(
        names, figure.subplots(2, len(names), squeeze=False).T, strict=True
    ):
        rows = [d for d in differences if d.field == name and d.whole > 0]
        times = [d.time for d in rows]
        in_time.semilogy(times, [d.whole for d in rows], "k.-", label="all scales")
        for k in rows[0].up_to if rows else ():
            in_time.semilogy(times, [d.up_to[k] for d in rows], ".-", label=f"k ≤ {k:.3g}")
        for d in rows[:: -max(1, len(rows) // 6)][::-1]:
            in_scale.loglog(d.k[1:], np.clip(d.by_shell[1:], 1e-16, 10), label=f"t = {d.time:g}")
        _finish(in_time, xlabel="t", ylabel="relative difference", title=name.replace("_", " "))
        _finish(in_scale, xlabel="k", ylabel="relative difference in the shell")
    return figure


def _when(evaluator: Evaluator) -> str:
    return evaluator.model.clock.text(evaluator.time) + remark(evaluator)


def _shade(figure: Figure, time: Array, resolved_until: float | None) -> Figure:
    """The times that are no longer resolved, in each panel."""
    if resolved_until is None:
        return figure
    for axes in figure.axes:
        axes.axvspan(resolved_until, time[-1], color="0.5", alpha=0.12, lw=0, zorder=0)
        place = axes.get_xaxis_transform()
        axes.text(
            time[-1], 0.01, f"{UNRESOLVED} ", color="0.4", ha="right", va="bottom", transform=place
        )
    return figure


def _mark_cutoff(axes: Axes, cutoff: float) -> None:
    if np.isfinite(cutoff):
        axes.axvline(cutoff, color="grey", ls=":", label="cut-off")


def _finish(axes: Axes, **settings: object) -> None:
    axes.set(**settings)
    axes.grid(alpha=0.3)
    if axes.get_xscale() == "log" and np.divide(*axes.get_xlim()) > 0.01:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    if axes.get_yscale() == "log":
        # Plain labels: Matplotlib's own start its maths parser, which takes longer than the figure.
        axes.yaxis.set_major_formatter("{x:.0e}")
        if np.divide(*axes.get_ylim()) < 0.05:
            axes.minorticks_off()
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
