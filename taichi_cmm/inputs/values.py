"""Checks of single settings. Flags, case files and keywords all pass through them."""

import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, choose
from ..grid import Pair, Shape
from .formula import Formula


class Option(NamedTuple):
    """A numerical choice: a flag, a key under [numerics], and a keyword of `Simulation`."""

    parse: Callable[[Any, str], Any]
    help: str

    @classmethod
    def among(cls, names: Iterable[str], text: str) -> "Option":
        choices = list(names)
        return cls(lambda value, key: choose(key, value, choices), f"{text}: {', '.join(choices)}")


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


def pair(value: Any, setting: str) -> Pair:
    if not is_sequence(value) or len(value) != 2:
        raise InputError(f"{setting} = {value!r}: expected two numbers, [x, y].")
    return number(value[0], setting), number(value[1], setting)


def sides(value: Any, setting: str) -> Pair:
    """Two lengths, or one for both."""
    x, y = pair(value, setting) if is_sequence(value) else (value, value)
    return positive(x, setting), positive(y, setting)


def cells(value: Any, setting: str, least: int = 1) -> int | Shape:
    """A grid size: N, [Nx, Ny] or "NxxNy" as in "256x128"."""
    if isinstance(value, str) and (both := re.fullmatch(r"\s*(\d+)\s*[xX]\s*(\d+)\s*", value)):
        value = both.groups()
    if not is_sequence(value):
        return whole(value, setting, least)
    if len(value) != 2:
        raise InputError(f"{setting} = {value!r}: expected N or [Nx, Ny].")
    return whole(value[0], setting, least), whole(value[1], setting, least)


def switch(value: Any, setting: str) -> bool:
    return choose(setting, value, ("on", "true", "off", "false")) in ("on", "true")
