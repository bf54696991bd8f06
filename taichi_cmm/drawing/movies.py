"""Films, through a run's stored times or down into one of them."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from ..readout.evaluation import Evaluator
from .picture import Picture, draw
from .view import View

SUFFIXES = (".mp4", ".gif")


def through_time(
    evaluator_at: Callable[[float], Evaluator], times: Sequence[float], name: str, view: View
) -> Iterator[Picture]:
    """One picture for each time. The colour range only ever widens, so it does not flicker."""
    view, scale = replace(view, lines=bool(view.lines)), None
    # The first picture may be blank, so the last one chooses the colours.
    (last,) = replace(view, n=64).take(evaluator_at(times[-1]), [name])
    for time in times:
        (picture,) = replace(view, colormap=last.scale.colormap).take(evaluator_at(time), [name])
        if np.nan_to_num(picture.values).any():
            scale = scale.merged(picture.scale) if scale and not view.range else picture.scale
        yield replace(picture, scale=scale or picture.scale)


def zoom_flight(
    evaluator: Evaluator, name: str, view: View, zooms: Iterable[float]
) -> Iterator[Picture]:
    """The range follows the zoom, and the colour map stays that of the first picture."""
    for zoom in zooms:
        yield (picture := view.close_up(evaluator, name, zoom))
        view = replace(view, colormap=picture.scale.colormap)


def write(pictures: Iterator[Picture], path: Path, fps: float) -> None:
    frames = map(_frame, pictures)
    first = next(frames)
    with replacing(path) as partial:
        if path.suffix.lower() == ".gif":
            rest = [Image.fromarray(frame).quantize() for frame in frames]
            opening = Image.fromarray(first).quantize()
            opening.save(partial, save_all=True, append_images=rest, duration=1000 / fps, loop=0)
            return
        encoder = imageio_ffmpeg.write_frames(
            str(partial.resolve()), first.shape[1::-1], fps=fps, quality=8, macro_block_size=2
        )
        with contextlib.closing(encoder):
            for frame in itertools.chain([None, first], frames):  # None starts the generator
                encoder.send(frame)
        if not partial.exists() or not partial.stat().st_size:
            raise RunError(f"ffmpeg did not write {path}. A .gif needs no encoder.")


def _frame(picture: Picture) -> Array:
    # A fixed layout, or the picture would jump as the tick labels change.
    figure = Figure(figsize=(7.2, 6.0), dpi=10 * max(8, round(max(picture.grid.shape) / 50)))
    draw(figure.add_axes((0.12, 0.1, 0.68, 0.82)), picture)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    return np.ascontiguousarray(pixels[: len(pixels) // 2 * 2, : pixels.shape[1] // 2 * 2, :3])
