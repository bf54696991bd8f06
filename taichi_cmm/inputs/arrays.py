"""Takes one field out of a source: the variable, the time, and which axis is which.

The result is a `DataArray` whose dimensions are the model's axes, after any components.
"""

import itertools
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
from xarray import DataArray

from ..errors import InputError, canonical, choose, warn
from ..grid import Array, Axes
from . import names, samples, sources
from .coordinates import IGNORE
from .missing import values_of
from .named_files import Choice
from .sources import Arrays
from .values import is_sequence, number

# What a run's files record beside a field, because the periodic values do not hold it.
RECORDED = ("mean_flow", "mean_field", "stratification")
_KEPT = (*RECORDED, "mean_velocity", "walls", "called", "endpoint", "centered")  # attributes
NO_CHOICE = Choice()
_DEPTH = re.compile("(?i)depth|height|altitude|(pressure_|p)?lev|s_rho|st_ocean")


def read_array(
    path: Path, key: str, choice: Choice = NO_CHOICE, axes: Axes = "xy", folder: Path | None = None
) -> DataArray | list[DataArray]:
    """The variable that is chosen, or else the one named `key`, or else a vector's components."""
    try:
        with sources.open_file(path, axes, folder, choice.decimal) as arrays:
            listed = choice.variable if is_sequence(choice.variable) else [choice.variable]
            picked = [own for name in listed for own in pick(arrays, key, name, path, axes)]
            fields = [field_of(str(path), array, arrays, choice, axes) for array in picked]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return fields if len(fields) > 1 else fields[0]


def labelled(data: Any, setting: str, axes: Axes) -> DataArray:
    """Any array that is given in Python. A plain one is indexed as the axes are."""
    if isinstance(data, list | tuple | np.ndarray):
        values = samples.checked_array(data, setting, axes)
        return DataArray(values, dims=[*axes], attrs={"called": "the array"})
    with sources.open_array(data) as (source, array, beside):
        return field_of(array.attrs.get("called", source), array, beside, NO_CHOICE, axes)


def pick(arrays: Arrays, key: str, wanted: str | None, path: Path, axes: Axes) -> list[DataArray]:
    faults = {name: array.fault for name, array in arrays.items() if "fault" in array.attrs}
    fields = [n for n, a in arrays.items() if len(_sides(a)) >= min(2, len(axes)) or n in faults]
    found = [name for name in fields if names.role(name, axes) not in names.roles(axes)] or fields

    def distinct(chosen: list[str]) -> list[DataArray]:
        return list({id(arrays[name]): arrays[name] for name in chosen}.values())

    def named(*spellings: str) -> list[DataArray]:
        plain = {canonical(spelling) for spelling in spellings}
        alike = [name for name in fields if {canonical(name), names.bare(name)} & plain]
        return distinct([name for name in fields if name in spellings] or alike)

    def component(name: str) -> list[DataArray]:
        return named(name) or named(*names.COMPONENTS.get(name, ()))

    options = [[named(wanted.strip("/"))]] if wanted else [[component(key)]]
    if not wanted:
        parts = [component(f"{key}_{axis}") for axis in names.roles(axes)]
        options += [[distinct(found or list(arrays))], parts]
    for parts in options:
        if all(len(part) == 1 for part in parts):
            return [array for (array,) in parts]
    raise InputError(
        f"{path} has no single array named '{wanted or key}'; its arrays are: "
        f'{", ".join(found) or "none"}. Choose with {{file = "{path.name}", variable = "..."}}.'
        + "".join(f" But {fault}." for fault in faults.values())
    )


def field_of(source: str, array: DataArray, near: Arrays, choice: Choice, axes: Axes) -> DataArray:
    beside = {name: other for name, other in near.items() if other is not array}
    array = _at_level(source, array, choice, axes)
    roles = roles_of(array, axes)
    record = _at_moment(source, array, beside, choice, axes).squeeze(drop=True)
    values = values_of(record)
    space = [d for d, side in record.sizes.items() if side > len(axes)]
    if len(space) != len(axes) or record.ndim > len(axes) + 1:
        raise samples.wrong_shape(values.shape, source, axes)
    lines = _lines(source, record, space, roles, beside, choice, axes)
    about = {key: value for key, value in array.attrs.items() if key in _KEPT}
    if array.attrs.get("source") == "taichi-cmm":
        about |= {"endpoint": False}
        if "long_name" not in array.attrs:  # it describes no field, so these are unknown, not 0
            about |= dict.fromkeys(RECORDED)
    if all(f"mean_velocity_{axis}" in record.coords for axis in axes):  # it changes with the time
        about["mean_velocity"] = [float(record[f"mean_velocity_{axis}"]) for axis in axes]
    elif about.get("mean_velocity") is not None and np.isnan(about["mean_velocity"]).any():
        about["mean_velocity"] = None
    if record.coords.get("grid_refinements", 0):
        warn(
            f"{source} is on its run's first grid, and the run had moved to finer ones by then. To "
            "start from all of its detail, write the field with `taichi-cmm sample`."
        )
    stated = {"called": source, "endpoint": choice.endpoint, "centered": choice.centered}
    about |= {key: value for key, value in stated.items() if value is not None}
    renamed = dict(zip(lines, axes, strict=True))
    field = DataArray(
        values,
        {renamed[d]: line for d, line in lines.items() if line is not None},
        [renamed.get(d, "component") for d in record.dims],
        attrs=about,
    )
    unsorted = [name for name, line in field.indexes.items() if not line.is_monotonic_increasing]
    return (field.sortby(unsorted) if unsorted else field).transpose(..., *axes)


def roles_of(array: DataArray, axes: Axes) -> dict[Hashable, str | None]:
    """Of its dimensions."""
    titles = (names.title(d, array[d].attrs) for d in array.dims)
    return dict(zip(array.dims, names.roles_among(titles, axes), strict=True))


def time_axis(
    array: DataArray, beside: Arrays, axes: Axes, is_asked: bool
) -> tuple[Hashable | None, DataArray | None]:
    """The dimension that counts its records, and their times, as far as it has either."""
    roles = roles_of(array, axes)
    found = [d for d, role in roles.items() if role == "t"]
    clocks = list(_named_like("t", array, beside, axes).values())
    sides = _sides(array)
    unknown = [d for d, side in array.sizes.items() if side > 1 and not roles[d]]
    is_vector = len(sides) == len(axes) + 1 and len(axes) in sides and not is_asked
    if not found and unknown and len(sides) > len(axes) and not is_vector:
        # It is at either end: as long as the times beside it, or unlike all the others
        ends = [unknown[0], unknown[-1]][:: -1 if array.encoding.get("time_last") else 1]
        found = [d for clock in clocks for d in ends if _sides(clock) == [array.sizes[d]]]
        found += [d for d in ends if sides.count(array.sizes[d]) == 1 < len({*sides}) < 3] + ends
    if not found:
        return None, None
    d = found[0]
    clocks = [clock for clock in clocks if _sides(clock) == [array.sizes[d]]]
    if d in array.coords:  # one that is not called a time may only number the records
        clocks.insert(0 if roles[d] else len(clocks), array[d])
    return d, next(iter(clocks), None)


def depths_of(array: DataArray) -> list[Any]:
    """Its dimensions that are vertical."""
    return [
        d
        for d, role in roles_of(array, "xyz").items()
        if role == "z" or (not role and ("positive" in array[d].attrs or _DEPTH.match(str(d))))
    ]


def _at_level(source: str, array: DataArray, choice: Choice, axes: Axes) -> DataArray:
    """Of a plane's field that has depths too."""
    roles, level, depths = roles_of(array, "xyz"), choice.level, depths_of(array)
    if len(axes) != 2 or not depths or not {"x", "y"} <= {*roles.values()}:
        if level:
            raise InputError(f"{source} has no depths to choose from; remove `level`.")
        return array
    count = array.sizes[depths[0]]
    is_indexed = choice.index is not None and "t" not in roles.values()
    if level is None and (count == 1 or is_indexed):
        return array
    if level is None or level >= count:
        raise InputError(
            f"{source} has {count} levels of {depths[0]}. Choose one, from 0 to {count - 1}: "
            f"{{file = ..., level = 0}}, or in Python by slicing.{samples.VOLUME_HINT}"
        )
    return array.isel({depths[0]: level})


def _at_moment(
    source: str, array: DataArray, beside: Arrays, choice: Choice, axes: Axes
) -> DataArray:
    if choice.time is not None and choice.index is not None:
        raise InputError("`time` and `index` both choose the moment. Give only one.")
    d, clock = time_axis(array, beside, axes, choice.is_one_time)
    if d is None:
        if choice.time is not None or choice.index not in (None, 0, -1):
            raise InputError(f"{source} holds one time only; remove `time` or `index`.")
        return array
    count, roles = array.sizes[d], roles_of(array, axes)
    has_times = clock is not None and clock.dtype.kind in "iuf"
    times = values_of(clock).ravel() if clock is not None and has_times else np.array([])
    held = f"{source} holds {count} times" + " or slices" * (not roles[d])
    if shown := [f"{time:g}".replace("nan", "missing") for time in times]:
        held += ": " + ", ".join(shown if count <= 12 else [*shown[:6], "...", *shown[-3:]])
    if choice.time is not None:
        wanted = number(choice.time, "time")
        if np.isnan(times).all():
            raise InputError(f"{held}, but does not say which. Choose with `index`.")
        gaps = np.abs(times.astype(float) - wanted)
        if np.nanmin(gaps) > 1e-5 * abs(wanted) + 1e-12 * np.nanmax(np.abs(times)):
            raise InputError(f"time = {wanted:g} is not stored. {held}.")
        nearest, *twins = np.flatnonzero(times == times[np.nanargmin(gaps)])
        if twins:
            raise InputError(f"time = {wanted:g} is stored twice. {held}. Choose with `index`.")
        return array.isel({d: int(nearest)})
    if choice.index is None and count != 1:
        raise InputError(
            f"{held}. Choose one: {{file = ..., time = ...}} or `index = -1`, or in Python by "
            "slicing."
        )
    index = number(choice.index or 0, "index")
    if index != round(index) or not -count <= index < count:
        raise InputError(f"index = {index:g}, but {held}. The first is 0, the last -1.")
    return array.isel({d: round(index) % count})


def _lines(
    source: str,
    array: DataArray,
    space: list[Hashable],
    roles: dict[Hashable, str | None],
    beside: Arrays,
    choice: Choice,
    axes: Axes,
) -> dict[Hashable, Array | None]:
    """The dimensions of x, y and perhaps z, in that order, each with any coordinates."""
    wanted, sizes = names.roles(axes), {d: array.sizes[d] for d in space}
    listed = choice.coordinates if isinstance(choice.coordinates, list | tuple) else ()
    own = {
        d: values_of(array[d]) for d in space if d in array.coords and array[d].dtype.kind in "iuf"
    }
    if {names.role(str(d), "xyz") for d in space} == {"y", "z"} and not listed:
        roles, beside = dict.fromkeys(roles), {}  # a section, whose y may be the model's x
    known = {role: d for d in space if (role := roles[d]) and role in wanted}
    offers: dict[str, dict[str, dict[Hashable, Array]]] = {}  # by role and name
    for n, role in enumerate(wanted):
        others = list(_named_like(role, array, beside, axes))
        if (d := known.get(role)) in own:  # coordinates that only count yield to others along it
            along = [name for name in others if beside[name].dims == (d,) != (beside[name].name,)]
            others = along * names.is_count(own[d])
        others = [choose(f"array of {source}", listed[n], beside)] if listed else others
        offers[role] = {name: _fits(beside[name], sizes) for name in others}
        if len(found := {d for fits in offers[role].values() for d in fits}) == 1:
            known.setdefault(role, *found)
    has_lines = any(any(named.values()) for named in offers.values())
    order, lines = _order(source, space, known, has_lines, choice, axes), {}
    for role, d in zip(wanted, order, strict=True) if choice.coordinates else ():
        offered = {tuple(fits[d]): name for name, fits in offers[role].items() if d in fits}
        if len(offered) > 1:
            raise InputError(
                f"{source} has several {role} coordinates ({', '.join(offered.values())}). "
                'Name the field\'s own: coordinates = ["...", "..."].'
            )
        for name in offers[role] if not offered else ():
            if listed or names.bare(name) in (role, 2 * role):
                raise InputError(
                    f"{name} in {source} does not fit the field's {role} axis, which has "
                    f"{sizes[d]} values. Cell edges and curved or sheared grids are not read. "
                    + IGNORE
                )
        lines[d] = np.array(*offered) if offered else own.get(d)
    if bare := {r: sizes[d] for r, d in zip(wanted, order, strict=True) if lines.get(d, 0) is None}:
        _warn_of_unused(source, bare, sizes, beside, axes)
    return {d: lines.get(d) for d in order}


def _order(
    source: str,
    space: list[Hashable],
    known: dict[str, Hashable],
    has_lines: bool,
    choice: Choice,
    axes: Axes,
) -> list[Hashable]:
    usual, stated = "".join(names.roles(axes)), None
    orders = ["".join(order) for order in itertools.permutations(usual)]
    if choice.axes is not None:
        letters = "".join(filter(str.isalpha, str(choice.axes))).lower()
        stated = choose("axes", letters.replace([*axes, "y"][1], "y"), orders)
    fitting = [o for o in orders if all(space[o.index(role)] == d for role, d in known.items())]
    if not fitting:
        raise InputError(f"{source} has two coordinates along the same axis. {IGNORE}")
    if stated and stated not in fitting:
        raise InputError(f"{source} has its axes as {fitting[0]}, but axes = {stated!r}.")
    if not stated and len(fitting) > 1:
        if not all(str(d).startswith("dim_") for d in space):
            raise InputError(
                f"{source} has dimensions {space}, which do not say which is x. State it: "
                f'{{file = ..., axes = "{usual}"}} or "{usual[::-1]}", or in Python rename them.'
            )
        if has_lines:
            warn(
                f"{source} does not say which axis is x, so it is read as "
                f"[{', '.join(fitting[0])}]. If it was made with meshgrid, give axes = "
                f'"yx{usual[2:]}"; axes = "{fitting[0]}" ends this warning.'
            )
    return [space[(stated or fitting[0]).index(role)] for role in usual]


def _named_like(role: str, array: DataArray, beside: Arrays, axes: Axes) -> Arrays:
    """Those of the array's own group, if it has any."""
    titles = [name for name, other in beside.items() if _sides(other) or "fault" in other.attrs]
    roles = zip(titles, names.roles_among(titles, axes), strict=True)
    found = {name: beside[name] for name, its_role in roles if its_role == role}
    group = array.encoding.get("group")
    return {name: a for name, a in found.items() if a.encoding.get("group") == group} or found


def _fits(other: DataArray, sizes: dict[Hashable, int]) -> dict[Hashable, Array]:
    """A line or a mesh that lies beside a field, under each dimension that it could belong to."""
    sides = _sides(other)
    if other.dtype.kind not in "iuf" or (len(sides) > 1 and sides != list(sizes.values())):
        return {}  # it may be another field, with all its times
    values = np.squeeze(values_of(other))
    if values.ndim > 1:
        rows = {d: np.moveaxis(values, n, 0).reshape(sizes[d], -1) for n, d in enumerate(sizes)}
        return {d: r[:, 0] for d, r in rows.items() if np.ptp(r, 1).max() < 1e-6 * np.ptp(r)}
    return {d: values for d, size in sizes.items() if size == values.size == len({*values.flat})}


def _warn_of_unused(
    source: str, bare: dict[str, int], sizes: dict[Hashable, int], beside: Arrays, axes: Axes
) -> None:
    """Of what may be the coordinates of the axes that are left without any."""
    lengths, unused = {count + edge for count in bare.values() for edge in (0, 1)}, []
    for name, other in beside.items():
        role, sides = names.role(name, axes), _sides(other)
        if "fault" in other.attrs:
            unused.append(f"{name} ({other.fault})")
        elif len(sides) > 1:
            is_mesh = any(map(_is_monotonic, _fits(other, sizes).values()))
            unused += [name] * (is_mesh or any(w in name.lower() for w in ("coor", "mesh", "grid")))
        elif sides and (role in bare or (not role and sides[0] in lengths)):
            unused += [name] * (other.dtype.kind in "iuf" and _is_monotonic(other.values.ravel()))
    if unused:
        warn(
            f"{source} may have coordinates that cannot be matched to the field's axes: "
            f"{', '.join(unused)}. Without them its values are spread evenly over the domain. "
            f"Name them, as coordinates = {list(names.roles(axes))}. {IGNORE}"
        )


def _is_monotonic(line: Array) -> bool:
    return len({*np.sign(np.diff(line))}) == 1


def _sides(array: DataArray) -> list[int]:
    return [side for side in array.shape if side > 1]
