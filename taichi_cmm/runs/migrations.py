"""Reads what earlier releases stored, as if this one had written it. No other file knows of them.

Each function takes one part of a run, and leaves it as it is if it is of today's format.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..device.split import StoredArrays
from ..files.safe import Hdf5
from ..grid import Array
from ..maps.basis import CUBIC, QUINTIC, Basis
from ..maps.layout import Layout
from ..maps.stack import Library
from ..models import Model, mean_flow
from ..models.catalogue import MAIN
from ..models.given import is_built_in

_FLOW = f"flows:{MAIN}:"
_MIRRORED = "is_mirrored"  # among the arrays of a file that would hold the walls' images
_RENAMED = {  # the beginnings of keys
    "integral_": "integrals:",
    "rate_": "columns:",
    "closure_": "variables:closure_",
    "plateau_": "variables:plateau_",
    "unmoved_": "variables:subfilter_energy_",
    "forecast": "variables:light",
    "velocity": "velocity",
    _MIRRORED: _MIRRORED,
    "resolved_until": "resolved_until",
}


def head(arrays: StoredArrays, time: float, finished: int) -> StoredArrays:
    """Until format 4 there was one flow, and all finished submaps were its own. No part of a
    fluid's mean velocity was free to change."""
    if "map" not in arrays:
        return arrays
    found = {"time": np.array(time), f"{_FLOW}stack:finished": np.arange(finished)}
    found[f"variables:{mean_flow.VARIABLE}"] = np.zeros((2, 3))
    if finished:  # format 1 kept no start. None of its fields decayed, so any time after 0 serves
        found[f"{_FLOW}stack:head:start"] = np.array(time)
    for key, array in arrays.items():
        if key in ("map", "sources", "start"):
            found[f"{_FLOW}stack:head:{key}"] = array
        elif key.startswith("diffusing_"):
            found |= _table(
                f"{_FLOW}diffusing:{key.removeprefix('diffusing_')}:table", array, False
            )
        else:
            old = next(old for old in _RENAMED if key.startswith(old))
            found[_RENAMED[old] + key.removeprefix(old)] = array
    if found.get("resolved_until") == np.inf:
        del found["resolved_until"]
    return found


def first_warning(
    has_warned: bool, time: float, read: Callable[[], Mapping[str, Array]]
) -> StoredArrays:
    """Formats 1 and 2 kept no time. They warned at the first row that passed these limits."""
    if not has_warned:
        return {}
    columns = read()
    passed = (columns["subfilter_share"] > 1e-3) | (columns.get("edge_share", 0) > 1e-4)
    return {"resolved_until": np.array(columns["time"][passed].min(initial=time))}


def history(arrays: StoredArrays) -> StoredArrays:
    """Until format 4 it was laid out otherwise. What cannot be found again from the fields is kept,
    and the run sets out anew from there, on its final grids."""
    if "pace:stride" in arrays:
        return arrays
    renamed = {
        "steps": "steps",
        "dt": "dt",
        "rebuilt_at": f"{_FLOW}rebuilt_at",
        "stirring_work": "variables:stirring_work",
        "stirring_usual_gain": "variables:stirring_usual_gain",
    }
    found = {new: arrays[old] for old, new in renamed.items() if old in arrays}
    found |= {key: array for key, array in arrays.items() if key.startswith("particle_")}
    found["pace:stride"] = np.array(float(arrays.get("stride", 0)) or float(arrays["dt"]))
    if "cache" in arrays:
        found |= _table(f"{_FLOW}cache", arrays["cache"], True)
    if "stirring_gains" in arrays:
        found["variables:stirring_gain"] = np.array(arrays["stirring_gains"][-1, 1])
    if "error_sums" in arrays:
        found["tally:sums"] = arrays["error_sums"][:3]
    return found


def mark(file: Hdf5) -> StoredArrays:
    """For `without_images`, which is called once the run's model is known."""
    return {_MIRRORED: np.array(True)} if has_images(int(file.attrs["format_version"])) else {}


def has_images(version: int) -> bool:
    """Until format 5, a box with walls was stored together with its mirror images."""
    return version <= 5


def without_images(arrays: StoredArrays, layout: Layout) -> StoredArrays:
    """Of a state or a submap. Between the walls, each spline stays just what it was. The past flows
    are dropped, and the run sets out anew."""
    walls, found = layout.map_grid.walls, {k: v for k, v in arrays.items() if k != _MIRRORED}
    for key, array in list(found.items()) if walls and _MIRRORED in arrays else ():
        path, _, name = key.rpartition(":")
        if key.startswith("past:"):
            del found[key]
        elif key.startswith("velocity"):
            found[key] = in_box(array, walls, len(array.shape) - 1)
        elif name == "coefficients":
            found[key] = _ending(array, walls, CUBIC if found[f"{path}:is_cubic"] else QUINTIC)
        elif name in ("map", "sources") and path.endswith("head") == bool(path):
            found[key] = _ending(array, walls, layout.basis)
    return found


class Submaps(NamedTuple):
    """Those of a run folder, `without_images`."""

    folder: Library
    layout: Layout

    def read_submap(self, index: int) -> StoredArrays:
        return without_images(self.folder.read_submap(index), self.layout)


def in_box(values: Any, walls: tuple[int, ...], dimension: int) -> Array:
    """Of values that have images along some of their last axes."""
    values = np.asarray(values)
    for axis in (axis - dimension for axis in walls):
        values = values.take(np.arange(values.shape[axis] // 2 + 1), axis)
    return np.asarray(values)


def options(stored: dict[str, Any]) -> dict[str, Any]:
    """A run of format 1 keeps its scheme, and one from before format 4 goes on without frames."""
    plain = {} if "corrector" in stored else {"corrector": False, "keep_helicity": False}
    return {"frames": 0} | stored | plain


def lacks_description(version: int, model: Model) -> bool:
    """Format 1 described no user's model, and stored one without a name as its parent."""
    return version == 1 and not is_built_in(type(model))


def description(about: dict[str, Any]) -> dict[str, Any]:
    return {"walls": None, "flows": {}, "reactions": {}} | about


def _ending(coefficients: Any, walls: tuple[int, ...], basis: Basis) -> Array:
    coefficients = np.asarray(coefficients)
    for axis in walls:
        inside = coefficients.shape[axis] // 2 + basis.density
        coefficients = coefficients.take(np.r_[: inside + basis.lead, -basis.lead : 0], axis)
    return np.asarray(coefficients)


def _table(key: str, coefficients: Any, is_cubic: bool) -> StoredArrays:
    return {f"{key}:coefficients": coefficients, f"{key}:is_cubic": np.array(is_cubic)}
