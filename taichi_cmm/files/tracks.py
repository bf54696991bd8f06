"""Particles' trajectories, and their NetCDF file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array
from . import netcdf
from .outputs import writing


@dataclass(repr=False)
class Tracks:
    """`tracks[name]` is [time, particle], for each unwrapped coordinate and each field."""

    time: Array
    variables: dict[str, Array]
    length: Array | None = None  # of a material line, at each time
    is_closed: bool = False
    dimension: int = 2  # the first so many variables are the coordinates
    resolved_until: float | None = None  # of the run
    units: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by variable, as NetCDF's

    @classmethod
    def of(
        cls, times: Sequence[float], records: Sequence[Mapping[str, Array]], dimension: int = 2
    ) -> "Tracks":
        variables = {name: np.array([record[name] for record in records]) for name in records[0]}
        return cls(np.array(times), variables, dimension=dimension)

    def __getitem__(self, name: str) -> Array:
        if name not in self.variables:
            raise KeyError(f"these tracks have no '{name}', but {', '.join(self.variables)}")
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
        with writing(Path(path).expanduser()) as partial:
            with partial.open("wb") as file:
                first = {name: values[0] for name, values in self.variables.items()}
                about = netcdf.resolution(self.resolved_until)
                file.write(header(first, self.dimension, about, self.units, shape))
                for n, time in enumerate(self.time):
                    rows = (np.asarray(v[n], float) for v in (*self.variables.values(), *lengths))
                    file.write(netcdf.record(time, list(rows)))
            netcdf.set_count(partial, len(self.time))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Tracks":
        from ..inputs.sources import open_file  # xarray is slow to import

        try:
            with open_file(Path(path)) as found:
                variables = {name: v.to_numpy() for name, v in found.items() if v.ndim == 2}
                particle = found[netcdf.free_name("particle", variables)]
                line = found.get(netcdf.free_name("length", variables))
                lost = float(particle.encoding.get("resolved_until", np.inf))
                return cls(
                    found["time"].to_numpy(),
                    variables,
                    None if line is None else line.to_numpy(),
                    line is not None and line.attrs["line"] == "closed",
                    int(particle.attrs.get("dimension", 2)),
                    lost if np.isfinite(lost) else None,
                    {name: _units(found[name].attrs) for name in ("time", *variables)},
                )
        except (InputError, KeyError):
            raise InputError(f"{path} is missing, or was not written by `track`.") from None


def _units(attributes: Mapping[Any, Any]) -> dict[str, str]:
    return {key: attributes[key] for key in ("units", "calendar") if key in attributes}


def header(
    record: Mapping[str, Array],
    dimension: int,
    about: Mapping[str, object],
    units: Mapping[str, Mapping[str, str]],
    line: str | None = None,
) -> bytes:
    count = len(next(iter(record.values())))
    particle, length = (netcdf.free_name(name, record) for name in ("particle", "length"))
    variables = [
        netcdf.time(units.get("time")),
        netcdf.Variable(particle, (particle,), {"dimension": dimension}, np.arange(count)),
        *(netcdf.Variable(name, ("time", particle), units.get(name, {})) for name in record),
        *([netcdf.Variable(length, ("time",), {"line": line})] if line else []),
    ]
    return netcdf.header(variables, about)
