"""Figures of fields, zooms, invariants and spectra. They need no display."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..grid import Array, Grid, Pair
from ..models import Model
from ..plots.picture import draw, remark, take
from ..runs.files import replacing
from ..solution import Solution
from ..solver.monitor import drift

SUFFIXES = (".png", ".pdf", ".svg")


def fields(
    solution: Solution,
    names: Sequence[str],
    n: int,
    center: Pair | None = None,
    width: float | None = None,
) -> Figure:
    grid = window(solution, n, center, width)
    figure, panels = _panels(len(names), aspect=grid.size[1] / grid.size[0])
    for axes, picture in zip(panels, take(solution.evaluator, names, grid), strict=True):
        draw(axes, picture)
    return figure


def zooms(
    solution: Solution,
    name: str,
    n: int,
    center: Pair | None = None,
    width: float | None = None,
    levels: int = 6,
    factor: float = 2.0,
) -> Figure:
    figure, panels = _panels(levels)
    widest = width or min(solution.model.size)
    grids = [window(solution, n, center, widest / factor**level) for level in range(levels + 1)]
    for axes, grid, inner in zip(panels, grids, grids[1:], strict=False):
        (picture,) = take(solution.evaluator, [name], grid)
        picture.lines = None
        picture.heading = (
            f"×{min(solution.model.size) / grid.size[0]:.6g}{remark(grid, solution.cutoff)}"
        )
        draw(axes, picture)
        if axes is not panels[-1]:
            axes.add_patch(Rectangle(inner.origin, *inner.size, fill=False, lw=0.9, ec="limegreen"))
    figure.suptitle(f"{solution.model.styles[name].label}, t = {solution.time:g}")
    return figure


def invariants(model: Model, columns: dict[str, Array]) -> Figure:
    time = columns["time"]
    figure, (energies, drifts, submaps) = _panels(3, aspect=0.8)
    for name in columns:
        if name.endswith("_energy"):
            energies.plot(time, columns[name], label=name.removesuffix("_energy"))
    energies.set(ylabel="energy", title="energies")
    energies.legend()
    for name in model.invariants:
        drifts.semilogy(
            time[1:], np.abs(drift(columns, name)[1:]) + 1e-17, ".-", label=name.replace("_", " ")
        )
    # Plain labels: Matplotlib's own start its maths parser, which takes longer than the figure.
    drifts.yaxis.set_major_formatter("{x:.0e}")
    drifts.minorticks_off()
    drifts.set(ylabel="relative change", title="drift of the invariants")
    if model.invariants:
        drifts.legend()
    else:
        drifts.text(0.5, 0.5, "this problem has none", ha="center", transform=drifts.transAxes)
    submaps.step(time, columns["submaps"], where="post")
    submaps.set(ylabel="count", title="submaps", ylim=(0, None))
    submaps.locator_params("y", integer=True)
    for axes in (energies, drifts, submaps):
        axes.set_xlabel("t")
        axes.grid(alpha=0.3)
    return figure


def spectra(solution: Solution, n: int | None = None) -> Figure:
    shells = solution.spectra(n)
    k = shells.pop("k")[1:]
    figure, (axes,) = _panels(1, aspect=0.8)
    for kind, energy in shells.items():
        axes.loglog(k, np.maximum(energy[1:], 1e-40), label=kind)
    axes.axvline(solution.cutoff, color="grey", ls=":", label="cut-off")
    axes.set(xlabel="k", ylabel="energy in the shell", title=f"spectra, t = {solution.time:g}")
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, 1e-18 * high), high)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def window(solution: Solution, n: int, center: Pair | None, width: float | None) -> Grid:
    """A grid of square pixels, with `n` along its longer side."""
    grid = solution.grid(n, center=center, width=width)
    return Grid(Grid.covering(grid.size, n).shape, grid.size, grid.origin)


def save(figure: Figure, path: Path) -> None:
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if path.suffix == ".png" else {}
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130, **options)


def _panels(count: int, aspect: float = 1.0) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    height = 3.9 * float(np.clip(aspect, 0.3, 2)) + 0.8
    figure = Figure(figsize=(5.5 * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
