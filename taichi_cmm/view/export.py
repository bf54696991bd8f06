"""Writes one sampled field, a few rows at a time so that no second copy is made."""

from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image

from ..files import netcdf
from ..files.safe import replacing
from ..grid import Array, Grid
from ..models import Model
from ..plots.scale import Scale, shown

SUFFIXES = (".npy", ".nc", ".png")


def export(path: Path, model: Model, name: str, values: Array, grid: Grid, time: float) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, values)
        elif values.ndim == 1 and path.suffix.lower() == ".nc":
            nodes = netcdf.coordinate(model.axes[0], "X", grid.axes()[0])
            field = netcdf.Variable(name, nodes.dimensions, model.attributes(name), values)
            file.write(netcdf.header([nodes, field], {"time": time}))
        elif path.suffix.lower() == ".png":
            values = np.repeat(values[:, None], grid.shape[1], 1) if values.ndim == 1 else values
            _picture(model, name, values).save(file, "PNG", compress_level=3)
        else:
            (x, *others), axes = grid.axes(), tuple(model.domain.section(grid.plane).axes)
            marks = [axis.upper() for axis in axes] if grid.plane else "XYZ"
            variables = list(map(netcdf.coordinate, axes, marks, (None, *others)))
            about = axes, model.attributes(name), None, values.itemsize
            names = model.part_names(name, values.ndim > grid.dimension)
            variables += [netcdf.Variable(component, *about) for component in names]
            where = {"plane": grid.plane.equation(15)} if grid.plane else {}
            file.write(netcdf.header(variables, {"time": time, **where}))
            planes = values.reshape(-1, *grid.shape)
            for index, position in enumerate(x):
                file.write(netcdf.record(position, list(planes[:, index])))
            file.flush()
            netcdf.set_count(partial, len(x))


def _picture(model: Model, name: str, values: Array) -> Image.Image:
    """One pixel a node, x to the right and y up."""
    nx, ny = values.shape[-2:]
    step = max(1, nx // 1024)
    scale = Scale.fitting(model.styles[name], shown(model, name, values[..., ::step, ::step]))
    shades = np.empty((ny, nx), np.uint8)
    for first in range(0, nx, 64):
        level = (shown(model, name, values[..., first : first + 64, :]) - scale.low) / (
            scale.high - scale.low
        )
        shades[::-1, first : first + 64] = np.clip(256 * level, 0, 255).T
    picture = Image.fromarray(shades)
    palette = matplotlib.colormaps[scale.colormap](np.arange(256), bytes=True)
    picture.putpalette(np.asarray(palette)[:, :3].tobytes())
    return picture
