"""Films, through a run's stored times or down into one of them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..errors import RunError
from ..files.safe import replacing
from ..grid import Array
from ..plots.picture import Picture, moment, remark
from ..plots.scale import Scale
from ..runs.run import Run
from ..solution import Solution
from .figures import View

SUFFIXES = (".mp4", ".gif")


def through_time(run: Run, name: str, view: View) -> Iterator[Array]:
    """One frame for each stored time. The colour range only ever widens, so it does not flicker."""
    view, scale = view.plain(), None
    # The first frame may be blank, so the last one chooses the colours.
    palette = view.look.scale(replace(view, n=64).take(run.seek(None), [name])[0]).colormap
    for time in run.times:
        (picture,) = view.take(run.seek(time), [name])
        fitted = replace(view.look.scale(picture), palette=palette)
        if picture.values.any():
            fitted = scale = scale.merged(fitted) if scale and not view.look.range else fitted
        yield _frame(view, picture, time, scale or fitted)


def zoom_flight(
    solution: Solution, name: str, view: View, widths: Iterable[float]
) -> Iterator[Array]:
    """The range follows the zoom, and the colour map stays that of the first frame."""
    palette = None
    for width in widths:
        (picture,) = replace(view.plain(), width=width).take(solution, [name])
        zoom = f"×{min(solution.model.size) / width:,.0f}{remark(picture.grid, solution.cutoff)}"
        picture.heading = f"{moment(picture.grid, solution.time)}, {zoom}"
        scale = view.look.scale(picture)
        palette = palette or scale.colormap
        yield _frame(view, picture, solution.time, replace(scale, palette=palette))


def write(frames: Iterator[Array], path: Path, fps: float) -> None:
    first = next(frames)
    with replacing(path) as partial:
        if path.suffix.lower() == ".gif":
            rest = [Image.fromarray(frame).quantize() for frame in frames]
            opening = Image.fromarray(first).quantize()
            opening.save(partial, save_all=True, append_images=rest, duration=1000 / fps, loop=0)
            return
        size = first.shape[1], first.shape[0]
        encoder = imageio_ffmpeg.write_frames(
            str(partial.resolve()), size, fps=fps, quality=8, macro_block_size=2
        )
        encoder.send(None)
        try:
            encoder.send(first)
            for frame in frames:
                encoder.send(frame)
        finally:
            encoder.close()
        if not partial.exists() or not partial.stat().st_size:
            raise RunError(f"ffmpeg did not write {path}. A .gif needs no encoder.")


def _frame(view: View, picture: Picture, time: float, scale: Scale) -> Array:
    # A fixed layout, or the picture would jump as the tick labels change.
    figure = Figure(figsize=(7.2, 6.0), dpi=10 * max(8, round(max(picture.grid.shape) / 50)))
    axes = figure.add_axes((0.12, 0.1, 0.68, 0.82))
    view.draw(axes, picture, time, scale)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    return np.ascontiguousarray(pixels[: len(pixels) // 2 * 2, : pixels.shape[1] // 2 * 2, :3])
