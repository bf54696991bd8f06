"""One field on a grid, and its drawing on Matplotlib axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.ticker import MaxNLocator

from ..grid import Array, Domain, Grid
from .scale import LOG_RANGE, Scale

WALL = "#808080"  # the colour of what lies beyond one


@dataclass
class Picture:
    values: Array
    grid: Grid
    label: str
    scale: Scale
    domain: Domain = Domain((1.0, 1.0))
    heading: str = ""
    has_colour_bar: bool = True
    is_curve: bool = False  # the field varies only across the picture
    lines: Array | None = None  # a field whose contours are drawn over it
    particles: Sequence[tuple[Array, bool]] = ()  # points[axis, n], and whether they are a line


def moment(grid: Grid, time: float) -> str:
    """When, and on which plane."""
    return f"t = {time:g}" + (f", {grid.plane.equation(3)}" if grid.plane else "")


def remark(grid: Grid, cutoff: float) -> str:
    return " (below the filter scale)" if max(grid.size) < 2 * np.pi / cutoff else ""


def magnification(zoom: float) -> str:
    return f"×{zoom:,.0f}" if 100 <= zoom < 1e9 else f"×{zoom:.3g}"


def draw(axes: Axes | None, picture: Picture) -> Axes:
    """Without axes, on those of a new pyplot figure."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.figure(layout="constrained").add_subplot()
    grid, scale = picture.grid, picture.scale
    left, bottom = np.subtract(grid.origin, np.divide(grid.spacing, 2))
    extent = (left, left + grid.size[0], bottom, bottom + grid.size[1])
    if picture.is_curve:
        axes.plot(grid.axes()[0], picture.values[:, 0])
        axes.set(xlabel=picture.domain.axes[0], ylabel=picture.label, title=picture.heading)
        axes.update_datalim([(left, scale.low), (left, scale.high)])
        axes.autoscale_view()
        return axes
    norm = Normalize(scale.low, scale.high)
    if scale.logarithmic:
        norm = SymLogNorm(max(-scale.low, scale.high) / LOG_RANGE, 0.5, scale.low, scale.high)
    aspect: Any = "equal" if picture.domain.is_isotropic else "auto"
    image = axes.imshow(
        picture.values.T, scale.colormap, norm, aspect=aspect, origin="lower", extent=extent
    )
    image.set_cmap(image.get_cmap().with_extremes(bad=WALL))
    axes.set_title(picture.heading, y=1)
    across, upward = tuple(picture.domain.section(grid.plane).axes)
    _label(axes.xaxis, across, *extent[:2])
    _label(axes.yaxis, upward, *extent[2:])
    if picture.has_colour_bar:
        bar = axes.inset_axes((1.03, 0.0, 0.04, 1.0))
        axes.figure.colorbar(image, cax=bar, extend="both", extendfrac=0.025, label=picture.label)
        if not scale.logarithmic:
            _label(bar.yaxis, picture.label, scale.low, scale.high, 7)
    if picture.lines is not None and (low := np.nanmin(picture.lines)) < (
        high := np.nanmax(picture.lines)
    ):
        x, y = (nodes[::2] for nodes in grid.axes())
        levels = np.linspace(low, high, 16)[1:-1]
        ink = "#0006" if scale.signed else "#fff9"
        axes.contour(
            x, y, picture.lines[::2, ::2].T, levels, colors=ink, linewidths=0.4, linestyles="solid"
        )
    for points, is_line in picture.particles:
        _draw_particles(axes, picture, points, is_line)
    return axes


def _draw_particles(axes: Axes, picture: Picture, points: Array, is_line: bool) -> None:
    """At their periodic images nearest to the middle of the view, projected on its plane."""
    grid, size = picture.grid, min(picture.domain.size)
    images = picture.domain.nearest_images(points, grid.placed(grid.center))
    wraps = (np.abs(np.diff(images - points)) > size / 2).any(0)
    points = grid.plane.coordinates(images) if grid.plane else images
    if is_line:
        points = np.insert(points, 1 + np.flatnonzero(wraps), np.nan, 1)
    ink: dict[str, Any] = {"lw": 0.8} if is_line else {"ls": "", "marker": ".", "ms": 3, "mew": 0}
    axes.plot(*points, color="#00b050", scalex=False, scaley=False, **ink)


def _label(axis: Any, name: str, low: float, high: float, ticks: int = 5) -> None:
    """Deep in a zoom, what all ticks have in common goes into the label, and their unit too."""
    power, offset = math.floor(math.log10(high - low)), 0.0
    if high - low < 1e-2 * max(abs(low), abs(high)):
        offset = round((low + high) / 2, -power)
        name = f"{name} {'+' if offset < 0 else '−'} {abs(offset):.{max(0, -power)}f}"
    unit = 1.0 if -3 < power < 4 else 10.0**power
    marks = MaxNLocator(ticks, steps=[1, 2, 5, 10]).tick_values(low - offset, high - offset)
    marks = [mark for mark in marks if low <= mark + offset <= high]
    axis.set_ticks(
        np.add(marks, offset), [f"{round(m / unit, 9) + 0:g}".replace("-", "−") for m in marks]
    )
    axis.set_label_text(name if unit == 1 else f"{name}, in 1e{power}")
