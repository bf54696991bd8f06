"""The arguments that an object was made with, kept so that it can be made again."""

import contextlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import InputError
from ..grid import Axes
from .data import labelled
from .values import is_labelled

_Kind = inspect.Parameter


def merged_signature(kind: type) -> inspect.Signature:
    """A constructor's parameters, with those that its `**keywords` pass on spelled out."""
    parameters: dict[str, inspect.Parameter] = {}
    constructors = [
        vars(base)["__init__"] for base in kind.__mro__[:-1] if "__init__" in vars(base)
    ]
    for depth, constructor in enumerate(constructors):
        _, *own = inspect.signature(constructor).parameters.values()
        for p in own:
            if p.kind not in (_Kind.VAR_KEYWORD, _Kind.VAR_POSITIONAL):
                parameters.setdefault(p.name, p.replace(kind=_Kind.KEYWORD_ONLY) if depth else p)
        if not any(p.kind is _Kind.VAR_KEYWORD for p in own):
            break
    return inspect.Signature(list(parameters.values()))


def defaults(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not _Kind.empty}


def labelled_in(value: Any, axes: Axes) -> Iterator[Any]:
    """The arrays among some arguments that may have coordinates. One along x tells too little."""
    if isinstance(value, Mapping) and not is_labelled(value):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value if len(value) < 64 else ():
            yield from labelled_in(item, axes)
    elif is_labelled(value) and sum(side > 1 for side in getattr(value, "shape", (2, 2))) > 1:
        with contextlib.suppress(InputError):  # if it is meant as a field, that is said later
            yield labelled(value, "an array", axes)
