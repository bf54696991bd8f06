"""Films, through a run's stored times or down into one of them."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..errors import RunError
from ..grid import Array, Pair
from ..plots.picture import Picture, draw, remark, take
from ..plots.scale import Scale
from ..runs.files import replacing
from ..runs.run import Run
from ..solution import Solution
from . import figures

SUFFIXES = (".mp4", ".gif")


def through_time(
    run: Run, name: str, n: int, center: Pair | None, width: float | None
) -> Iterator[Array]:
    """One frame for each stored time. The colour range only ever widens, so it does not flicker."""
    scale = None
    for time in run.times:
        solution = run.seek(time)
        grid = figures.window(solution, n, center, width)
        (picture,) = take(solution.evaluator, [name], grid)
        if picture.values.any():
            fitted = Scale.fitting(picture.style, picture.values)
            scale = scale.merged(fitted) if scale else fitted
        yield _frame(picture, scale)


def zoom_flight(
    solution: Solution, name: str, n: int, center: Pair | None, widths: Iterable[float]
) -> Iterator[Array]:
    for width in widths:
        grid = figures.window(solution, n, center, width)
        heading = f"t = {solution.time:g}, ×{min(solution.model.size) / width:,.0f}"
        (picture,) = take(solution.evaluator, [name], grid)
        picture.heading = heading + remark(grid, solution.cutoff)
        yield _frame(picture, None)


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


def _frame(picture: Picture, scale: Scale | None) -> Array:
    # A fixed layout, or the picture would jump as the tick labels change.
    figure = Figure(figsize=(7.2, 6.0), dpi=10 * max(8, round(max(picture.grid.shape) / 50)))
    axes = figure.add_axes((0.12, 0.1, 0.68, 0.82))
    picture.lines = None
    draw(axes, picture, scale)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    return np.ascontiguousarray(pixels[: len(pixels) // 2 * 2, : pixels.shape[1] // 2 * 2, :3])
