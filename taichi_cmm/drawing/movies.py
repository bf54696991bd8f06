"""Films, through a run's stored times or down into one of them."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..device.limits import require_memory
from ..files.outputs import writing
from ..grid import Array
from ..readout.evaluation import Evaluator
from .picture import Picture, draw
from .scale import Scale
from .view import View

SUFFIXES = (".mp4", ".gif")
MAX_FRAMES = 10_000  # of a flight
FPS = (0.01, 1000)  # what the formats can hold
EFFORT = 0.2  # of the pixels' filter: noise shows less in a film, which has many pictures


def through_time(
    evaluator_at: Callable[[float], Evaluator], times: Sequence[float], name: str, view: View
) -> Iterator[Picture]:
    """One picture for each time. The colour range only ever widens, so it does not flicker."""
    # The first picture may be blank, so the last one chooses the colours.
    (last,) = replace(view, n=min(view.n, 160), effort=0).take(evaluator_at(times[-1]), [name])
    view, widest = replace(view, colormap=last.scale.colormap, effort=EFFORT), list[Scale]()

    def widened(scale: Scale) -> Scale:
        if not scale.is_flat:
            widest[:] = [widest[0].merged(scale) if widest else scale]
        return replace(
            widest[0] if widest else scale, knee=last.scale.knee, is_hollow=last.scale.is_hollow
        )

    for time in times:
        yield from view.take(evaluator_at(time), [name], widened)


def zoom_flight(
    evaluator: Evaluator, name: str, view: View, zooms: Iterable[float]
) -> Iterator[Picture]:
    """The range follows the zoom, and the colour map stays that of the first picture."""
    view = replace(view, effort=EFFORT)
    for zoom in zooms:
        yield (picture := view.close_up(evaluator, name, zoom))
        view = replace(view, colormap=picture.scale.colormap)


def write(pictures: Iterator[Picture], count: int, path: Path, fps: float) -> None:
    frames = map(_frame, pictures)
    first = next(frames)
    if path.suffix.lower() == ".gif":
        require_memory(count * first.size, f"a .gif of {count:,} frames", "Write an .mp4.")
        with writing(path) as partial:
            rest = [Image.fromarray(frame).quantize() for frame in frames]
            opening = Image.fromarray(first).quantize()
            opening.save(partial, save_all=True, append_images=rest, duration=1000 / fps, loop=0)
        return
    with writing(path, functools.partial(_check_whole, count)) as partial:
        options = {"fps": fps, "quality": 8, "macro_block_size": 2, "ffmpeg_log_level": "quiet"}
        encoder = imageio_ffmpeg.write_frames(str(partial.resolve()), first.shape[1::-1], **options)
        # If ffmpeg ends early, the check says so.
        with contextlib.closing(encoder):
            for frame in itertools.chain([None, first], frames):  # None starts the generator
                try:
                    encoder.send(frame)
                except OSError:
                    break


def _check_whole(count: int, path: Path) -> None:
    """Nothing tells of an ffmpeg that has failed, so the film is read back."""
    with contextlib.suppress(RuntimeError):
        if imageio_ffmpeg.count_frames_and_secs(str(path.resolve()))[0] == count:
            return
    raise OSError("ffmpeg has not written the whole film. Check that there is room for it")


def _frame(picture: Picture) -> Array:
    pixels = picture.sight.pixels if picture.sight else picture.grid.shape
    # A fixed layout, or the picture would jump as the tick labels change.
    figure = Figure(figsize=(7.2, 6.0), dpi=10 * max(8, round(max(pixels) / 50)))
    draw(figure.add_axes((0.12, 0.1, 0.68, 0.8)), picture)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())
    return np.ascontiguousarray(image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2, :3])
