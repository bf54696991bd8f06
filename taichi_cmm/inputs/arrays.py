"""Takes one field out of a file: the variable, the time, which axis is which, and where."""

import itertools
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, InputWarning, canonical, choose
from ..grid import Array
from . import formats, names
from .coordinates import IGNORE, Gridded
from .formats import Variable
from .values import number

# What a run's files record beside a field, because the periodic values do not hold it.
RECORDED = ("mean_flow", "mean_field", "stratification")
_UNREADABLE = (
    OSError,
    ValueError,
    TypeError,
    LookupError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Choice:
    """What the user has said about a file: the other keys of `{file = ...}`."""

    variable: str | None = None
    axes: str | None = None
    time: Any = None
    index: Any = None
    coordinates: Any = True  # or False, or the names of their variables
    endpoint: bool | None = None


def read_array(
    path: Path, key: str, choice: Choice = Choice(), axes: str = "xy"
) -> Gridded | list[Gridded]:
    """The variable that is chosen, or else the one named `key`, or else a vector's components."""
    try:
        with formats.open_variables(path, axes) as variables:
            picked = _pick(variables, key, choice.variable, path, axes)
            arrays = [_Field(variables, n, str(path), choice, axes).gridded() for n in picked]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except FileNotFoundError:
        raise InputError(
            f"{key}: there is no file {path} (paths start at the case file)."
        ) from None
    except _UNREADABLE as error:
        reason = "it holds Python objects" if "pickle" in str(error) else error
        raise InputError(f"{key}: {path} cannot be read as {path.suffix}: {reason}.") from None
    return arrays if len(arrays) > 1 else arrays[0]


def from_library(data: Any, axes: str) -> Any:
    """An array of xarray, h5py, netCDF4 or pandas as `Gridded`; anything else as it is."""
    if isinstance(data, h5py.Dataset):
        if not data:
            raise InputError("an h5py dataset's file is closed. Make the model while it is open.")
        variables, name = formats.hdf5_variables(data.file), data.name.strip("/")
        source = f"the dataset {name}"
    elif all(hasattr(data, attribute) for attribute in ("dims", "coords", "attrs", "name")):
        variables, name = formats.xarray_variables(data), ""
        source = f"the DataArray {data.name}" if data.name else "the DataArray"
    elif type(data).__name__ == "Dataset" and hasattr(data, "data_vars"):
        held = ", ".join(map(str, data.data_vars))
        raise InputError(f"an xarray Dataset is no field. Take one of its variables: {held}.")
    elif hasattr(data, "ncattrs") and hasattr(data, "group"):
        variables, name = formats.netcdf4_variables(data.group()), data.name
        source = f"the variable {name}"
    elif hasattr(data, "columns") and hasattr(data, "to_numpy"):
        variables, name, source = {"": formats.table_variable(data)}, "", "the DataFrame"
    else:
        return data
    if len(variables[name].shape) < 2:
        return variables[name].read(...)
    return _Field(variables, name, source, Choice(), axes).gridded()


def _pick(
    variables: Mapping[str, Variable], key: str, wanted: str | None, path: Path, axes: str
) -> list[str]:
    fields = [n for n, v in variables.items() if sum(side > 1 for side in v.shape) >= 2]
    found = [name for name in fields if names.role(name, axes) not in names.roles(axes)] or fields

    def named(*spellings: str) -> list[str]:
        plain = {canonical(spelling) for spelling in spellings}
        exact = [name for name in fields if name in spellings]
        return exact or [name for name in fields if {canonical(name), names.bare(name)} & plain]

    def component(name: str) -> list[str]:
        return named(name) or named(*names.COMPONENTS.get(name, ()))

    matches = named(wanted.strip("/")) if wanted else component(key)
    if len(matches) == 1:
        return matches
    if not wanted and len(found) <= 1 and len(found or variables) == 1:
        return found or list(variables)
    parts = [component(f"{key}_{axis}") for axis in names.roles(axes)]
    if not wanted and all(len(part) == 1 for part in parts):
        return [name for (name,) in parts]
    raise InputError(
        f"{path} has no single array named '{wanted or key}'; its arrays are: "
        f'{", ".join(found) or "none"}. Choose with {{file = "{path.name}", variable = "..."}}.'
    )


class _Field:
    """Works out the role of each of a variable's axes: a coordinate, the time or the components."""

    def __init__(
        self, variables: Mapping[str, Variable], name: str, source: str, choice: Choice, axes: str
    ) -> None:
        self._variable = variable = variables[name]
        self._source, self._choice, self._axes = source, choice, axes
        self._roles = names.roles(axes)
        self._others = {other: v for other, v in variables.items() if other != name}
        self._group = name.rpartition("/")[0]
        dimensions = variable.dimensions or ("",) * len(variable.shape)
        self._names = dict(enumerate(dimensions))
        self._scales = dict(enumerate(variable.scales))
        self._long = [d for d, side in enumerate(variable.shape) if side > 1]

    def gridded(self) -> Gridded:
        shape = self._variable.shape
        index: list[Any] = [slice(None) if side > 1 else 0 for side in shape]
        if (time_axis := self._time_axis()) is not None:
            index[time_axis] = self._moment(time_axis)
        kept = [d for d in self._long if d != time_axis]
        values = self._variable.read(tuple(index))
        space = [d for d in kept if shape[d] > len(self._roles)]
        if len(space) != len(self._roles):
            return Gridded(values, self._source)  # its shape is refused where it is used
        space = self._orient(space)
        values = values.transpose([kept.index(d) for d in (*(set(kept) - {*space}), *space)])
        coordinates = []
        for place, d in enumerate(space, -len(space)):
            scale = None if self._scales.get(d) is None else np.asarray(self._scales[d])
            if scale is not None and (scale.dtype.kind not in "iuf" or scale.shape != (shape[d],)):
                scale = None
            if scale is not None and scale[0] > scale[-1]:
                scale, values = scale[::-1], np.flip(values, place)
            coordinates.append(None if self._choice.coordinates is False else scale)
        about = self._variable.attributes
        settings = {key: np.squeeze(about[key]) for key in RECORDED if key in about}
        if about.get("source") == "taichi-cmm" and "long_name" not in about:
            settings = dict.fromkeys(RECORDED)  # format 1 did not record them
        return Gridded(values, self._source, tuple(coordinates), self._choice.endpoint, settings)

    def _role(self, d: int) -> str | None:
        return names.role(self._names[d], self._axes)

    def _beside(self, role: str) -> dict[str, Array]:
        """The other variables that are named like a coordinate, those of the same group first."""
        listed = self._choice.coordinates
        if isinstance(listed, list | tuple) and role != "t":
            name = listed[self._roles.index(role)]
            if name not in self._others:
                raise InputError(f"{self._source} has no '{name}': {', '.join(self._others)}.")
            return {name: np.squeeze(self._others[name].read(...))}
        found = [name for name in self._others if names.role(name, self._axes) == role]
        near = [name for name in found if name.rpartition("/")[0] == self._group]
        return {name: np.squeeze(self._others[name].read(...)) for name in near or found}

    def _time_axis(self) -> int | None:
        shape, choice = self._variable.shape, self._choice
        asked = choice.time is not None or choice.index is not None
        if named := [d for d in self._names if self._role(d) == "t"]:
            return named[0]
        unknown = [d for d in self._long if self._role(d) is None]
        extra = len(self._long) - len(self._roles)
        is_vector = extra == 1 and len(self._roles) in shape and not asked
        if extra < 1 or is_vector or not unknown:
            if choice.time is not None or choice.index not in (None, 0, -1):
                raise InputError(f"{self._source} holds one time only; remove `time` or `index`.")
            return None
        ends = [unknown[-1], unknown[0]] if self._variable.time_last else [unknown[0], unknown[-1]]
        for times in self._beside("t").values():
            for d in (d for d in ends if times.shape == (shape[d],)):
                self._scales[d] = times
                return d
        sides = [shape[d] for d in self._long]
        return next((d for d in ends if sides.count(shape[d]) == 1 < len(set(sides)) < 3), ends[0])

    def _moment(self, d: int) -> int:
        count, choice, scale = self._variable.shape[d], self._choice, self._scales.get(d)
        times = None if scale is None or scale.dtype.kind not in "iuf" else np.asarray(scale, float)
        held = f"{self._source} holds {count} times" + ("" if self._role(d) else " or slices")
        if times is not None:
            shown = [f"{time:g}" for time in times]
            held += ": " + ", ".join(shown if count <= 12 else [*shown[:6], "...", *shown[-3:]])
        if choice.time is not None and choice.index is not None:
            raise InputError("`time` and `index` both choose the moment. Give only one.")
        if choice.index is not None:
            index = number(choice.index, "index")
            if index != round(index) or not -count <= index < count:
                raise InputError(f"index = {index:g}, but {held}. The first is 0, the last -1.")
            return round(index) % count
        if choice.time is not None:
            wanted = number(choice.time, "time")
            if times is None:
                raise InputError(f"{held}, but does not say which. Choose with `index`.")
            nearest = int(np.abs(times - wanted).argmin())
            if abs(times[nearest] - wanted) > 1e-5 * abs(wanted) + 1e-12 * np.abs(times).max():
                raise InputError(f"time = {wanted:g} is not stored. {held}.")
            return nearest
        if count != 1:
            raise InputError(
                f"{held}. Choose one: {{file = ..., time = ...}} or `index = -1`, or in Python "
                "by slicing."
            )
        return 0

    def _orient(self, space: list[int]) -> list[int]:
        """The axes of x, y and perhaps z, whose coordinates are then among the scales."""
        usual, stated = "".join(self._roles), self._choice.axes
        orders = ["".join(order) for order in itertools.permutations(usual)]
        if stated is not None:
            letters = "".join(filter(str.isalpha, str(stated))).lower().replace(self._axes[1], "y")
            stated = choose("axes", letters, orders)
        known = {role: d for d in space if (role := self._role(d)) and role in self._roles}
        titles = [self._names[d] for d in space]
        lines = {role: self._lines(role, space, known) for role in self._roles}
        for role, found in lines.items():
            if len({d for d, _ in found}) == 1:
                known.setdefault(role, found[0][0])
        fitting = [o for o in orders if all(space[o.index(role)] == d for role, d in known.items())]
        if not fitting:
            raise InputError(f"{self._source} has two coordinates along the same axis. {IGNORE}")
        if stated and stated not in fitting:
            raise InputError(f"{self._source} has its axes as {fitting[0]}, but axes = {stated!r}.")
        is_open = not stated and len(fitting) > 1
        if is_open and not all(t.startswith("dim_") or not t for t in titles):
            raise InputError(
                f"{self._source} has dimensions {titles}, which do not say which is x. State it: "
                f'{{file = ..., axes = "{usual}"}} or "{usual[::-1]}", or in Python rename them.'
            )
        if is_open and any(lines.values()):
            warnings.warn(
                f"{self._source} does not say which axis is x, so it is read as "
                f"[{', '.join(fitting[0])}]. If it was made with meshgrid, give axes = "
                f'"yx{usual[2:]}"; axes = "{fitting[0]}" ends this warning.',
                InputWarning,
                stacklevel=2,
            )
        oriented = [space[(stated or fitting[0]).index(role)] for role in self._roles]
        for role, d in zip(self._roles, oriented, strict=True):
            scales = [scale for axis, scale in lines[role] if axis == d]
            if self._choice.coordinates and any(not np.array_equal(s, scales[0]) for s in scales):
                several = ", ".join(self._beside(role))
                raise InputError(
                    f"{self._source} has several {role} coordinates ({several}). "
                    'Name the field\'s own: coordinates = ["...", "..."].'
                )
            self._scales[d] = scales[0] if scales else self._scales.get(d)
        return oriented

    def _lines(self, role: str, space: list[int], known: dict[str, int]) -> list[tuple[int, Array]]:
        """Coordinates that lie beside the field, each with an axis that it could belong to."""
        listed = isinstance(self._choice.coordinates, list | tuple)
        if role in known and self._scales.get(known[role]) is not None and not listed:
            return []
        sides, found = [self._variable.shape[d] for d in space], []
        for name, values in self._beside(role).items():
            is_certain = self._choice.coordinates and (
                listed or names.bare(name) in (role, 2 * role)
            )
            if values.dtype.kind not in "iuf":
                continue
            if list(values.shape) == sides:  # from meshgrid
                by_axis = (
                    np.moveaxis(values, n, 0).reshape(side, -1) for n, side in enumerate(sides)
                )
                along = [
                    (d, rows[:, 0])
                    for d, rows in zip(space, by_axis, strict=True)
                    if np.ptp(rows, 1).max() <= 1e-6 * np.ptp(values)
                ]
                found += along
                if not along and is_certain:
                    raise InputError(
                        f"{self._source} has an uneven grid: {name} varies along several axes. "
                        "Interpolate the data to an even grid first."
                    )
            elif values.ndim == 1 and (is_certain or len(set(np.sign(np.diff(values)))) == 1):
                found += [
                    (d, values) for d, n in zip(space, sides, strict=True) if n == len(values)
                ]
                if is_certain and len(values) not in sides and len(values) - 1 in sides:
                    raise InputError(
                        f"{name} in {self._source} has one value more than the field has rows, "
                        f"like cell edges. Save the coordinates of the values themselves. {IGNORE}"
                    )
        return found


def component(array: Gridded, index: int) -> Gridded:
    return replace(array, values=array.values[index])
