"""The fields in a table, which has a line for each point or a row for each x."""

import math
import re

import numpy as np
import pandas
import xarray

from ..errors import InputError
from ..grid import Array, Axes
from . import names
from .tables import cells_of, is_number, numbers_in, numeric


def arrays_in(
    text: str, source: str, axes: Axes, decimal: str | None
) -> dict[str, xarray.DataArray]:
    cells, wanted = cells_of(text, source, axes), names.roles(axes)
    if {*wanted} <= {*names.roles_among(cells.columns, axes)}:
        cells = numeric(cells, any)
        return _by_points(numbers_in(cells, source, decimal), [*cells.columns], source, axes)
    corner = cells.iat[0, 0]
    is_bordered = cells.shape[1] > 4 and not is_number(corner)
    if is_bordered:
        cells.iat[0, 0] = "0"
    table = numbers_in(cells, source, decimal)
    if 3 <= table.shape[1] <= len(table) / 4 and _is_lattice(table[:, :2]):
        raise InputError(
            f"{source} lists a point on each line, but does not say which column is which. "
            f"Start it with a header that names them, such as {','.join(wanted)},vorticity."
        )
    return {"values": _by_rows(table, corner if is_bordered else None, source)}


def _by_points(
    table: Array, titles: list[str], source: str, axes: Axes
) -> dict[str, xarray.DataArray]:
    """Each line has a point's coordinates, perhaps a time, and the values there."""
    roles = names.roles(axes)
    keys = names.columns_of(titles, roles, axes, source)
    if not np.isfinite(table[:, keys]).all():
        raise InputError(f"{source} has a coordinate that is NaN or infinite. Correct it.")
    records = len(table) / math.prod(len({*_levels(table[:, key])}) for key in keys)
    for n, role in enumerate(names.roles_among(titles, axes)):
        if role == "t" and len({*table[:, n]}) == math.ceil(records):  # T may be a temperature
            roles, keys = ("t", *roles), [n, *keys]
            break
    nodes = pandas.MultiIndex.from_arrays([_levels(table[:, key]) for key in keys], names=roles)
    if np.prod(nodes.levshape, dtype=float) != len(nodes) or not nodes.is_unique:
        counts = " and ".join(map("{} of {}".format, nodes.levshape, roles))
        raise InputError(
            f"{source} lists {len(table)} points, which do not fill a grid: their coordinates "
            f"have the values {counts}. Give each node of a grid exactly once."
        )
    fields = (n for n, title in enumerate(titles) if title and n not in keys)
    return {titles[n]: pandas.Series(table[:, n], nodes).to_xarray() for n in fields}


def _by_rows(table: Array, corner: str | None, source: str) -> xarray.DataArray:
    """A matrix, perhaps with coordinates along its first row and column."""
    top, left = (len(t) > 1 and _is_ramp(t[0, 1:]) > _is_ramp(t[1, 1:]) for t in (table, table.T))
    if corner is not None or (top and left):
        if abs(np.sign(np.diff(table[0, 1:])).sum()) < table.shape[1] - 2:
            raise InputError(f"{source} starts with {corner!r}, which is no number.")
        first = names.role(re.split(r"[\\/]", corner or "")[0])
        dimensions = {"x": ("x", "y"), "y": ("y", "x")}.get(first or "")
        return xarray.DataArray(table[1:, 1:], [table[1:, 0], table[0, 1:]], dimensions)
    for edge, which, is_ramp in ((table[0], "row", top), (table[:, 0], "column", left)):
        if is_ramp or (len(edge) > 3 and names.is_count(edge)):
            raise InputError(
                f"the first {which} of {source} runs {edge[0]:g}, {edge[1]:g}, ..., like an index "
                "or a coordinate. Save the values alone, or with coordinates along both edges."
            )
    return xarray.DataArray(table)


def _levels(column: Array) -> Array:
    """A coordinate, with values that differ only by round-off made equal."""
    ordered = np.unique(column)
    levels = ordered[np.r_[True, np.diff(ordered) > 1e-7 * np.ptp(ordered)]]
    return np.asarray(levels[np.searchsorted(levels, column, "right") - 1])


def _is_lattice(points: Array) -> bool:
    nx, ny = (len(np.unique(_levels(column))) for column in points.T)
    return min(nx, ny) >= 4 and nx * ny == len(points)


def _is_ramp(line: Array) -> bool:
    steps = np.diff(line)
    return len(line) > 4 and bool(np.ptp(steps) < 0.02 * np.abs(steps).min())
