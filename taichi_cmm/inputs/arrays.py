"""Takes one field out of a file: the variable, the time, which axis is which, and where."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, canonical, choose, warn
from ..grid import Array, Axes
from . import formats, names
from .coordinates import IGNORE, Gridded
from .values import number
from .variable import Variable

# What a run's files record beside a field, because the periodic values do not hold it.
RECORDED = ("mean_flow", "mean_field", "stratification")


@dataclass(frozen=True)
class Choice:
    """What the user has said about a file: the other keys of `{file = ...}`."""

    variable: str | None = None
    axes: str | None = None
    time: Any = None
    index: Any = None
    coordinates: Any = True  # or False, or the names of their variables
    endpoint: bool | str | None = None


def read_array(
    path: Path, key: str, choice: Choice = Choice(), axes: Axes = "xy", folder: Path | None = None
) -> Gridded | list[Gridded]:
    """The variable that is chosen, or else the one named `key`, or else a vector's components."""
    try:
        with formats.open_variables(path, axes, folder) as variables:
            picked = _pick(variables, key, choice.variable, path, axes)
            arrays = [_Field(str(path), v, variables, choice, axes).gridded() for v in picked]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return arrays if len(arrays) > 1 else arrays[0]


def from_library(data: Any, axes: Axes) -> Any:
    """An array of xarray, h5py, netCDF4 or pandas as `Gridded`; anything else as it is."""
    with formats.open_array(data) as found:
        if found is None:
            return data
        return (
            found[1].read()
            if len(found[1].shape) < min(2, len(axes))
            else _Field(*found, Choice(), axes).gridded()
        )


def _pick(
    variables: Mapping[str, Variable], key: str, wanted: str | None, path: Path, axes: Axes
) -> list[Variable]:
    fields = [
        name for name, v in variables.items() if len(v.long_sides) >= min(2, len(axes)) or v.fault
    ]
    found = [name for name in fields if names.role(name, axes) not in names.roles(axes)] or fields

    def distinct(chosen: list[str]) -> list[Variable]:
        return list(dict.fromkeys(variables[name] for name in chosen))

    def named(*spellings: str) -> list[Variable]:
        plain = {canonical(spelling) for spelling in spellings}
        alike = [name for name in fields if {canonical(name), names.bare(name)} & plain]
        return distinct([name for name in fields if name in spellings] or alike)

    def component(name: str) -> list[Variable]:
        return named(name) or named(*names.COMPONENTS.get(name, ()))

    matches = named(wanted.strip("/")) if wanted else component(key)
    if len(matches) == 1:
        return matches
    if not wanted and len(only := distinct(found or list(variables))) == 1:
        return only
    parts = [component(f"{key}_{axis}") for axis in names.roles(axes)]
    if not wanted and all(len(part) == 1 for part in parts):
        return [variable for (variable,) in parts]
    faults = "".join(f" But {v.fault}." for v in variables.values() if v.fault)
    raise InputError(
        f"{path} has no single array named '{wanted or key}'; its arrays are: "
        f'{", ".join(found) or "none"}. Choose with {{file = "{path.name}", variable = "..."}}.'
        + faults
    )


class _Field:
    """Works out the role of each of a variable's axes: a coordinate, the time or the components."""

    def __init__(
        self, source: str, variable: Variable, near: dict[str, Variable], choice: Choice, axes: Axes
    ) -> None:
        self._source, self._variable, self._choice, self._axes = source, variable, choice, axes
        self._roles, self._shape = names.roles(axes), variable.shape
        self._others = variable.neighbours() | {n: v for n, v in near.items() if v is not variable}
        self._titles = variable.dimensions or ("",) * len(self._shape)
        self._role = names.roles_among(self._titles, axes)
        self._scales = {d: scale for d, scale in enumerate(variable.scales) if scale}
        self._long = [d for d, side in enumerate(self._shape) if side > 1]

    def gridded(self) -> Gridded:
        index: list[Any] = [0 if side == 1 else slice(None) for side in self._shape]
        if (time_axis := self._time_axis()) is not None:
            index[time_axis] = self._moment(time_axis)
        kept = [d for d in self._long if d != time_axis]
        values = self._variable.read(tuple(index))
        space = [d for d in kept if self._shape[d] > len(self._roles)]
        if len(space) != len(self._roles):
            return Gridded(values, self._source)  # its shape is refused where it is used
        space = self._orient(space)
        values = values.transpose([kept.index(d) for d in (*(set(kept) - {*space}), *space)])
        lines = [self._line(d) for d in space]
        for place, line in enumerate(lines, -len(space)):
            if line is not None and line[0] > line[-1]:
                lines[place], values = line[::-1], np.flip(values, place)
        if self._choice.coordinates is True:
            self._warn_of_unused([d for d, line in zip(space, lines, strict=True) if line is None])
        about = self._variable.attributes
        settings = {key: np.squeeze(about[key]) for key in (*RECORDED, "walls") if key in about}
        if about.get("source") == "taichi-cmm" and "long_name" not in about:
            settings = dict.fromkeys(RECORDED)  # format 1 did not record them
        scaling = [self._scales[d].attributes if d in self._scales else {} for d in space]
        packing = tuple(np.abs(a.get("scale_factor", 0.0)).item() for a in scaling)
        coordinates = tuple(lines) if self._choice.coordinates else (None,) * len(space)
        return Gridded(values, self._source, coordinates, self._choice.endpoint, settings, packing)

    def _line(self, d: int) -> Array | None:
        """The coordinates along an axis, if it has any that are numbers."""
        scale = self._scales.get(d)
        line = scale.read().ravel() if scale and np.prod(scale.shape) == self._shape[d] else None
        return line if line is not None and line.dtype.kind in "iuf" else None

    def _beside(self, role: str) -> dict[str, Variable]:
        """The other variables that are named like a coordinate, those of the same group first."""
        listed = self._choice.coordinates
        if isinstance(listed, list | tuple) and role != "t":
            name = listed[self._roles.index(role)]
            if name not in self._others:
                raise InputError(f"{self._source} has no '{name}': {', '.join(self._others)}.")
            return {name: self._others[name]}
        arrays = [n for n, v in self._others.items() if v.long_sides or (v.fault and listed)]
        roles = zip(arrays, names.roles_among(arrays, self._axes), strict=True)
        found = {name: self._others[name] for name, its_role in roles if its_role == role}
        return {n: v for n, v in found.items() if v.group == self._variable.group} or found

    def _time_axis(self) -> int | None:
        shape, choice = self._shape, self._choice
        asked = choice.time is not None or choice.index is not None
        if "t" in self._role:
            return self._role.index("t")
        unknown = [d for d in self._long if self._role[d] is None]
        extra = len(self._long) - len(self._roles)
        is_vector = extra == 1 and len(self._roles) in shape and not asked
        if extra < 1 or is_vector or not unknown:
            if choice.time is not None or choice.index not in (None, 0, -1):
                raise InputError(f"{self._source} holds one time only; remove `time` or `index`.")
            return None
        ends = [unknown[-1], unknown[0]] if self._variable.time_last else [unknown[0], unknown[-1]]
        for times, d in itertools.product(self._beside("t").values(), ends):
            if times.long_sides == [shape[d]]:
                self._scales[d] = times
                return d
        sides = self._variable.long_sides
        return next((d for d in ends if sides.count(shape[d]) == 1 < len(set(sides)) < 3), ends[0])

    def _moment(self, d: int) -> int:
        count, choice, times = self._shape[d], self._choice, self._line(d)
        held = f"{self._source} holds {count} times" + ("" if self._role[d] else " or slices")
        if times is not None and count:
            shown = [f"{time:g}".replace("nan", "missing") for time in times]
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
            if times is None or np.isnan(times).all():
                raise InputError(f"{held}, but does not say which. Choose with `index`.")
            gaps = np.abs(times.astype(float) - wanted)
            if np.nanmin(gaps) > 1e-5 * abs(wanted) + 1e-12 * np.nanmax(np.abs(times)):
                raise InputError(f"time = {wanted:g} is not stored. {held}.")
            return int(np.nanargmin(gaps))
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
            letters = (
                "".join(filter(str.isalpha, str(stated)))
                .lower()
                .replace([*self._axes, "y"][1], "y")
            )
            stated = choose("axes", letters, orders)
        known = {role: d for d in space if (role := self._role[d]) and role in self._roles}
        titles = [self._titles[d] for d in space]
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
            warn(
                f"{self._source} does not say which axis is x, so it is read as "
                f"[{', '.join(fitting[0])}]. If it was made with meshgrid, give axes = "
                f'"yx{usual[2:]}"; axes = "{fitting[0]}" ends this warning.'
            )
        oriented = [space[(stated or fitting[0]).index(role)] for role in self._roles]
        for role, d in zip(self._roles, oriented, strict=True):
            scales = [scale for axis, scale in lines[role] if axis == d]
            if self._choice.coordinates and len({tuple(s.read().ravel()) for s in scales}) > 1:
                several = ", ".join(self._beside(role))
                raise InputError(
                    f"{self._source} has several {role} coordinates ({several}). "
                    'Name the field\'s own: coordinates = ["...", "..."].'
                )
            if scales:
                self._scales[d] = scales[0]
            elif isinstance(listed := self._choice.coordinates, list | tuple):
                raise InputError(
                    f"{listed[self._roles.index(role)]} in {self._source} does not fit the field's "
                    f"{role} axis, which has {self._shape[d]} values. {IGNORE}"
                )
        return oriented

    def _lines(
        self, role: str, space: list[int], known: dict[str, int]
    ) -> list[tuple[int, Variable]]:
        """Coordinates that lie beside the field, each with an axis that it could belong to."""
        listed = isinstance(self._choice.coordinates, list | tuple)
        if known.get(role) in self._scales and not listed:
            return []
        sides, found = [self._shape[d] for d in space], []
        for name, other in self._beside(role).items():
            if len(other.long_sides) > 1 and other.long_sides != sides:
                continue  # it may be another field, with all its times
            values = np.squeeze(other.read())
            is_certain = self._choice.coordinates and (
                listed or names.bare(name) in (role, 2 * role)
            )
            if values.dtype.kind not in "iuf":
                continue
            if values.ndim > 1:  # from meshgrid
                rows = {
                    d: np.moveaxis(values, n, 0).reshape(sides[n], -1) for n, d in enumerate(space)
                }
                along = [d for d in space if np.ptp(rows[d], 1).max() <= 1e-6 * np.ptp(values)]
                found += [
                    (d, Variable.holding(rows[d][:, 0], attributes=other.attributes)) for d in along
                ]
                if not along and is_certain:
                    raise InputError(
                        f"{self._source} has an uneven grid: {name} varies along several axes. "
                        "Interpolate the data to an even grid first."
                    )
            elif is_certain or _is_monotonic(values):
                found += [(d, other) for d in space if self._shape[d] == values.size]
                if is_certain and values.size not in sides and values.size - 1 in sides:
                    raise InputError(
                        f"{name} in {self._source} has one value more than the field has rows, "
                        f"like cell edges. Save the coordinates of the values themselves. {IGNORE}"
                    )
        return found

    def _warn_of_unused(self, bare_axes: list[int]) -> None:
        """Of what may be the coordinates of axes that are left without any."""
        lengths = {self._shape[d] + edge for d in bare_axes for edge in (0, 1)}
        roles = {self._role[d] for d in self._scales if d not in bare_axes} | {"t"}
        unused = []
        for name, other in self._others.items() if bare_axes else ():
            role, sides = names.role(name, self._axes), other.long_sides
            if other.fault:
                unused.append(f"{name} ({other.fault})")
            elif role in roles or other in self._scales.values() or not sides:
                continue
            elif len(sides) > 1:
                unused += [name] * bool(re.search("coor|mesh|grid", name.lower()))
            elif (role or sides[0] in lengths) and _is_monotonic(other.read().ravel()):
                unused.append(name)
        if unused:
            warn(
                f"{self._source} may have coordinates that cannot be matched to the field's axes: "
                f"{', '.join(unused)}. Without them its values are spread evenly over the domain. "
                f"Name them, as coordinates = {list(self._roles)}. {IGNORE}"
            )


def _is_monotonic(line: Array) -> bool:
    return line.dtype.kind in "iuf" and len(set(np.sign(np.diff(line.astype(float))))) == 1
