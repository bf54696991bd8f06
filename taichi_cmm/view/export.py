"""Writes one sampled field, a few rows at a time so that no second copy is made."""

from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image

from ..grid import Array, Grid
from ..io import netcdf
from ..io.files import replacing
from .layers import Scale, scalar

SUFFIXES = (".npy", ".nc", ".png")


def export(path: Path, name: str, values: Array, grid: Grid, time: float) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, values)
        elif path.suffix.lower() == ".png":
            _picture(name, values).save(file, "PNG", compress_level=3)
        else:
            x, y = grid.axes()
            names = [name] if values.ndim == 2 else [f"{name}_x", f"{name}_y"]
            about: dict[str, str | float] = {"source": "taichi-cmm", "time": time}
            file.write(netcdf.header("x", {"y": y}, names, values.dtype, about))
            planes = values.reshape(-1, *grid.shape)
            for index, position in enumerate(x):
                file.write(netcdf.record(position, list(planes[:, index])))
            file.flush()
            netcdf.set_count(partial, len(x))


def _picture(name: str, values: Array) -> Image.Image:
    """One pixel a node, x to the right and y up."""
    nx, ny = values.shape[-2:]
    step = max(1, nx // 1024)
    scale = Scale.fitting(name, scalar(values[..., ::step, ::step]))
    shades = np.empty((ny, nx), np.uint8)
    for first in range(0, nx, 64):
        level = (scalar(values[..., first : first + 64, :]) - scale.low) / (scale.high - scale.low)
        shades[::-1, first : first + 64] = np.clip(256 * level, 0, 255).T
    picture = Image.fromarray(shades)
    palette = matplotlib.colormaps[scale.colormap](np.arange(256), bytes=True)
    picture.putpalette(np.asarray(palette)[:, :3].tobytes())
    return picture
