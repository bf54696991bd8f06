"""The arguments that an object was made with, kept so that it can be made again."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from ..grid import Axes
from . import arrays
from .coordinates import Gridded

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


def gridded_in(value: Any, axes: Axes) -> Iterator[Gridded]:
    """The arrays among some arguments that may have coordinates."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value if len(value) < 64 else ():
            yield from gridded_in(item, axes)
    elif isinstance(array := arrays.from_library(value, axes), Gridded):
        yield from [array] * (len(array.coordinates) != 1)  # a field along x tells too little
