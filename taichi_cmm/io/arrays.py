"""Reads one array, indexed [x, y], from a NumPy, HDF5, NetCDF, MATLAB or text file."""

import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io

from .. import memory
from ..errors import InputError, canonical, choose
from ..grid import Array
from .text import decode, parse_table

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf", ".mat", *TEXT_SUFFIXES)
_AXIS_NAMES = {
    **dict.fromkeys(("x", "nx", "lon", "longitude"), "x"),
    **dict.fromkeys(("y", "ny", "lat", "latitude"), "y"),
}
Picker = Callable[[Iterable[str]], str]


class Stored(NamedTuple):
    values: Array
    dimensions: tuple[str, ...] = ()  # their names, where the file has them
    descending: tuple[int, ...] = ()  # the axes whose coordinates run backwards


def read_array(path: Path, key: str, variable: str | None = None, axes: str | None = None) -> Array:
    """From a file with several arrays, the one named `variable`, or else the one named `key`."""

    def pick(names: Iterable[str]) -> str:
        found = list(names)
        wanted = (variable or key).strip("/")
        matches = [n for n in found if n == wanted] or [
            n for n in found if canonical(wanted) in (canonical(n), canonical(n.split("/")[-1]))
        ]
        if len(matches) == 1 or (variable is None and len(found) == 1):
            return (matches or found)[0]
        raise InputError(
            f"{key}: {path} has no single array named '{wanted}'; its arrays are: "
            f'{", ".join(found) or "none"}. Choose with {{file = "{path.name}", variable = "..."}}.'
        )

    try:
        stored = _read(path, pick)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"{key}: there is no file {path} (paths start at the case file)."
        ) from None
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        reason = "it holds Python objects" if "pickle" in str(error) else error
        raise InputError(f"{key}: {path} cannot be read as {path.suffix}: {reason}.") from None
    return _oriented(stored, axes, f"{key}: {path}")


def _read(path: Path, pick: Picker) -> Stored:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(path)
    memory.require(4 * path.stat().st_size, f"reading {path}", "Save a coarser array.")
    if suffix in (".npy", ".npz"):
        with path.open("rb") as file:
            if not file.read(6).startswith((b"\x93NUMPY", b"PK")):
                raise ValueError("it is not a NumPy file")
            file.seek(0)
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return Stored(content)
            return Stored(content[pick(n for n in content if content[n].ndim >= 2)])
    if suffix in TEXT_SUFFIXES:
        return Stored(parse_table(decode(path.read_bytes()), str(path)))
    if h5py.is_hdf5(path):  # NetCDF-4 and MATLAB 7.3 are HDF5 too
        return _read_hdf5(path, pick)
    if suffix == ".mat":
        content = scipy.io.loadmat(path)
        arrays = (n for n, value in content.items() if min(np.shape(value), default=0) > 1)
        return Stored(content[pick(arrays)])
    if suffix in (".nc", ".nc4", ".cdf"):
        return _read_classic_netcdf(path, pick)
    raise ValueError(f"expected a sound file of one of the kinds {', '.join(SUFFIXES)}")


def _read_hdf5(path: Path, pick: Picker) -> Stored:
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(lambda name: names.append(name) if getattr(file[name], "ndim", 0) >= 2 else None)
        matlab_scalars = [
            n for n in names if "MATLAB_class" in file[n].attrs and 1 in file[n].shape
        ]
        dataset = file[pick(name for name in names if name not in matlab_scalars)]
        memory.require(32 * dataset.size, f"reading {path}", "Save a coarser array.")
        values, attributes = dataset[...], dataset.attrs
        if values.dtype.names:
            raise ValueError("it is complex or compound, and fields are real")
        if "MATLAB_class" in attributes:
            return Stored(values.T)
        for marker in {"_FillValue", "missing_value"} & set(attributes):
            values = np.where(values == attributes[marker], np.nan, values)
        values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        scales = [dimension[0] if len(dimension) else None for dimension in dataset.dims]
        dimensions = tuple(
            dimension.label or (scale.name.split("/")[-1] if scale else "")
            for dimension, scale in zip(dataset.dims, scales, strict=True)
        )
        return Stored(values, dimensions, _descending(scales))


def _read_classic_netcdf(path: Path, pick: Picker) -> Stored:
    with path.open("rb") as raw, scipy.io.netcdf_file(raw, mmap=False, maskandscale=True) as file:
        variables = file.variables
        variable = variables[pick(name for name, v in variables.items() if len(v.shape) >= 2)]
        values: Array = np.ma.filled(np.ma.asarray(variable[:], float), np.nan)
        coordinates = [variables.get(dimension) for dimension in variable.dimensions]
        return Stored(values, variable.dimensions, _descending(coordinates))


def _descending(coordinates: list[Any]) -> tuple[int, ...]:
    return tuple(i for i, c in enumerate(coordinates) if c is not None and c[0] > c[c.shape[0] - 1])


def _oriented(stored: Stored, axes: str | None, name: str) -> Array:
    values = np.flip(stored.values, stored.descending)
    # Axes of length 1 (one time) go; an axis of length 2 (a vector's components) goes first.
    kept = sorted(
        (i for i, n in enumerate(values.shape) if n > 1), key=lambda i: values.shape[i] > 2
    )
    dropped = [i for i in range(values.ndim) if i not in kept]
    values = values.transpose(dropped + kept).reshape([values.shape[i] for i in kept])
    dimensions = [stored.dimensions[i] for i in kept[-2:]] if stored.dimensions else []
    named = "".join(_AXIS_NAMES.get(canonical(dimension), "") for dimension in dimensions)
    if axes is not None:
        order = choose("axes", "".join(filter(str.isalpha, str(axes))), ("xy", "yx"))
        if named in ("xy", "yx") and named != order:
            raise InputError(f"{name} names its dimensions {dimensions}, but axes = {axes!r}.")
    elif named in ("xy", "yx") or not any(dimensions):
        order = named or "xy"
    else:
        raise InputError(
            f"{name} has dimensions {dimensions}, which do not say which is x. "
            'State it: {file = ..., axes = "xy"} or "yx".'
        )
    return values.swapaxes(-1, -2) if order == "yx" and values.ndim >= 2 else values
