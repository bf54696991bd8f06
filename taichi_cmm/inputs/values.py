"""Checks of single settings. Flags, case files and keywords all pass through them."""

import functools
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..errors import InputError, choose
from ..grid import Axes, Pair, Point, Shape
from .formula import Formula

NUMBERS = {2: "two", 3: "three"}


class Option(NamedTuple):
    """A numerical choice: a flag, a key under [numerics], and a keyword of `Simulation`."""

    parse: Callable[[Any, str], Any]
    help: str

    @classmethod
    def among(cls, names: Iterable[str], text: str) -> "Option":
        choices = list(names)
        return cls(functools.partial(_chosen, choices), f"{text}: {', '.join(choices)}")


def _chosen(choices: list[str], value: Any, setting: str) -> str:
    return choose(setting, value, choices)


def number(value: Any, setting: str) -> float:
    """A finite number, from a number or from a formula without variables such as "2*pi"."""
    if isinstance(value, str):
        return float(Formula(value, setting, variables="")())
    if getattr(value, "shape", None) == ():  # NumPy's numbers, and what xarray's reductions give
        value = np.asarray(value).item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and abs(value) < 1e300:
        return float(value)
    raise InputError(f"{setting} = {value!r}: expected a finite number.")


def positive(value: object, setting: str) -> float:
    result = number(value, setting)
    if result <= 0:
        raise InputError(f"{setting} = {value!r}: it must be greater than 0.")
    return result


def not_negative(value: object, setting: str) -> float:
    result = number(value, setting)
    if result < 0:
        raise InputError(f"{setting} = {value!r}: it cannot be negative. Give 0 or more.")
    return result


def whole(value: object, setting: str, least: int = 1) -> int:
    result = number(value, setting)
    if result != round(result) or result < least:
        raise InputError(f"{setting} = {value!r}: expected a whole number, {least} or more.")
    return round(result)


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def is_labelled(value: Any) -> bool:
    """Whether it is an array of xarray, h5py, netCDF4 or pandas, which may have coordinates."""
    if isinstance(value, h5py.Dataset) and not value:
        raise InputError("an h5py dataset's file is closed. Make the model while it is open.")
    has_labels = any(hasattr(type(value), key) for key in ("dims", "get_dims", "to_xarray"))
    return has_labels and getattr(value, "ndim", 1) > 0


def vector(value: Any, setting: str, dimension: int) -> Point:
    if not is_sequence(value) or len(value) != dimension:
        axes = ", ".join("xyz"[:dimension])
        raise InputError(f"{setting} = {value!r}: expected {NUMBERS[dimension]} numbers, [{axes}].")
    return tuple(number(entry, setting) for entry in value)


def pair(value: Any, setting: str) -> Pair:
    first, second = vector(value, setting, 2)
    return first, second


def sides(value: Any, setting: str, dimension: int) -> Point:
    """A length for each axis, or one for all."""
    lengths = vector(value, setting, dimension) if is_sequence(value) else (value,) * dimension
    return tuple(positive(length, setting) for length in lengths)


def axes_of(size: Any, own: Axes) -> Axes:
    """The names of the coordinates, for a domain's size as a user gives it."""
    count = len(size) if is_sequence(size) else 2
    if count not in NUMBERS:
        raise InputError(f"size = {size!r}: expected two numbers, [x, y], or three, [x, y, z].")
    return "xyz" if count == 3 > len(own) else own


def cells(value: Any, setting: str, least: int = 1, dimension: int | None = None) -> int | Shape:
    """A grid size: N, or a count for each axis, as a list or as in "256x128"."""
    counts = value
    if isinstance(value, str) and re.fullmatch(r"\s*\d+(\s*[xX]\s*\d+)+\s*", value):
        counts = value.lower().split("x")
    if not is_sequence(counts):
        return whole(value, setting, least)
    if len(counts) not in ((dimension,) if dimension else NUMBERS):
        listed = ", ".join(f"N{axis}" for axis in "xyz"[: dimension or 2])
        raise InputError(f"{setting} = {value!r}: expected N or [{listed}].")
    return tuple(whole(count, setting, least) for count in counts)


def switch(value: Any, setting: str) -> bool:
    return choose(setting, value, ("on", "true", "off", "false")) in ("on", "true")


def decimal_mark(value: Any) -> str | None:
    return None if value is None else choose("decimal mark", value, ".,")
