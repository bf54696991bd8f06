"""The numerical choices of a simulation, their presets, and their checks."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .errors import InputError, choose, unknown
from .formula import positive, whole
from .grid import Grid, Pair, Shape
from .maps.basis import BASES
from .spectral import FILTERS

MAX_CELLS = 8192  # a side; kernels index a table with 28 bits


def cells(value: Any, setting: str, least: int = 1) -> int | Shape:
    """A grid size: N, [Nx, Ny] or "NxxNy" as in "256x128"."""
    if isinstance(value, str) and (sides := re.fullmatch(r"\s*(\d+)\s*[xX]\s*(\d+)\s*", value)):
        value = sides.groups()
    if not isinstance(value, list | tuple):
        return whole(value, setting, least)
    if len(value) != 2:
        raise InputError(f"{setting} = {value!r}: expected N or [Nx, Ny].")
    return whole(value[0], setting, least), whole(value[1], setting, least)


def _grid(value: Any, setting: str) -> int | Shape:
    result = cells(value, setting, least=8)
    if any(side % 2 for side in (result if isinstance(result, tuple) else (result,))):
        raise InputError(f"{setting} = {value!r}: grid sizes must be even.")
    return result


def _fraction(value: Any, setting: str) -> float:
    result = positive(value, setting)
    if result > 1:
        raise InputError(
            f"{setting} = {value!r} lies beyond the grid. A cut-off is a fraction of the grid's "
            "highest wavenumber, at most 1: for k = 64 on a 256 grid, give 0.5."
        )
    return result


def _switch(value: Any, setting: str) -> bool:
    return choose(setting, value, ("on", "true", "off", "false")) in ("on", "true")


def _option(parse: Callable[[Any, str], Any], text: str) -> Any:
    return dataclasses.field(metadata={"parse": parse, "help": text})


def _choice(names: Any, text: str) -> Any:
    return _option(lambda value, key: choose(key, value, names), f"{text}: {', '.join(names)}")


@dataclass(frozen=True)
class Numerics:
    """Every choice, resolved. Each field is also a flag and a key of a case file."""

    map_grid: Shape = _option(_grid, "cells of a submap: N, or NXxNY")
    source_grid: Shape = _option(_grid, "cells of the accumulated source")
    sample_grid: Shape = _option(_grid, "grid on which fields are sampled for the FFTs")
    velocity_grid: Shape = _option(_grid, "grid from which velocity and source are interpolated")
    dt: float | None = _option(positive, "a fixed time step, in place of the adaptive one")
    cfl: float = _option(positive, "map cells that the fastest fluid crosses in a step")
    wave_cfl: float = _option(positive, "radians that the fastest wave turns in a step")
    velocity_cutoff: float = _option(_fraction, "as a fraction of the highest wavenumber")
    source_cutoff: float = _option(_fraction, "as a fraction of the highest wavenumber")
    filter: str = _choice(FILTERS, "shape of both filters")
    force: str = _choice(("filtered", "paper"), "filter the force, or B as the paper does")
    interpolation: str = _choice(BASES, "interpolant of the submaps")
    remap: str = _choice(("determinant", "tail", "both", "off"), "what starts a new submap")
    remap_threshold: float = _option(positive, "largest |det - 1| of a submap")
    tail_threshold: float = _option(positive, "largest relative spectral tail of a submap")
    cache: bool = _option(
        _switch, "on: step from the fields at the last remap; off: walk the stack"
    )


OPTIONS = {field.name: field.metadata for field in dataclasses.fields(Numerics)}

# `sample_ratio` and `velocity_ratio` scale those grids with whatever map grid is chosen.
_STANDARD = {
    "map_grid": 256,
    "sample_ratio": 1.75,
    "velocity_ratio": 1,
    "dt": None,
    "cfl": 2.0,
    "wave_cfl": 0.7,
    "velocity_cutoff": 0.5,
    "filter": "smooth",
    "force": "filtered",
    "interpolation": "quintic",
    "remap": "determinant",
    "tail_threshold": 0.02,
    "cache": True,
}
PRESETS: dict[str, dict[str, Any]] = {
    "quick": _STANDARD | {"map_grid": 128},
    "standard": _STANDARD,
    "accurate": _STANDARD | {"map_grid": 512, "sample_ratio": 2},
    "paper": _STANDARD
    | {
        "map_grid": 512,
        "sample_ratio": 2,
        "velocity_ratio": 2,
        "cfl": 1.0,
        "velocity_cutoff": 0.9,
        "source_cutoff": 0.1,
        "filter": "sharp",
        "force": "paper",
        "interpolation": "hermite",
        "remap": "determinant",
        "remap_threshold": 0.05,
    },
}


def resolve(
    preset: str, overrides: dict[str, Any], size: Pair, defaults: Mapping[str, Any]
) -> Numerics:
    """The user's choices laid over the preset, and that over a model's defaults."""
    chosen = {**defaults, **PRESETS[choose("preset", preset, PRESETS)]}
    for key, value in overrides.items():
        if key not in OPTIONS:
            refuse_dissipation(key)
            raise unknown("option", key, OPTIONS)
        if value is not None:
            chosen[key] = OPTIONS[key]["parse"](value, key)

    def settle(key: str, ratio: float, base: Any) -> None:
        default = tuple(2 * round(ratio * side / 2) for side in base)
        chosen[key] = Grid.covering(size, chosen.get(key, default)).shape

    settle("map_grid", 1, ())
    settle("source_grid", 1, chosen["map_grid"])
    settle("sample_grid", chosen.pop("sample_ratio"), chosen["map_grid"])
    scaled_map = [chosen["velocity_ratio"] * side for side in chosen["map_grid"]]
    del chosen["velocity_ratio"]
    settle("velocity_grid", 1, map(max, scaled_map, chosen["source_grid"]))
    chosen.setdefault("source_cutoff", chosen["velocity_cutoff"])
    return Numerics(**chosen)


def refuse_dissipation(key: str) -> None:
    dissipative = "viscos|resistiv|diffus|reynolds|prandtl|lundquist|^(nu|eta|kappa|re|rm)$"
    if re.search(dissipative, key.lower()):
        raise InputError(
            f"'{key}' cannot be set: these models are ideal, with no viscosity, resistivity "
            "or diffusion. Remove it."
        )
