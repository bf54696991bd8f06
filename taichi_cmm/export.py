"""Sampled fields in forms that other programs read: NumPy, NetCDF, PNG and xarray."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .errors import warn
from .files import netcdf
from .files.outputs import writing
from .grid import Array, Domain, Grid
from .inputs import walls
from .models import Model, mean_flow
from .readout.evaluation import Evaluator, Progress

SUFFIXES = (".npy", ".nc", ".png")


def sampled(
    evaluator: Evaluator, names: Sequence[str], grid: Grid, progress: Progress | None = None
) -> dict[str, Array]:
    """On a window between the walls. An oblique plane must pass them, and has NaN beyond."""
    domain = evaluator.model.domain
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


def dataset(evaluator: Evaluator, names: Sequence[str], grids: Mapping[Domain, Grid]) -> Any:
    """An axis on which a later domain has nodes of its own is named after its flow."""
    import xarray  # slow to import

    catalogue, variables = evaluator.model.catalogue, {}
    coordinates: dict[str, Any] = {}
    for domain, grid in grids.items():
        own, axes = [name for name in names if catalogue.domain_of(name) == domain], []
        for axis, nodes in zip(domain.section(grid.plane).axes, grid.axes(), strict=True):
            axis = netcdf.free_name(axis, names)
            if not np.array_equal(coordinates.setdefault(axis, nodes), nodes):
                coordinates[axis := f"{axis}_{catalogue.flow_of(own[0])}"] = nodes
            axes.append(axis)
        for name, values in sampled(evaluator, own, grid).items():
            dimensions = ("component", *axes)[-values.ndim :]
            variables[name] = dimensions, values, attributes(evaluator, name)
    about = {"source": "taichi-cmm", "model": evaluator.model.name, **_of_file(evaluator, grid)}
    known = units(evaluator.model)
    coordinates = {axis: (axis, nodes, known.get(axis)) for axis, nodes in coordinates.items()}
    coordinates["time"] = (), evaluator.time, known.get("time")
    return xarray.Dataset(variables, coordinates, about)


def units(model: Model) -> dict[str, dict[str, str]]:
    """The attributes that say so of the time and the coordinates, if they have any."""
    found = {"time": model.clock.attributes} if model.clock.is_in_seconds else {}
    degrees = {"x": {"units": "degrees_east"}, "y": {"units": "degrees_north"}}
    return found | (degrees if model.domain.is_spherical else {})


def attributes(evaluator: Evaluator, name: str) -> dict[str, Any]:
    """A vorticity and a stream function leave out the mean flow, which may change."""
    catalogue = evaluator.model.catalogue
    about, whole = catalogue.attributes(name), catalogue.component_fields.get(name, [name])[0]
    if catalogue.plain_name(whole) == "stream_function" and name not in catalogue.tracers:
        about["mean_flow"] = evaluator.mean_velocity(catalogue.flow_of(name))
        of_curl = catalogue.styles["vorticity"].settings if "vorticity" in catalogue.carried else {}
        if whole == "stream_function" and mean_flow.FREE in of_curl:
            about |= mean_flow.present(of_curl, evaluator.state.variables)
    elif mean_flow.FREE in about:
        about |= mean_flow.present(about, evaluator.state.variables)
    return about


def write(
    path: Path, evaluator: Evaluator, name: str, values: Array, grid: Grid, about: Mapping[str, Any]
) -> None:
    """A few rows at a time, so that no second copy is made. A field may depend on x alone."""
    model = evaluator.model
    with writing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".npy":
            # `np.save` would not say if its last bytes found no room.
            values = np.ascontiguousarray(values)
            npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(values))
            file.write(values.data)
        elif path.suffix.lower() == ".png":
            from .drawing.bitmap import bitmap  # Matplotlib is slow to import

            values = np.repeat(values[:, None], grid.shape[1], 1) if values.ndim == 1 else values
            bitmap(model, name, values).save(file, "PNG", compress_level=3)
        else:
            axes = tuple(model.domain.section(grid.plane).axes)[: values.ndim]
            axes = tuple(netcdf.free_name(axis, [name]) for axis in axes)
            (x, *others), marks = grid.axes(), map(str.upper, axes) if grid.plane else "XYZ"
            known = map(units(model).get, axes)
            variables = list(map(netcdf.coordinate, axes, marks, (None, *others), known))
            names = model.catalogue.part_names(name, values.ndim > grid.dimension)
            variables += [
                netcdf.Variable(part, axes, about, None, values.itemsize) for part in names
            ]
            file.write(
                netcdf.header(variables, {"time": evaluator.time, **_of_file(evaluator, grid)})
            )
            parts = values.reshape(len(names), len(x), -1)
            for index, position in enumerate(x):
                file.write(netcdf.record(position, list(parts[:, index])))
            file.flush()
            netcdf.set_count(partial, len(x))


def netcdf_bytes(dataset: Any) -> bytes:
    """Made in memory: on a full disk, the netCDF library would hide the cause, or crash."""
    import netCDF4  # slow to import
    import xarray

    file = netCDF4.Dataset("in memory", "w", format="NETCDF3_64BIT_OFFSET", memory=1)
    dataset.dump_to_store(xarray.backends.NetCDF4DataStore(file))
    return bytes(file.close())


def _of_file(evaluator: Evaluator, grid: Grid) -> dict[str, Any]:
    about: dict[str, Any] = netcdf.resolution(evaluator.state.resolved_until)
    if (clock := evaluator.model.clock).start:
        about["date"] = clock.name(evaluator.time)
    if evaluator.since.time:
        about["since"] = evaluator.since.time
    return about | _plane_attribute(grid)


def _plane_attribute(grid: Grid) -> dict[str, str]:
    return {"plane": grid.plane.equation(15)} if grid.plane else {}
