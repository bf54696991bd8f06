"""Particles' trajectories, and their NetCDF file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..inputs.formats import open_variables
from . import netcdf
from .safe import replacing


@dataclass(repr=False)
class Tracks:
    """`tracks[name]` is [time, particle], for each unwrapped coordinate and each field."""

    time: Array
    variables: dict[str, Array]
    length: Array | None = None  # of a material line, at each time
    is_closed: bool = False
    dimension: int = 2  # the first so many variables are the coordinates

    @classmethod
    def of(
        cls, times: Sequence[float], records: Sequence[Mapping[str, Array]], dimension: int = 2
    ) -> "Tracks":
        variables = {name: np.array([record[name] for record in records]) for name in records[0]}
        return cls(np.array(times), variables, dimension=dimension)

    def __getitem__(self, name: str) -> Array:
        return self.variables[name]

    def __repr__(self) -> str:
        times, count = self.positions.shape[1:]
        return f"<Tracks of {count} particles at {times} times: {', '.join(self.variables)}>"

    @property
    def positions(self) -> Array:
        """[axis, time, particle]"""
        return np.array(list(self.variables.values())[: self.dimension])

    def save(self, path: str | os.PathLike[str]) -> None:
        """As NetCDF."""
        lengths = [] if self.length is None else [self.length]
        shape = "closed" if self.is_closed else "open" if lengths else None
        with replacing(Path(path)) as partial:
            with partial.open("wb") as file:
                first = {name: values[0] for name, values in self.variables.items()}
                file.write(header(first, self.dimension, shape))
                for n, time in enumerate(self.time):
                    rows = (np.asarray(v[n], float) for v in (*self.variables.values(), *lengths))
                    file.write(netcdf.record(time, list(rows)))
            netcdf.set_count(partial, len(self.time))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Tracks":
        try:
            with open_variables(Path(path)) as found:
                arrays = {name: variable.read() for name, variable in found.items()}
                is_closed = "length" in found and found["length"].attributes.get("line") == "closed"
                dimension = int(np.squeeze(found["particle"].attributes.get("dimension", 2)))
            variables = {name: values for name, values in arrays.items() if values.ndim == 2}
            return cls(arrays["time"], variables, arrays.get("length"), is_closed, dimension)
        except (InputError, KeyError):
            raise InputError(f"{path} is missing, or was not written by `track`.") from None


def header(record: Mapping[str, Array], dimension: int, line: str | None = None) -> bytes:
    count = len(next(iter(record.values())))
    about = {"cf_role": "trajectory_id", "dimension": dimension}
    variables = [
        netcdf.coordinate("time", "T"),
        netcdf.Variable("particle", ("particle",), about, np.arange(count)),
        *(netcdf.Variable(name, ("time", "particle"), {}) for name in record),
        *([netcdf.Variable("length", ("time",), {"line": line})] if line else []),
    ]
    return netcdf.header(variables, {"featureType": "trajectory"})
