"""A tracer's source that names tracers: a formula, or a function whose parameters do."""

import inspect
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array, Axes
from .formula import CONSTANTS, Formula
from .values import is_labelled, is_sequence, number

_TIME = ("t", "time")


class Reaction:
    def __init__(self, given: Any, setting: str, axes: Axes, tracers: Collection[str]) -> None:
        self.setting, self._given, self._axes = setting, given, axes
        if callable(given):
            self._names = _parameters(given, [*axes, *_TIME])
            if unknown := [name for name in self._names if name not in (*tracers, *axes, *_TIME)]:
                raise InputError(
                    f"{setting}: the function's parameter {unknown[0]} is no tracer, coordinate or "
                    f"time. Give it a default, or choose from {', '.join([*tracers, *axes, 't'])}."
                )
        else:
            text = given if isinstance(given, str) else repr(number(given, setting))
            self._formula = Formula(text, setting, [*dict.fromkeys([*axes, "t", *tracers])])
            self._names = sorted(self._formula.variables)
        self.tracers = [name for name in self._names if name in tracers]
        self.reads_place = any(name in [*axes] for name in self._names)
        self.unsteady = any(name in _TIME for name in self._names)

    @classmethod
    def of(
        cls, given: Any, setting: str, axes: Axes, tracers: Collection[str]
    ) -> "Reaction | None":
        """None for a source that names no tracer."""
        if isinstance(given, Reaction):
            return given
        words: Collection[str] = ()
        if isinstance(given, str):
            words = re.findall(r"(?<![\w.])[^\W\d]\w*(?!\w|\s*\()", given)
        elif callable(given) and not is_labelled(given) and not is_sequence(given):
            words = _parameters(given, ())
        for name in {*words} & {*tracers} & {"t", *CONSTANTS}:
            raise InputError(
                f"{setting} names {name}, which is a tracer and has a meaning of its own too. "
                f"Rename the tracer, perhaps to {name.upper()}."
            )
        folded = {name.lower() for name in tracers} - {"t", *CONSTANTS}
        is_formula = isinstance(given, str)
        if any(word in tracers or (is_formula and word.lower() in folded) for word in words):
            return cls(given, setting, axes, tracers)
        return None

    def __call__(self, tracers: Mapping[str, Array], place: Sequence[Array], time: Any) -> Any:
        """Each point may have a time of its own."""
        known = (
            dict.fromkeys(_TIME, time) | dict(zip(self._axes, place, strict=False)) | {**tracers}
        )
        if not callable(self._given):
            return self._formula.of(known)
        rates = np.asarray(self._given(**{name: known[name] for name in self._names}))
        if rates.shape not in ((), (shape := next(iter(tracers.values())).shape)):
            raise InputError(
                f"{self.setting}: the function returned shape {rates.shape} for points of shape "
                f"{shape}. Return one value for each point."
            )
        if rates.dtype.kind not in "biuf":
            raise InputError(f"{self.setting}: the function must return real numbers.")
        return rates

    def storable(self) -> Any:
        """What stands for it in a run folder."""
        if not callable(self._given):
            return self._formula.text
        name = getattr(self._given, "name", getattr(self._given, "__name__", "function"))
        return {"python": name, "of": self._names}


def _parameters(function: Any, anyway: Collection[str]) -> list[str]:
    """Those without a default, and those that have one of some names."""
    try:
        inner = function.pyfunc if isinstance(function, np.vectorize) else function
        parameters = inspect.signature(inner).parameters.values()
    except ValueError:  # some compiled functions have none
        return []
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [p.name for p in named if p.default is p.empty or p.name in anyway]
