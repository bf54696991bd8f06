"""The numerical choices of a simulation, their presets, and their checks."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, choose, unknown
from ..grid import Domain, Grid, Point, Shape, point
from ..inputs.values import Option, cells, positive, switch
from ..maps.basis import BASES
from ..models import BUILT_IN_OPTIONS, Model
from ..spectral.filters import FILTERS
from .content import default_grid, quick_to_transform, reachable_grid, scaled_cells

MAX_CELLS = 8192  # a side
REFINEMENT = 1.4  # of the cells a side, from grid to grid: twice the nodes in a plane
TOLERANCE = 1e-3  # by default: a tenth of the 1% to which a resolved run is held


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


def _tolerance(value: Any, setting: str) -> float:
    if not 1e-10 <= (result := positive(value, setting)) <= 0.1:
        raise InputError(f"{setting} = {value!r}: it is a relative error, from 1e-10 to 0.1.")
    return result


def _option(parse: Callable[[Any, str], Any], text: str) -> Any:
    return dataclasses.field(metadata={"option": Option(parse, text)})


def _choice(names: Any, text: str) -> Any:
    return _option(*Option.among(names, text))


@dataclass(frozen=True)
class Numerics:
    """Every choice, resolved. Each is also a flag and a key of a case file."""

    map_grid: Shape = _option(_grid, "cells of a submap: N, NXxNY or NXxNYxNZ")
    source_grid: Shape = _option(_grid, "cells of the accumulated source")
    sample_grid: Shape = _option(_grid, "grid on which fields are sampled for the FFTs")
    velocity_grid: Shape = _option(_grid, "grid from which velocity and source are interpolated")
    tracer_grid: Shape | None = _option(_grid, "grid of diffusing tracers (default: as they need)")
    grow: bool = _option(switch, "on: start on coarser grids, and refine them as the flow needs")
    refine_to: Shape | None = _option(_grid, "finest map grid that a diffusing run may move to")
    tolerance: float = _option(_tolerance, "relative error that time stepping may add over a run")
    max_dt: float | None = _option(positive, "the longest step")
    dt: float | None = _option(positive, "a fixed time step, in place of the adaptive one")
    cfl: float = _option(positive, "map cells that the fastest fluid crosses in a step")
    wave_cfl: float | None = _option(
        positive, "radians that the fastest wave turns in a step (default: controlled)"
    )
    corrector: bool = _option(switch, "on: correct each step's extrapolation of the flow")
    velocity_cutoff: float = _option(_fraction, "as a fraction of the highest wavenumber")
    source_cutoff: float = _option(_fraction, "as a fraction of the highest wavenumber")
    filter: str = _choice(FILTERS, "shape of both filters")
    interpolation: str = _choice(BASES, "interpolant of the submaps")
    remap: str = _choice(("error", "determinant", "tail", "both", "off"), "what starts a submap")
    map_tolerance: float = _option(positive, "largest error of a submap's spline, in cells")
    remap_threshold: float = _option(positive, "largest |det - 1| of a submap")
    tail_threshold: float = _option(positive, "largest relative spectral tail of a submap")
    cache: bool = _option(switch, "on: step from the fields at the last remap; off: walk the stack")
    keep_maps: bool = _option(switch, "off: store no submaps, where all fields diffuse")
    of_model: Mapping[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["of_model"][name]
        except KeyError:
            raise AttributeError(name) from None

    def settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in (*OPTIONS, *self.of_model)}

    @property
    def grids(self) -> dict[str, Shape]:
        return {key: v for key, v in self.settings().items() if key.endswith("_grid") and v}

    def scaled(self, factors: float | Point) -> "Numerics":
        """With all grids in proportion."""
        grids: Any = {key: scaled_cells(shape, factors) for key, shape in self.grids.items()}
        return dataclasses.replace(self, **grids)

    def refined(self) -> "Numerics | None":
        """The next on the way to `refine_to`, if any is left."""
        pairs = zip(self.map_grid, self.refine_to or self.map_grid, strict=True)
        finer = [max(n, min(quick_to_transform(REFINEMENT * n), most)) for n, most in pairs]
        if tuple(finer) == self.map_grid:
            return None
        return dataclasses.replace(self.scaled(point(np.divide(finer, self.map_grid))), grow=False)

    def cutoffs(self, domain: Domain) -> tuple[Point, Point]:
        """Of velocity and source: for each axis, a share of the coarsest grid that they meet."""
        if self.filter == "none":
            return ((math.inf,) * domain.dimension,) * 2
        shapes = (self.map_grid, self.sample_grid, self.velocity_grid, self.source_grid)
        highest = [domain.grid(shape).wavenumbers() for shape in shapes]
        return (
            point(self.velocity_cutoff * np.min(highest[:3], 0)),
            point(self.source_cutoff * np.min(highest, 0)),
        )


OPTIONS: dict[str, Option] = {
    field.name: field.metadata["option"] for field in dataclasses.fields(Numerics) if field.metadata
}

# `sample_ratio` and `velocity_ratio` scale those grids with whatever map grid is chosen.
_STANDARD = {
    "sample_ratio": 1.75,
    "velocity_ratio": 1,
    "tracer_grid": None,
    "refine_to": None,
    "tolerance": TOLERANCE,
    "max_dt": None,
    "dt": None,
    "cfl": 2.0,
    "wave_cfl": None,
    "corrector": True,
    "velocity_cutoff": 0.5,
    "filter": "smooth",
    "interpolation": "quintic",
    "remap": "error",
    "map_tolerance": 2.5e-3,
    "remap_threshold": 0.01,
    "tail_threshold": 0.02,
    "cache": True,
    "keep_maps": True,
}
# Where all that drives the flow diffuses, nothing is finer than the grid, and less must be spare.
_DIFFUSIVE = {"sample_ratio": 1, "velocity_cutoff": 0.7}
PRESETS: dict[str, dict[str, Any]] = {
    "quick": {"map_grid": 128},
    "standard": {"map_grid": 256},
    "accurate": {"map_grid": 512, "sample_ratio": 2},
    "paper": {
        "map_grid": 512,
        "sample_ratio": 2,
        "velocity_ratio": 2,
        "cfl": 1.0,
        "corrector": False,
        "velocity_cutoff": 0.9,
        "source_cutoff": 0.1,
        "interpolation": "hermite",
        "remap": "determinant",
        "remap_threshold": 0.05,
    },
}

# What each preset changes in three dimensions. The paper has none there.
# A frozen vector is found through the map's slopes, which magnify its error.
_SPACE = {"sample_ratio": 1.5, "velocity_cutoff": 0.8, "cfl": 1.0, "map_tolerance": 1e-3}
SPACE_PRESETS: dict[str, dict[str, Any]] = {
    "quick": {"map_grid": 32},
    "standard": {"map_grid": 64},
    "accurate": {"map_grid": 128},
}


def with_moments(model: Model, numerics: Numerics) -> dict[str, bool]:
    """The fields whose moments the cache keeps, each with whether its values are read too. Only a
    field that has neither a source nor a decay is pulled back so simply."""
    asked = (term.moments(numerics.of_model) for term in model.catalogue.terms)
    return {
        name: is_read
        for name, is_read in collections.ChainMap(*asked).items()
        if not ((field := model.carried[name]).accumulates or field.damping or field.diffuses)
    }


def resolve(model: Model, preset: str | None, overrides: Mapping[str, Any]) -> Numerics:
    """The user's choices laid over the preset, and that over the model's defaults."""
    is_named, preset = (
        preset is not None,
        choose("preset", "standard" if preset is None else preset, PRESETS),
    )
    known = {**OPTIONS, **BUILT_IN_OPTIONS, **model.options}
    if extra := overrides.keys() - known.keys():
        key = min(extra)
        if key in model.keywords():
            raise InputError(
                f"{key} belongs to the model: write {type(model).__name__}({key}=...)."
            )
        raise unknown("option", key, known)
    given = {
        key: known[key].parse(model.clock.span(v, key) if key.endswith("dt") else v, key)
        for key, v in overrides.items()
        if v is not None
    }
    if model.dimension == 3 and (preset == "paper" or given.get("interpolation") == "hermite"):
        raise InputError(
            "the paper preset and Hermite interpolation are two-dimensional. Use the preset "
            f"{', '.join(SPACE_PRESETS)}, and a spline."
        )
    presets = SPACE_PRESETS if model.dimension == 3 else PRESETS
    chosen: dict[str, Any] = (
        _STANDARD | PRESETS[preset] | (_SPACE if model.dimension == 3 else {}) | presets[preset]
    )
    catalogue = model.catalogue
    is_diffusive = bool(catalogue.active) and {*catalogue.active} <= catalogue.diffusing.keys()
    if is_diffusive and preset != "paper":
        chosen |= _DIFFUSIVE
    for term in catalogue.terms:
        chosen |= term.defaults(preset)
    chosen |= {key: value for key, value in model.defaults.items() if key not in presets[preset]}
    chosen |= given
    is_hermite = chosen["interpolation"] == "hermite"
    if is_hermite and given.get("remap") == "error":
        raise InputError("remap = error measures a spline. With hermite, use determinant or tail.")
    if "remap" not in given and (is_hermite or "remap_threshold" in given):
        chosen["remap"] = "determinant"
    if not chosen["keep_maps"] and catalogue.frozen:
        raise InputError(
            f"keep_maps = off, but {', '.join(catalogue.frozen)} is frozen in, and is found "
            "through the maps. Give it a diffusivity, or keep them."
        )
    if "map_grid" not in given and isinstance(chosen["map_grid"], int):

        def filter_on(grid: Grid) -> tuple[str, Point]:
            share = 1 if chosen["filter"] == "none" else chosen["velocity_cutoff"]
            return chosen["filter"], grid.wavenumbers(share)

        most = presets["accurate"]["map_grid"]
        chosen["map_grid"] = default_grid(model, chosen["map_grid"], most, filter_on, is_named)

    def settle(key: str, ratio: float | Point, base: Iterable[float]) -> None:
        default = tuple(2 * round(side / 2) for side in np.multiply(ratio, [*base]).tolist())
        chosen[key] = model.domain.grid(
            cells(chosen.get(key, default), key, 1, model.dimension)
        ).shape

    settle("map_grid", 1, ())
    settle("source_grid", 1, chosen["map_grid"])
    settle("sample_grid", chosen.pop("sample_ratio"), chosen["map_grid"])
    scaled_map = [chosen["velocity_ratio"] * side for side in chosen["map_grid"]]
    settle("velocity_grid", 1, map(max, scaled_map, chosen["source_grid"]))
    if chosen["tracer_grid"]:
        settle("tracer_grid", 1, ())
    chosen.setdefault("source_cutoff", chosen["velocity_cutoff"])
    is_unsteady = model.has_unsteady_data or any(term.is_random for term in catalogue.terms)
    usual = model.domain.padded, (1.0,) * model.dimension
    is_alike = all(extent == usual for extent in catalogue.extents.values())
    can_grow = not is_hermite and not is_unsteady and is_alike
    is_explicit = any(key == "dt" or key.endswith(("_grid", "_cutoff")) for key in given)
    if given.get("grow") and not can_grow:
        raise InputError(
            "grow = on needs a spline, flows that share their grids, and no given functions "
            "of time, whose fine detail a coarse grid would miss. Leave it out."
        )
    chosen.setdefault(
        "grow", can_grow and not is_explicit and model.may_grow and chosen["corrector"]
    )
    # A finer grid would only put off the end of a frozen field's resolution, or of a closure's.
    is_closed = any(field.is_closed for field in model.carried.values())
    can_refine = is_diffusive and not (is_closed or is_hermite or model.is_phase_space)
    if chosen["refine_to"]:
        if not can_refine:
            raise InputError(
                "refine_to needs a spline, no closure, and a viscosity or a diffusivity for each "
                "field that drives the flow. Leave it out, and give map_grid."
            )
        settle("refine_to", 1, ())
    elif can_refine and not is_named and not is_explicit:
        chosen["refine_to"] = reachable_grid(model.domain, chosen["map_grid"])
    own = {key: chosen.get(key) for key in model.options}
    return Numerics(**{key: chosen[key] for key in OPTIONS}, of_model=own)
