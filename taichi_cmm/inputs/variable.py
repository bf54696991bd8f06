"""An array in a file, described at once and read only as far as it is asked for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..device.limits import require_memory
from ..grid import Array

Index = tuple[int | slice, ...]  # for each axis, one place along it or all of it


@dataclass(eq=False)
class Variable:
    shape: tuple[int, ...]
    fetch: Callable[[Index], Any]
    dimensions: tuple[str, ...] = ()  # their names, where the file has them
    scales: tuple["Variable | None", ...] = ()  # their coordinates, where they have any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    time_last: bool = False  # as MATLAB stacks its frames
    group: Any = None  # of HDF5: where it really is, whatever a link calls it
    neighbours: Callable[[], dict[str, "Variable"]] = dict  # in the file that a link leads to
    fault: str | None = None  # of a link that cannot be followed

    @classmethod
    def holding(cls, values: Any, *about: Any, **more: Any) -> "Variable":
        return cls(np.shape(values), values.__getitem__, *about, **more)

    @property
    def long_sides(self) -> list[int]:
        return [side for side in self.shape if side > 1]

    def read(self, index: Index = ()) -> Array:
        """By default, all of it. Missing values are NaN."""
        if self.fault:
            raise ValueError(self.fault)
        index = index or (slice(None),) * len(self.shape)
        count = math.prod(n for n, at in zip(self.shape, index, strict=True) if at == slice(None))
        require_memory(32 * count, f"reading {count:,} values", "Save a coarser array.")
        return np.array(self.fetch(index))
