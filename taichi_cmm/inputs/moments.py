"""Finds when each record of a series is, and puts the records in order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray

from ..errors import InputError
from . import names, sources, units
from .arrays import roles_of, time_axis
from .clock import Clock
from .missing import values_of
from .named_files import Choice
from .records import Place
from .sources import Arrays


class Found(NamedTuple):
    """A record of a variable."""

    time: Any  # a number, a date, or None
    unit: float | None  # of that number, in seconds
    place: Place


def records_in(
    array: xarray.DataArray, beside: Arrays, choice: Choice, file: str, name: str, axes: str
) -> list[Found]:
    d, line = time_axis(array, beside, axes, choice.is_one_time)
    if choice.is_one_time:
        return [Found(None, None, Place(file, name, None))]
    if line is None and (d is None or array.sizes[d] == 1):  # it may stand beside the variable
        near = [*array.coords.items(), *beside.items()]
        lines = (a for n, a in near if a.size == 1 and names.role(names.title(n, a.attrs)) == "t")
        line = next(lines, None)
    if line is None or line.dtype.kind not in "iuf":
        if d is not None and roles_of(array, axes)[d] == "t" and array.sizes[d] > 1:
            raise InputError(
                f"{file or name} holds {array.sizes[d]} times, but does not say which. Give its "
                f"dimension {d} a coordinate, or choose one with `index`."
            )
        return [Found(None, None, Place(file, name, None))]
    values, unit = values_of(line).ravel().astype(float), units.stated(line.attrs)
    if not np.isfinite(values).all():
        raise InputError(f"a time in {file or name} is missing.")
    times = values.tolist()
    if " since " in unit:
        with sources.reading(f"the times of {file or name}, in {unit}, cannot be read"):
            calendar = str(line.attrs.get("calendar", "standard")).lower()
            times = cftime.num2date(values, unit, calendar).tolist()
    rows = [None] if d is None else range(len(times))
    seconds = 1.0 if " since " in unit else units.seconds(unit)
    return [Found(t, seconds, Place(file, name, row)) for t, row in zip(times, rows, strict=True)]


def clock_of(variables: Sequence[list[Found]]) -> Clock:
    """Puts each variable's records in order."""
    everything = [found for own in variables for found in own]
    if all(len(own) == 1 for own in variables):
        everything = variables[0]
        if everything[0].time is None:
            return Clock((0.0,))
    for found in everything:
        if found.time is None:
            raise InputError(f"{found.place.file} does not say at which time its record is.")
        if len({(getattr(f.time, "calendar", ""), not f.unit) for f in (found, everything[0])}) > 1:
            raise InputError(
                f"{found.place.file} and {everything[0].place.file} count their times in ways "
                "that do not agree. Give both the same units and calendar."
            )
    is_dated = isinstance(everything[0].time, cftime.datetime)

    def moment(found: Found) -> Any:
        return found.time if is_dated else found.time * (found.unit or 1)

    start = min(map(moment, everything))

    def since(found: Found) -> float:
        span = moment(found) - start
        return round(span.total_seconds(), 3) if is_dated else float(span)

    clock = Clock((0.0,), bool(everything[0].unit))
    if is_dated:
        clock = replace(clock, start=start.isoformat(" "), calendar=start.calendar)
    if everything is variables[0]:
        return clock
    for own in variables:
        own.sort(key=since)
        _require_once(own, [*map(since, own)], clock)
    every = [np.array([*map(since, own)]) for own in variables]
    for own, times in zip(variables, every, strict=True):
        for other in every:
            gaps = np.abs(np.interp(other, times, np.arange(len(times)), -0.5, -0.5) % 1 - 0.5)
            if (is_lacking := (gaps < 0.499) & ~np.isclose(other, times[-1], 1e-6, 0)).any():
                when = clock.text(other[is_lacking][0])
                raise InputError(f"{own[0].place.variable} has no record at {when}.")
    return replace(clock, records=tuple(every[0].tolist()))


def _require_once(found: Sequence[Found], times: Sequence[float], clock: Clock) -> None:
    for n in np.flatnonzero(np.diff(times) <= 0).tolist():
        files = " and ".join(dict.fromkeys(f.place.file or "the array" for f in found[n : n + 2]))
        raise InputError(
            f"the record at {clock.text(times[n])} is there twice, in {files}. Keep one."
        )
