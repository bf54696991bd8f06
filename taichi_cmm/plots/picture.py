"""One field on a grid, with all that is needed to draw it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..grid import Array, Grid
from ..models.fields import Style
from ..solver.evaluation import Evaluator
from .scale import Scale, scalar


@dataclass
class Picture:
    values: Array
    grid: Grid
    style: Style
    axes: str = "xy"
    heading: str = ""
    lines: Array | None = None  # a field whose contours are drawn over it


def take(evaluator: Evaluator, names: Sequence[str], grid: Grid) -> list[Picture]:
    """All from one walk."""
    state, model = evaluator.state, evaluator.state.model
    styles = [model.styles[name] for name in names]
    traced = [style.lines for style in styles if style.lines]
    fields = evaluator.on_grid(list(dict.fromkeys([*names, *traced])), grid)
    lines = {name: fields[name] + model.carried[name].background(*grid.mesh()) for name in traced}
    note = f", t = {state.time:g}{remark(grid, state.cutoff)}"
    return [
        Picture(
            scalar(fields[name]),
            grid,
            style,
            model.axes,
            style.label + note,
            lines.get(style.lines or ""),
        )
        for name, style in zip(names, styles, strict=True)
    ]


def remark(grid: Grid, cutoff: float) -> str:
    return " (below the filter scale)" if max(grid.size) < 2 * np.pi / cutoff else ""


def draw(axes: Any, picture: Picture, scale: Scale | None = None) -> Axes:
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.figure(layout="constrained").add_subplot()
    grid, scale = picture.grid, scale or Scale.fitting(picture.style, picture.values)
    left, bottom = np.subtract(grid.origin, np.divide(grid.spacing, 2))
    extent = (left, left + grid.size[0], bottom, bottom + grid.size[1])
    limits = {"vmin": scale.low, "vmax": scale.high}
    shown = axes.imshow(picture.values.T, scale.colormap, origin="lower", extent=extent, **limits)
    axes.set(xlabel=picture.axes[0], ylabel=picture.axes[1], title=picture.heading)
    axes.locator_params(nbins=5)
    bar = axes.inset_axes((1.03, 0.0, 0.04, 1.0))
    axes.figure.colorbar(shown, cax=bar, extend="both", extendfrac=0.025, label=picture.style.label)
    if picture.lines is not None and np.ptp(picture.lines) > 0:
        x, y = (nodes[::2] for nodes in grid.axes())
        levels = np.linspace(picture.lines.min(), picture.lines.max(), 16)[1:-1]
        ink = {"colors": "#0006", "linewidths": 0.4, "linestyles": "solid"}
        axes.contour(x, y, picture.lines[::2, ::2].T, levels, **ink)
    return axes
