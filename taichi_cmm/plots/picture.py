"""One field on a grid, with all that is needed to draw it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.ticker import MaxNLocator

from ..errors import InputError, choose
from ..grid import Array, Domain, Grid
from ..inputs.values import pair
from ..models.fields import Style
from ..solver.evaluation import Evaluator
from .means import PixelMeans
from .scale import LOG_RANGE, Scale, shown

SAMPLES = 8  # of each pixel, where one is not enough


@dataclass(frozen=True)
class Look:
    """What a user may choose of a picture. None leaves it to the field."""

    range: Any = None
    colormap: str | None = None
    symlog: bool = False
    lines: bool | None = None

    def scale(self, picture: "Picture") -> Scale:
        scale = Scale.fitting(picture.style, picture.values, self.symlog)
        if self.range is not None:
            low, high = pair(self.range, "range")
            if low >= high:
                raise InputError(f"range = {low:g}, {high:g}: give the lower end first.")
            scale = replace(scale, low=low, high=high, signed=low < 0 < high)
        if self.colormap is None:
            return scale
        is_known = self.colormap in matplotlib.colormaps
        name = (
            self.colormap if is_known else choose("colormap", self.colormap, matplotlib.colormaps)
        )
        return replace(scale, palette=name)


@dataclass
class Picture:
    values: Array
    grid: Grid
    style: Style
    domain: Domain = Domain((1.0, 1.0))
    heading: str = ""
    lines: Array | None = None  # a field whose contours are drawn over it


def take(
    evaluator: Evaluator, names: Sequence[str], grid: Grid, lines: bool | None = None
) -> list[Picture]:
    """Pixel means. The fields share their walks."""
    state, model = evaluator.state, evaluator.state.model
    if lines and not model.field_lines:
        where = " in a volume" * (model.dimension == 3)
        raise InputError(f"the {model.name} model has no field lines{where}.")
    traced = [
        model.styles[n].lines if lines is None else model.field_lines if lines else None
        for n in names
    ]
    fields = evaluator.on_grid(list(dict.fromkeys(filter(None, [*names, *traced]))), grid)
    pictures = []
    for name, contoured in zip(names, traced, strict=True):
        values, style = shown(model, name, fields[name]), model.styles[name]
        means = PixelMeans(evaluator, name, grid, values)
        while means.is_needed and means.count < SAMPLES:
            means.add(evaluator.on_grid([means.field], means.next_grid())[means.field])
        heading = f"{style.label}, {moment(grid, state.time)}{remark(grid, state.cutoff)}"
        picture = Picture(
            means.values if means.count else values, grid, style, model.domain, heading
        )
        if contoured:
            picture.lines = fields[contoured] + model.carried[contoured].background(*grid.mesh())
        pictures.append(picture)
    return pictures


def moment(grid: Grid, time: float) -> str:
    """When, and on which plane."""
    return f"t = {time:g}" + (f", {grid.plane.equation(3)}" if grid.plane else "")


def remark(grid: Grid, cutoff: float) -> str:
    return " (below the filter scale)" if max(grid.size) < 2 * np.pi / cutoff else ""


def draw(axes: Any, picture: Picture, scale: Scale | None = None, symlog: bool = False) -> Axes:
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.figure(layout="constrained").add_subplot()
    grid, scale = picture.grid, scale or Scale.fitting(picture.style, picture.values)
    left, bottom = np.subtract(grid.origin, np.divide(grid.spacing, 2))
    extent = (left, left + grid.size[0], bottom, bottom + grid.size[1])
    norm = Normalize(scale.low, scale.high)
    if symlog:
        norm = SymLogNorm(max(-scale.low, scale.high) / LOG_RANGE, 0.5, scale.low, scale.high)
    aspect = "equal" if picture.domain.is_isotropic else "auto"
    image = axes.imshow(
        picture.values.T, scale.colormap, norm, aspect=aspect, origin="lower", extent=extent
    )
    axes.set_title(picture.heading, y=1)
    across, upward = tuple(picture.domain.section(grid.plane).axes)
    _label(axes.xaxis, across, *extent[:2])
    _label(axes.yaxis, upward, *extent[2:])
    if not picture.style.is_map:
        bar = axes.inset_axes((1.03, 0.0, 0.04, 1.0))
        axes.figure.colorbar(
            image, cax=bar, extend="both", extendfrac=0.025, label=picture.style.label
        )
        if not symlog:
            _label(bar.yaxis, picture.style.label, scale.low, scale.high, 7)
    if picture.lines is not None and np.ptp(picture.lines) > 0:
        x, y = (nodes[::2] for nodes in grid.axes())
        levels = np.linspace(picture.lines.min(), picture.lines.max(), 16)[1:-1]
        ink = "#0006" if scale.signed else "#fff9"
        axes.contour(
            x, y, picture.lines[::2, ::2].T, levels, colors=ink, linewidths=0.4, linestyles="solid"
        )
    return axes


def draw_particles(axes: Axes, picture: Picture, points: Array, is_line: bool) -> None:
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
