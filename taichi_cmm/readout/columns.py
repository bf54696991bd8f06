"""A user's own columns of diagnostics."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError

# A function of the solution that returns numbers by name, or a function under each name
OwnColumns: TypeAlias = Callable[[Any], Mapping[str, float]] | Mapping[str, Callable[[Any], float]]


def measured(given: OwnColumns, solution: Any) -> dict[str, float]:
    found: Any = None
    if callable(given):
        found = given(solution)
    elif isinstance(given, Mapping) and all(map(callable, given.values())):
        found = {name: function(solution) for name, function in given.items()}
    if not isinstance(found, Mapping):
        raise InputError(
            "diagnostics must be a dict of functions of the solution, or one function that returns "
            'a dict of numbers, as in {"peak": lambda s: s.sample("vorticity").max()}.'
        )
    for name, value in found.items():
        if not isinstance(name, str) or not re.fullmatch(r"\w+", name):
            raise InputError(f"a column cannot be named {name!r}. Use letters, digits and _.")
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "biuf" or not math.isfinite(array.item()):
            raise InputError(
                f"the column {name} must be one finite real number. At t = {solution.time:g} it is "
                f"{np.array2string(array, threshold=4)}."
            )
    return {name: float(np.asarray(value).item()) for name, value in found.items()}
