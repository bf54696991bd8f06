"""Calls a user's Python function with the coordinates, and with the time only if it asks."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..grid import Axes
from .values import NUMBERS

_TIME_NAMES = ("t", "time", "_t")
_Kind = inspect.Parameter


class Function:
    """`f(x, y, A=2)` keeps its A; `f(x, y, t=0)` and `f(x, y, *, t)` get the time."""

    def __init__(
        self, function: Callable[..., Any], setting: str, axes: Axes, may_vary: bool
    ) -> None:
        self.function = function
        # Which of the coordinates, and then the time, each positional argument is
        self._last = last = len(axes)
        self._order, self._time_keyword = list(range(last)), None
        try:
            inner = function.pyfunc if isinstance(function, np.vectorize) else function
            signature = inspect.signature(inner)
        except ValueError:  # some compiled functions have none
            return
        parameters = signature.parameters
        names = [name for name, p in parameters.items() if p.kind <= _Kind.POSITIONAL_OR_KEYWORD]
        fixed = function.keywords if isinstance(function, functools.partial) else {}
        time = next((n for n in parameters if n in _TIME_NAMES and n not in fixed), None)
        first, spare = names[: last + 1], names[last:]
        listed = ", ".join(axes)
        expected = f"f({listed})" + f" or f({listed}, t)" * may_vary
        unfit = InputError(f"{setting}: the function must be callable as {expected}.")
        if set(axes) <= set(first) <= {*axes, time}:  # in any order, as in f(t, x, y)
            self._order = [axes.index(name) if name != time else last for name in first]
        elif last == 3 and any(
            n != "z" and (n == time or _is_optional(parameters[n])) for n in names[2:3]
        ):
            raise unfit  # it is written for a plane, and would get z for something else
        elif time in spare[:1] or (time is None and _needs_another(parameters, spare)):
            self._order.append(last)
        if last not in self._order and time not in names[:last]:
            self._time_keyword = time
        if not may_vary:
            self._order, self._time_keyword = [n for n in self._order if n != last], None
        elif not self.unsteady and spare and repr(parameters[spare[0]].default) in ("0", "0.0"):
            warn(
                f"{setting}: the function's {'third' if last == 2 else 'fourth'} parameter, "
                f"{spare[0]}, keeps its default of 0. If it is the time, name it t."
            )
        try:
            signature.bind(*self._order, **self._keywords(0.0))
        except TypeError:
            raise unfit from None

    @property
    def unsteady(self) -> bool:
        return self._last in self._order or self._time_keyword is not None

    def __call__(self, *where: Any) -> Any:
        *coordinates, t = where
        arguments = (*np.broadcast_arrays(*coordinates), t)  # functions may count on one shape
        return self.function(*(arguments[n] for n in self._order), **self._keywords(t))

    def _keywords(self, t: float) -> dict[str, float]:
        return {self._time_keyword: t} if self._time_keyword else {}


class Ready:
    """A function that takes the coordinates as they come, and then the time."""

    unsteady = False
    needs_grid = True  # if not, its values on one only tell its size, and a coarse one serves

    def __call__(self, *where: Any) -> Any:
        raise NotImplementedError


class Component(Ready):
    """One component of a function that returns them all."""

    def __init__(self, function: Function, index: int, setting: str) -> None:
        self._function, self._index, self._setting = function, index, setting
        self.__name__ = getattr(function.function, "__name__", setting)
        self.unsteady = function.unsteady

    def __call__(self, *where: Any) -> Any:
        vector, count = self._function(*where), len(where) - 1
        listed = isinstance(vector, list | tuple) and len(vector) == count
        if not listed and np.shape(vector) != (count, *np.broadcast_shapes(*map(np.shape, where))):
            raise InputError(
                f"{self._setting}: the function must return {NUMBERS[count]} components, "
                f"({', '.join('uvw'[:count])})."
            )
        return vector[self._index]


class AlongX(Ready):
    """A function of x alone, and perhaps of the time, in a domain with more coordinates."""

    def __init__(self, function: Callable[..., Any], setting: str, may_vary: bool) -> None:
        self.function, self._of_x = function, Function(function, setting, "x", may_vary)
        self.unsteady = self._of_x.unsteady

    def __call__(self, *where: Any) -> Any:
        return self._of_x(np.broadcast_arrays(*where[:-1])[0], where[-1])


def _is_optional(parameter: inspect.Parameter) -> bool:
    return parameter.default is not _Kind.empty


def _needs_another(parameters: Any, spare: list[str]) -> bool:
    if spare:
        return not _is_optional(parameters[spare[0]])
    return any(parameter.kind is _Kind.VAR_POSITIONAL for parameter in parameters.values())
