"""One field on a grid, and its drawing on Matplotlib axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import AsinhNorm, Normalize, to_rgba
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ..grid import Array, Domain, Grid
from ..inputs.windows import on_page
from ..readout.evaluation import Evaluator
from .scale import Scale
from .volume import BACKGROUND, Rendering, Sight

WALL = "#808080"  # the colour of what lies beyond one
UNKNOWN, LAND = "#d9dde2", "#8c8468"  # of fluid from beyond an open edge, and of land
DEGREES = ("longitude, °E", "latitude, °N")
UNRESOLVED = "unresolved"
FLAT = "uniform to round-off"
EDGE = "#c8ccd8"  # of a rendered box


@dataclass
class Picture:
    values: Array
    grid: Grid
    label: str
    scale: Scale
    domain: Domain = Domain((1.0, 1.0))
    heading: str = ""
    has_colour_bar: bool = True
    is_fine: bool = False  # its colours change much from pixel to pixel
    is_curve: bool = False  # the field varies only across the picture
    land: Array | None = None  # which pixels are
    lines: Array | None = None  # a field whose contours are drawn over it
    particles: Sequence[tuple[Array, bool]] = ()  # points[axis, n], and whether they are a line
    sight: Sight | None = None  # of a volume,
    rendering: Rendering | None = None  # and what that shows


class FineImage(AxesImage):
    """Colours more points than the page has, and averages. Else a change of sign is dotted."""

    FINER = 3
    DROPPED = 14  # bits of a number in single precision, which leaves a quarter of a shade

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        values: Any = self.get_array()
        if unsampled:
            return super().make_image(renderer, magnification, unsampled)
        # A user may have zoomed in, so that the whole is far larger than the page.
        page = np.abs(self.get_window_extent(renderer).size) * magnification
        size = np.clip(page, values.shape[::-1], 4 * np.array(values.shape[::-1])).astype(int)
        self._A = np.ma.asarray(self._coloured(values, size))
        self._interpolation = "bilinear" if (page > size + 1).any() else "auto"
        try:
            return super().make_image(renderer, magnification, unsampled)
        finally:
            self._A = values

    def _coloured(self, values: Any, size: Array) -> Array:
        """Pillow and a table do this several times sooner than Matplotlib would."""
        unit = np.abs(self.get_clim()).max()
        shares = Image.fromarray(np.ma.filled(values / unit, np.nan).astype(np.float32))
        finer = np.asarray(shares.resize(tuple(self.FINER * size), Image.Resampling.BICUBIC))
        # A number's leading bits choose its colour, so the table is finest about zero.
        with np.errstate(all="ignore"):
            numbers = np.arange(0, 2**32, 2**self.DROPPED, dtype=np.uint32).view(np.float32)
            table = self.to_rgba(unit * numbers.astype(float).clip(-2, 2), bytes=True)
        colours = table.view(np.uint32)[:, 0][finer.view(np.uint32) >> self.DROPPED]
        whole = Image.fromarray(colours[..., None].view(np.uint8))
        return np.asarray(whole.resize(tuple(size), Image.Resampling.BILINEAR))


def moment(grid: Grid, evaluator: Evaluator) -> str:
    """When, and on which plane."""
    return evaluator.model.clock.text(evaluator.time) + _on_plane(grid)


def window(grid: Grid, evaluator: Evaluator, name: str) -> str:
    """Likewise, and for a map or an exponent, which way it looks and over what time."""
    whole = evaluator.model.catalogue.gradients.get(name, name)
    if not evaluator.is_of_map(whole):
        return moment(grid, evaluator)
    clock, start, end = evaluator.model.clock, evaluator.since.time, evaluator.time
    if evaluator.is_forward(whole):
        return f"from {clock.text(start)} on to {clock.name(end)}{_on_plane(grid)}"
    return f"from {clock.text(end)} back to {clock.name(start)}{_on_plane(grid)}"


def _on_plane(grid: Grid) -> str:
    return f", {grid.plane.equation(3)}" if grid.plane else ""


def is_below_filter(grid: Grid, cutoff: float) -> bool:
    return max(grid.size) < 2 * np.pi / cutoff


def remark(evaluator: Evaluator, grid: Grid | None = None) -> str:
    """What a view's title must own up to."""
    lost, since = evaluator.state.resolved_until, evaluator.since.time
    if lost and evaluator.problem.is_given and since and evaluator.time - since < lost:
        lost = None  # nothing of a given flow depends on earlier errors, so a window starts afresh
    notes = [UNRESOLVED] * (lost is not None)
    notes += ["below the filter scale"] * bool(grid and is_below_filter(grid, evaluator.cutoff))
    return f" ({', '.join(notes)})" if notes else ""


def magnification(zoom: float) -> str:
    return f"×{zoom:,.0f}" if 100 <= zoom < 1e9 else f"×{zoom:.3g}"


def draw(axes: Axes | None, picture: Picture) -> Axes:
    """Without axes, on those of a new pyplot figure."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.figure(layout="constrained").add_subplot()
    axes.set_title(picture.heading, y=1)
    if picture.is_curve:
        _draw_curve(axes, picture)
        return axes
    if picture.sight and picture.rendering:
        _draw_volume(axes, picture, picture.sight, picture.rendering)
    else:
        _draw_plane(axes, picture)
    if picture.has_colour_bar:
        _draw_colour_bar(axes, picture)
    for points, is_line in picture.particles:
        _draw_particles(axes, picture, points, is_line)
    return axes


def _draw_curve(axes: Axes, picture: Picture) -> None:
    x, scale = picture.grid.axes()[0], picture.scale
    axes.plot(x, picture.values[:, 0])
    axes.set(xlabel=picture.domain.axes[0], ylabel=picture.label)
    axes.update_datalim([(x[0], scale.low), (x[0], scale.high)])
    axes.autoscale_view()


def _draw_plane(axes: Axes, picture: Picture) -> None:
    grid, scale = picture.grid, picture.scale
    left, bottom = np.subtract(grid.origin, np.divide(grid.spacing, 2))
    extent = (left, left + grid.size[0], bottom, bottom + grid.size[1])
    blank = UNKNOWN if picture.domain.open or picture.land is not None else WALL
    colours = matplotlib.colormaps.get_cmap(scale.colormap).with_extremes(bad=blank)
    if picture.land is not None:
        shown = np.where(picture.land.T[..., None], to_rgba(LAND), 0)
        axes.imshow(shown, origin="lower", extent=extent, zorder=0.5)
    image = (FineImage if picture.is_fine and scale.signed else AxesImage)(
        axes, cmap=colours, norm=_norm(scale), origin="lower"
    )
    image.set_data(picture.values.T)
    image.set_clip_path(axes.patch)
    image.set_extent(extent)
    axes.add_image(image)
    across_page, up_page = np.divide(on_page(grid.size), grid.size)
    up_page *= np.divide(*picture.domain.metric(*grid.placed(grid.center))[1::-1])
    axes.set_aspect(up_page / across_page if picture.domain.is_isotropic else "auto")
    across, upward = tuple(picture.domain.section(grid.plane).axes)
    across, upward = DEGREES if picture.domain.is_spherical else (across, upward)
    _label(axes.xaxis, across, *extent[:2])
    _label(axes.yaxis, upward, *extent[2:])
    if picture.lines is not None and (low := np.nanmin(picture.lines)) < (
        high := np.nanmax(picture.lines)
    ):
        x, y = (nodes[::2] for nodes in grid.axes())
        levels = np.linspace(low, high, 16)[1:-1]
        ink = "#0006" if scale.signed else "#fff9"
        axes.contour(
            x, y, picture.lines[::2, ::2].T, levels, colors=ink, linewidths=0.4, linestyles="solid"
        )


def _draw_volume(axes: Axes, picture: Picture, sight: Sight, rendering: Rendering) -> None:
    """The axes count pixels. The box's edges carry the coordinates."""
    opacity = rendering.opacity[..., None]
    colours = np.clip(np.append(rendering.colours / np.maximum(opacity, 1e-6), opacity, 2), 0, 1)
    width, height = sight.pixels
    extent = (0, width, 0, height)
    axes.imshow(colours.transpose(1, 0, 2), origin="lower", extent=extent, zorder=1)
    for edge in sight.edges:
        axes.plot(*edge.ends.T, color=EDGE, lw=0.5, alpha=0.7, zorder=2 if edge.faces else 0.5)
    for edge, away in sight.labelled_edges():
        for share, text in edge_labels(picture.domain, sight.box, edge.axis):
            x, y = edge.ends[0] + share * (edge.ends[1] - edge.ends[0]) + away * width / 30
            slant = math.degrees(math.atan2(*(edge.ends[1] - edge.ends[0])[::-1])) * (len(text) > 3)
            turned = (slant + 90) % 180 - 90
            axes.text(x, y, text, color=EDGE, size=8, ha="center", va="center", rotation=turned)
    margin = width / 50
    axes.set(xlim=(-margin, width + margin), ylim=(-margin, height + margin), xticks=[], yticks=[])
    axes.set_facecolor(BACKGROUND)


def edge_labels(domain: Domain, box: Grid, axis: int) -> list[tuple[float, str]]:
    """Along an edge of a box: the axis's name, and round values near both its ends."""
    start, side, name = box.origin[axis], box.size[axis], domain.axes[axis]
    digits, offset = -math.floor(math.log10(side / 6)), 0.0
    if side < 1e-3 * abs(start):  # what both have in common goes with the name
        offset = round(start + side / 2, digits)
        name += f" {'+' if offset < 0 else '−'} {abs(offset):.15g}"
    shares = (0.08, 0.92) if offset else (0.16, 0.84)
    marks = (round(start + share * side - offset, digits) + 0 for share in shares)
    ends = [((at + offset - start) / side, f"{at:.5g}".replace("-", "−")) for at in marks]
    return [(0.5, name), *ends]


def _norm(scale: Scale) -> Normalize:
    if scale.is_linear:
        return Normalize(scale.low, scale.high)
    return AsinhNorm(scale.knee, scale.low, scale.high)


def _draw_colour_bar(axes: Axes, picture: Picture) -> None:
    scale, bar = picture.scale, axes.inset_axes((1.03, 0.0, 0.04, 1.0))
    shown = ScalarMappable(_norm(scale), scale.colormap) if picture.sight else axes.images[-1]
    axes.figure.colorbar(shown, cax=bar, extend="both", extendfrac=0.025, label=picture.label)
    marks = [] if scale.is_linear else scale.round_values()
    if len(marks) < 3:
        _label(bar.yaxis, picture.label, scale.low, scale.high, 7)
    else:
        bar.yaxis.set_ticks(marks, [f"{mark:g}".replace("-", "−") for mark in marks])
    bar.minorticks_off()


def _draw_particles(axes: Axes, picture: Picture, points: Array, is_line: bool) -> None:
    """At their periodic images nearest to the middle of the view, projected on its plane."""
    grid, size = picture.grid, min(picture.domain.size)
    images = picture.domain.nearest_images(points, grid.placed(grid.center))
    wraps = (np.abs(np.diff(images - points)) > size / 2).any(0)
    points = grid.plane.coordinates(images) if grid.plane else images
    if picture.sight:
        box = picture.sight.box
        is_inside = (np.abs(images.T - box.center) <= np.divide(box.size, 2) * (1 + 1e-9)).all(1)
        points = np.where(is_inside, picture.sight.projected(images.T)[:, :2].T, np.nan)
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
