"""Sampled fields in forms that other programs read: NumPy, NetCDF, PNG and xarray."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .errors import warn
from .files import netcdf
from .files.safe import replacing
from .grid import Array, Grid
from .inputs import walls
from .models import Model
from .readout.evaluation import Evaluator, Progress

SUFFIXES = (".npy", ".nc", ".png")


def sampled(
    evaluator: Evaluator, names: Sequence[str], grid: Grid, progress: Progress | None = None
) -> dict[str, Array]:
    """On a window between the walls. An oblique plane must pass them, and has NaN beyond."""
    domain = evaluator.state.model.domain
    is_beyond, is_oblique = domain.beyond(grid), grid.plane and not grid.plane.axes
    if is_beyond.all() or (is_beyond.any() and not is_oblique):
        corners = grid.placed(np.ix_(*(line[[0, -1]] for line in grid.axes())))
        remedy = "Move its centre, or give a smaller width."
        walls.require_inside(list(corners), "the window", domain, remedy)
    fields = evaluator.on_grid(names, grid, progress)
    if is_beyond.any():
        warn("this plane passes through a wall. Its values beyond the wall are NaN.")
        for values in fields.values():
            values[..., is_beyond] = np.nan
    return fields


def dataset(evaluator: Evaluator, names: Sequence[str], grid: Grid) -> Any:
    import xarray  # slow to import

    model = evaluator.state.model
    axes = model.domain.section(grid.plane).axes
    variables = {
        name: (("component", *axes)[-values.ndim :], values, model.attributes(name))
        for name, values in sampled(evaluator, names, grid).items()
    }
    coordinates = dict(zip(axes, grid.axes(), strict=True)) | {"time": evaluator.state.time}
    about = {"source": "taichi-cmm", "model": model.name, **_plane_attribute(grid)}
    return xarray.Dataset(variables, coordinates, about)


def write(path: Path, model: Model, name: str, values: Array, grid: Grid, time: float) -> None:
    """A few rows at a time, so that no second copy is made. A field may depend on x alone."""
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, values)
        elif path.suffix.lower() == ".png":
            from .drawing.bitmap import bitmap  # Matplotlib is slow to import

            values = np.repeat(values[:, None], grid.shape[1], 1) if values.ndim == 1 else values
            bitmap(model, name, values).save(file, "PNG", compress_level=3)
        else:
            axes = tuple(model.domain.section(grid.plane).axes)[: values.ndim]
            (x, *others), marks = grid.axes(), map(str.upper, axes) if grid.plane else "XYZ"
            variables = list(map(netcdf.coordinate, axes, marks, (None, *others)))
            about = axes, model.attributes(name), None, values.itemsize
            names = model.part_names(name, values.ndim > grid.dimension)
            variables += [netcdf.Variable(component, *about) for component in names]
            file.write(netcdf.header(variables, {"time": time, **_plane_attribute(grid)}))
            parts = values.reshape(len(names), len(x), -1)
            for index, position in enumerate(x):
                file.write(netcdf.record(position, list(parts[:, index])))
            file.flush()
            netcdf.set_count(partial, len(x))


def _plane_attribute(grid: Grid) -> dict[str, str]:
    return {"plane": grid.plane.equation(15)} if grid.plane else {}
