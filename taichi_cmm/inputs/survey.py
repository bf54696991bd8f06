"""Looks through the files or arrays of a flow, for its variables, its times and its units."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..errors import InputError, warn
from . import names, sources, units
from .arrays import depths_of, pick, roles_of
from .clock import Clock
from .hdf5 import AS_NUMBERS
from .missing import values_of
from .moments import Found, clock_of, records_in
from .named_files import Choice, Files
from .records import Records, checksum, components
from .sources import Arrays

# For each component: the words in its CF standard name, and the usual names of its variable
_DIRECTIONS = {"x": "eastward|x", "y": "northward|y", "z": "upward|z"}
_USUAL = {
    axis: rf"velocity_{axis}|{c}(_?(vel|velocity|geo|total|curr|current|surf|{_DIRECTIONS[axis]}))?"
    rf"|{c}(o|gos|10)|(water_|ss){c}|[uv]_?{axis}|{nemo}|({word})_\w*(velocity|current|wind)"
    for axis, c, nemo, word in (
        ("x", "u", "vozocrtx", "eastward|zonal"),
        ("y", "v", "vomecrty", "northward|meridional"),
        ("z", "w", "vovecrtz", "upward"),
    )
}
_DEGREES = re.compile(f"{names.LONGITUDE}|{names.LATITUDE}")


class _Variable:
    """What is found of one, in all files. The rest is as the first of them has it."""

    def __init__(self, array: xarray.DataArray, beside: Arrays, choice: Choice, axes: str) -> None:
        self.choice, self.found = choice, list[Found]()
        self.units = choice.units or units.stated(array.attrs)
        lines = [_coordinate(array, beside, axis, axes) for axis in axes]
        self.lengths = [None if own is None else units.stated(own.attrs) for own in lines]
        self.is_spherical = bool(choice.coordinates) and all(map(_is_degrees, lines[:2]))
        vertical = depths_of(array) if len(axes) == 2 else []
        self.depths = [np.float32(z) for d in vertical for z in array[d].values.tolist()]
        # The CF conventions define this one with the opposite sign to ours.
        self.sign = (
            -1 if "horizontal_streamfunction" in str(array.attrs.get("standard_name")) else 1
        )

    def require_like(self, first: "_Variable", file: str) -> None:
        def meaning(text: str | None) -> Any:
            text = text or ""
            return units.per_second(text) or units.per_second(text, 2) or units.metres(text)

        pairs = zip([self.units, *self.lengths], [first.units, *first.lengths], strict=True)
        where = f"{file} and {first.found[0].place.file}"
        for own, other in pairs:
            if meaning(own) != meaning(other):
                raise InputError(f'{where} differ in their units: "{own}" and "{other}". Use one.')
        if self.depths != first.depths:
            raise InputError(f"{where} differ in their depths. Give the files of one.")


def survey(given: Any, key: str, dimension: int | None, is_open: bool) -> Records | None:
    """None for a steady flow that fills its box, which is read as any other field is."""
    parts = given if isinstance(given, list) else [given]
    if not all(isinstance(part, Files | xarray.DataArray | xarray.Dataset) for part in parts):
        if not is_open or not all(isinstance(part, np.ndarray) for part in parts):
            return None
        parts = [*given] if np.ndim(given) > (dimension or 2) else parts
        parts = [xarray.DataArray(part, dims=[*"xyz"[: part.ndim]]) for part in parts]
    try:
        return _surveyed(_with_one_variable(parts), key, dimension, is_open)
    except InputError as error:
        raise InputError(f"{key}: {str(error).removeprefix(f'{key}: ')}") from None


def _surveyed(parts: list[Any], key: str, dimension: int | None, is_open: bool) -> Records | None:
    axes = "xyz"[: dimension or (len(parts) if len(parts) > 1 else _dimension(parts[0], key))]
    variables: dict[tuple[int, int], _Variable] = {}
    held: dict[tuple[int, int], xarray.DataArray] = {}
    for n, part in enumerate(parts):
        choice = part.choice if isinstance(part, Files) else Choice()
        wanted = key if len(parts) == 1 else f"{key}_{'xyz'[n % 3]}"
        for file, arrays in _opened(part, axes):
            for component, name in _variables(arrays, wanted, part, file, axes).items():
                slot = n, component
                array, beside = arrays[name], {k: a for k, a in arrays.items() if k != name}
                _require_straight(array, beside, file or f"the array {name}")
                variable = _Variable(array, beside, choice, axes)
                if variables.setdefault(slot, variable).found:
                    variable.require_like(variables[slot], file)
                variables[slot].found += records_in(array, beside, choice, file, name, axes)
                held |= {} if file else {slot: array}
    slots = sorted(variables)
    ordered = [variables[slot] for slot in slots]
    if not ordered:
        raise InputError(f"no file has a variable for it. {_naming(parts[0])}")
    clock = clock_of([own.found for own in ordered])
    first, folder = [], next((part.folder for part in parts if isinstance(part, Files)), Path())
    for slot, own in zip(slots, ordered, strict=True):
        place = own.found[0].place
        with contextlib.ExitStack() as stack:
            arrays = {place.variable: held.get(slot)}  # type: ignore[dict-item]
            if place.file:
                opening = sources.open_file(Path(place.file), axes, folder, own.choice.decimal)
                arrays = stack.enter_context(opening)
            first += components(arrays, place, own.choice, axes)
    is_spherical = ordered[0].is_spherical
    has_land = any(np.isnan(part.values).any() for part in first)
    if len(clock.records) == 1 and not (is_open or is_spherical or has_land):
        return None
    if len(first) != (needed := 1 if key != "velocity" and len(axes) == 2 else len(axes)):
        found = ", ".join(own.found[0].place.variable for own in ordered)
        raise InputError(
            f"it needs {needed} component(s), and has {len(first)}: {found}. {_naming(parts[0])}"
        )
    if is_spherical and len(axes) == 3:
        raise InputError("a flow on the sphere has two dimensions. Choose one of its levels.")
    if is_spherical and len(clock.records) == 1:  # its speeds have the unit that its time lacks
        clock = replace(clock, is_in_seconds=True)
    places = [[found.place for found in own.found] for own in ordered]
    files = dict.fromkeys(place.file for own in places for place in own if place.file)
    factors, lengths = _factors(ordered, key, clock)
    return Records(
        key,
        first,
        clock,
        places,
        [own.choice for own in ordered],
        factors * (len(first) // len(factors)),
        lengths,
        is_spherical,
        {file: checksum(Path(file)) for file in files},
        str(folder.absolute()),
        [held.get(slot) for slot in slots] if held else (),
    )


def _with_one_variable(parts: list[Any]) -> list[Any]:
    """`variable = ["uo", "vo"]` names the components."""
    files = parts[0]
    if len(parts) > 1 or not isinstance(files, Files):
        return parts
    if not isinstance(listed := files.choice.variable, list | tuple):
        return parts
    return [replace(files, choice=replace(files.choice, variable=name)) for name in listed]


def _opened(part: Any, axes: str) -> Iterator[tuple[str, Arrays]]:
    if isinstance(part, Files):
        for path in part.paths():
            with sources.open_file(path, axes, part.folder, part.choice.decimal) as arrays:
                yield str(path.absolute()), arrays
        return
    whole = (
        part.to_dataset(name=part.name or "given") if isinstance(part, xarray.DataArray) else part
    )
    coders = {"M": xarray.coders.CFDatetimeCoder(), "m": xarray.coders.CFTimedeltaCoder()}
    for name, line in whole.coords.items():
        if coder := coders.get(line.dtype.kind.replace("O", "M")):
            whole = whole.assign_coords({name: coder.encode(line.variable.to_base_variable())})
    whole = xarray.decode_cf(whole, **AS_NUMBERS)
    yield "", {str(name): whole[name] for name in whole.variables}


def _dimension(part: Any, key: str) -> int:
    """Without a size, a flow fills a volume if it has a third component, and no longitudes."""
    for _, arrays in _opened(part, "xyz"):
        for array in (arrays[name] for name in _candidates(arrays, "z") if key == "velocity"):
            lines = [_coordinate(array, arrays, axis, "xyz") for axis in "xyz"]
            is_deep = lines[2] is not None and lines[2].size > 3
            is_whole = not isinstance(part, Files) or part.choice.level is None
            return 3 if is_deep and is_whole and not _is_degrees(lines[0]) else 2
        break
    return 2


def _candidates(arrays: Arrays, axis: str) -> list[str]:
    meaning = rf"(\w+_)?({_DIRECTIONS[axis]})_(\w+_)?(velocity|wind)(_\w+)?"
    return [
        name
        for name, array in arrays.items()
        if array.ndim > 1
        and (
            re.fullmatch(meaning, str(array.attrs.get("standard_name")))
            or re.fullmatch(_USUAL[axis], names.bare(name))
        )
        and "error" not in str(array.attrs.get("standard_name"))
    ]


def _variables(arrays: Arrays, wanted: str, part: Any, file: str, axes: str) -> dict[int, str]:
    """The names of those in one file, by the number of their component."""
    if isinstance(part, xarray.DataArray):
        return {0: str(part.name or "given")}
    chosen = part.choice.variable if isinstance(part, Files) else None
    is_one_of_many = isinstance(part, Files) and file != str(part.path.absolute())
    if is_one_of_many and chosen and chosen.strip("/") not in arrays:
        return {}  # it may hold another component
    if wanted.startswith("velocity") and not chosen and wanted not in arrays:
        found = {
            n: [*{id(arrays[name]): name for name in _candidates(arrays, axis)}.values()]
            for n, axis in enumerate(wanted.partition("_")[2] or axes)
        }
        if any(len(own) > 1 for own in found.values()):
            listed = "; ".join(", ".join(own) for own in found.values())
            raise InputError(
                f"{file or 'the Dataset'} has several variables that could be its components: "
                f"{listed}. {_naming(part)}"
            )
        if all(found.values()) or (is_one_of_many and any(found.values())):
            return {n: own[0] for n, own in found.items() if own}
    picked = pick(arrays, wanted, chosen, Path(file or "the Dataset"), axes)
    return {n: next(k for k, a in arrays.items() if a is own) for n, own in enumerate(picked)}


def _naming(part: Any) -> str:
    if not isinstance(part, Files):
        return "Give a list of its components."
    return f'Name them, as in {{file = "{part.name}", variable = ["u", "v"]}}.'


def _coordinate(array: Any, beside: Arrays, role: str, axes: str) -> xarray.DataArray | None:
    """Its own, unless that only counts the rows."""
    own = [array[d] for d, its in roles_of(array, axes).items() if its == role]
    others = [
        line.rename(name)
        for name, line in [*array.coords.items(), *beside.items()]
        if line.dims and {*line.dims} <= {*array.dims} and line.dims != (name,)
        if names.role(names.title(name, line.attrs), axes) == role
    ]
    is_count = not own or own[0].dtype.kind not in "iuf" or names.is_count(own[0].values)
    return next(iter(others + own if is_count else own), None)


def _is_degrees(line: xarray.DataArray | None) -> bool:
    if line is None or units.metres(units.stated(line.attrs)):
        return False
    return bool(_DEGREES.fullmatch(names.bare(names.title(line.name, line.attrs))))


def _require_straight(array: xarray.DataArray, beside: Arrays, source: str) -> None:
    """A map projection with coordinates of its own is a plain box, if the components follow it."""
    is_eastward = re.search("(east|north)ward", f"{array.name} {array.attrs.get('standard_name')}")
    for name, line in [*array.coords.items(), *beside.items()]:
        is_mesh = line.ndim == 2 and {*line.dims} <= {*array.dims}
        if not is_mesh or not _is_degrees(line.rename(name)):
            continue
        is_projected = all(units.metres(units.stated(array[d].attrs)) for d in line.dims)
        spans = [np.ptp(values_of(line), axis).max() for axis in (0, 1)]
        if not min(spans) < 1e-6 * max(spans) and (is_eastward or not is_projected):
            raise InputError(
                f"{source} has a curvilinear grid: {name} changes along both of its axes. Regrid "
                "the eastward and northward velocities to lines of longitude and latitude first, "
                "with xESMF or `cdo remapbil`."
            )


def _factors(
    variables: Sequence[_Variable], key: str, clock: Clock
) -> tuple[list[float], list[float]]:
    """Of the values and of the coordinates. What has no unit is taken to be in the others'."""
    own, power = variables[0], 1 if key == "velocity" else 2
    speeds = [units.per_second(variable.units, power) for variable in variables]
    lengths = [units.metres(text or "") for text in own.lengths]
    if own.is_spherical and own.units and None in speeds:
        raise InputError(
            f'its units, "{own.units}", are not known as those of a {key.replace("_", " ")}. Say '
            f'what they are, as in {{file = ..., units = "m{"2" * (power - 1)}/s"}}.'
        )
    known = {
        "values": None not in speeds,
        "coordinates": own.is_spherical or None not in lengths,
        "times": clock.is_in_seconds or len(clock.records) == 1,
    }
    factors = [speed or 1.0 for speed in speeds]
    sizes = [1.0 if own.is_spherical else length or 1.0 for length in lengths]
    is_scaled = own.is_spherical or clock.start or {*factors, *sizes, own.found[0].unit or 1} != {1}
    if is_scaled and (lacking := [name for name, is_known in known.items() if not is_known]):
        warn(
            f"{key}: its {' and its '.join(lacking)} have no units that are known, so they are "
            "taken to be in metres and seconds."
        )
    return [own.sign * factor for factor in factors], sizes
