"""Calls a user's Python function with the coordinates, and with the time only if it asks."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, InputWarning

_TIME_NAMES = ("t", "time", "_t")
_Kind = inspect.Parameter


class Function:
    """`f(x, y, A=2)` keeps its A; `f(x, y, t=0)` and `f(x, y, *, t)` get the time."""

    def __init__(
        self, function: Callable[..., Any], setting: str, axes: str, may_vary: bool
    ) -> None:
        self.function = function
        # Which of the two coordinates and the time each positional argument is
        self._order, self._time_keyword = [0, 1], None
        try:
            inner = function.pyfunc if isinstance(function, np.vectorize) else function
            signature = inspect.signature(inner)
        except ValueError:  # some compiled functions have none
            return
        parameters = signature.parameters
        names = [name for name, p in parameters.items() if p.kind <= _Kind.POSITIONAL_OR_KEYWORD]
        fixed = function.keywords if isinstance(function, functools.partial) else {}
        time = next((n for n in parameters if n in _TIME_NAMES and n not in fixed), None)
        if set(axes) <= set(names[:3]) <= {*axes, time}:  # in any order, as in f(t, x, y)
            self._order = [axes.index(name) if name != time else 2 for name in names[:3]]
        elif time in names[2:3] or (time is None and _needs_third(parameters, names)):
            self._order.append(2)
        if 2 not in self._order and time not in names[:2]:
            self._time_keyword = time
        if not may_vary:
            self._order, self._time_keyword = [n for n in self._order if n != 2], None
        elif not self.unsteady and names[2:] and repr(parameters[names[2]].default) in ("0", "0.0"):
            warnings.warn(
                f"{setting}: the function's third parameter, {names[2]}, keeps its default of 0. "
                "If it is the time, name it t.",
                InputWarning,
                stacklevel=2,
            )
        try:
            signature.bind(*self._order, **self._keywords(0.0))
        except TypeError:
            expected = ("f({0}, {1})" + " or f({0}, {1}, t)" * may_vary).format(*axes)
            raise InputError(f"{setting}: the function must be callable as {expected}.") from None

    @property
    def unsteady(self) -> bool:
        return 2 in self._order or self._time_keyword is not None

    def __call__(self, x: Any, y: Any, t: float) -> Any:
        arguments = (*np.broadcast_arrays(x, y), t)  # functions may count on arrays of one shape
        return self.function(*(arguments[n] for n in self._order), **self._keywords(t))

    def _keywords(self, t: float) -> dict[str, float]:
        return {self._time_keyword: t} if self._time_keyword else {}


class Component:
    """One component of a function that returns both."""

    def __init__(self, function: Function, index: int, setting: str) -> None:
        self._function, self._index, self._setting = function, index, setting
        self.__name__ = getattr(function.function, "__name__", setting)
        self.unsteady = function.unsteady

    def __call__(self, x: Any, y: Any, t: float) -> Any:
        both = self._function(x, y, t)
        listed = isinstance(both, list | tuple) and len(both) == 2
        if not listed and np.shape(both) != (2, *np.broadcast_shapes(np.shape(x), np.shape(y))):
            raise InputError(f"{self._setting}: the function must return two components, (u, v).")
        return both[self._index]


def _needs_third(parameters: Any, names: list[str]) -> bool:
    if names[2:]:
        return bool(parameters[names[2]].default is _Kind.empty)
    return any(parameter.kind is _Kind.VAR_POSITIONAL for parameter in parameters.values())
