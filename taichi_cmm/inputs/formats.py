"""Opens NumPy, HDF5, NetCDF, MATLAB and text files, and xarray's arrays, as named variables."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..device.limits import require_memory
from ..grid import Array
from .tables import parse_table
from .text import decode

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf", ".mat", *TEXT_SUFFIXES)
_AXES = ("X", "Y", "Z", "T")  # of the CF conventions


@dataclass
class Variable:
    shape: tuple[int, ...]
    read: Callable[[Any], Array]  # takes an index
    dimensions: tuple[str, ...] = ()  # their names, where the file has them
    scales: tuple[Any, ...] = ()  # their coordinates, or None for each that has none
    attributes: Mapping[str, Any] = field(default_factory=dict)
    time_last: bool = False  # as MATLAB stacks its frames

    @classmethod
    def holding(cls, values: Any, *about: Any, **more: Any) -> "Variable":
        return cls(np.shape(values), lambda index: values[index], *about, **more)


@contextlib.contextmanager
def open_variables(path: Path, axes: str = "xy") -> Iterator[dict[str, Variable]]:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(path)
    if h5py.is_hdf5(path):  # NetCDF-4 and MATLAB 7.3 are HDF5 too
        with path.open("rb") as raw, _open_hdf5(path, raw) as file:
            yield hdf5_variables(file)
        return
    require_memory(4 * path.stat().st_size, f"reading {path}", "Save a coarser array.")
    if suffix in (".npy", ".npz"):
        yield _numpy(path)
    elif suffix in TEXT_SUFFIXES:
        tables = parse_table(decode(path.read_bytes()), str(path), axes)
        yield {name: Variable.holding(*table) for name, table in tables.items()}
    elif suffix == ".mat":
        yield _matlab(path)
    elif suffix in (".nc", ".nc4", ".cdf"):
        yield _classic_netcdf(path)
    else:
        raise ValueError(f"expected a sound file of one of the kinds {', '.join(SUFFIXES)}")


def hdf5_variables(group: h5py.Group) -> dict[str, Variable]:
    names: list[str] = []
    group.visit(names.append)
    datasets = {name: group[name] for name in names if isinstance(group[name], h5py.Dataset)}
    return {name: _dataset(d) for name, d in datasets.items() if not _is_placeholder(d)}


def netcdf4_variables(group: Any) -> dict[str, Variable]:
    """Of a file that the netCDF4 package has open."""
    found = group.variables
    return {
        name: Variable(
            variable.shape,
            lambda index, variable=variable: _unmasked(variable[index]),  # type: ignore[misc]
            variable.dimensions,
            tuple(np.asarray(found[d][:]) if d in found else None for d in variable.dimensions),
            vars(variable),
        )
        for name, variable in found.items()
    }


def table_variable(frame: Any) -> Variable:
    """A pandas DataFrame, whose labels may be coordinates."""
    edges = frame.index, frame.columns
    return Variable.holding(
        frame.to_numpy(), tuple(str(e.name or "") for e in edges), tuple(map(np.asarray, edges))
    )


def xarray_variables(array: Any) -> dict[str, Variable]:
    """A DataArray, under the name "", and its other coordinates."""
    scales = tuple(array[name].values if name in array.coords else None for name in array.dims)
    others = {
        str(n): Variable.holding(c.values) for n, c in array.coords.items() if n not in array.dims
    }
    return others | {
        "": Variable.holding(array.values, tuple(map(str, array.dims)), scales, array.attrs)
    }


def _open_hdf5(path: Path, raw: Any) -> h5py.File:
    try:
        return h5py.File(path, "r")  # by name, so that links to other files work
    except OSError:  # it is open elsewhere, or the file system has no locks
        return h5py.File(raw, "r")


def _dataset(dataset: h5py.Dataset) -> Variable:
    attributes, shape = dataset.attrs, dataset.shape or ()

    def read(index: Any) -> Array:
        count = np.broadcast_to(0, shape)[index].size
        require_memory(32 * count, f"reading {dataset.name}", "Save a coarser array.")
        values = dataset[index]
        if values.dtype.names:
            raise ValueError("it is complex or compound, and fields are real")
        for marker in {"_FillValue", "missing_value"} & set(attributes):
            values = np.where(values == attributes[marker], np.nan, values)
        if {"scale_factor", "add_offset"} & set(attributes):
            values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        return np.asarray(values)

    if "MATLAB_class" in attributes:
        return Variable(shape[::-1], lambda index: read(...).T[index], time_last=True)
    names, scales = [], []
    for dimension in dataset.dims:
        attached = dict(dimension.items())
        # Dedalus attaches several to its first axis.
        scale = attached.get("sim_time", next(iter(attached.values()), None))
        name = scale.name.split("/")[-1] if scale else ""
        axis = _text(scale.attrs.get("axis", "")) if scale else ""
        names.append(axis if axis in _AXES else dimension.label or name)
        scales.append(scale if scale and not _is_placeholder(scale) else None)
    return Variable(shape, read, tuple(names), tuple(scales), attributes)


def _is_placeholder(dataset: h5py.Dataset) -> bool:
    """NetCDF-4 stores zeros for a dimension that has no coordinates."""
    return "not a netCDF variable" in _text(dataset.attrs.get("NAME", ""))


def _numpy(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        if not file.read(6).startswith((b"\x93NUMPY", b"PK")):
            raise ValueError("it is not a NumPy file")
        file.seek(0)
        content = np.load(file, allow_pickle=False)
        arrays = {path.stem: content} if isinstance(content, np.ndarray) else dict(content)
    return {name: Variable.holding(values) for name, values in arrays.items()}


def _matlab(path: Path) -> dict[str, Variable]:
    import scipy.io  # slow to import

    try:
        content = scipy.io.loadmat(path)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return {n: Variable.holding(v, time_last=True) for n, v in content.items() if n[:2] != "__"}


def _classic_netcdf(path: Path) -> dict[str, Variable]:
    import scipy.io

    with path.open("rb") as raw:
        if raw.read(4) == b"CDF\5":
            raise ValueError(
                "it is in NetCDF's CDF-5 (64-bit data) format, which is not supported. "
                f"Convert it with `nccopy -k nc4 {path.name} new.nc`"
            )
        raw.seek(0)
        with scipy.io.netcdf_file(raw, mmap=False, maskandscale=True) as file:
            variables = {n: v for n, v in file.variables.items() if v.shape and v.typecode() != "c"}
            values = {name: _unmasked(variable[:]) for name, variable in variables.items()}
            about = {name: vars(variable) for name, variable in variables.items()}
            source = {"source": _text(getattr(file, "source", ""))}
    axes = {n: axis for n in about if (axis := _text(about[n].get("axis", ""))) in _AXES}
    return {
        _text(name.encode("latin-1")): Variable.holding(
            values[name],
            tuple(axes.get(dimension, dimension) for dimension in variable.dimensions),
            tuple(values.get(dimension) for dimension in variable.dimensions),
            source | about[name],
        )
        for name, variable in variables.items()
    }


def _unmasked(values: Any) -> Array:
    masked = np.ma.is_masked(values)
    return np.ma.filled(np.ma.asarray(values, float), np.nan) if masked else np.asarray(values)


def _text(value: Any) -> str:
    return decode(value) if isinstance(value, bytes) else str(value)
