"""Opens NumPy, HDF5, NetCDF, MATLAB and text files, and libraries' arrays, as named variables."""

import contextlib
import functools
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..device.limits import require_memory
from ..errors import InputError
from ..grid import Array, Axes
from . import hdf5, names
from .links import Links
from .packing import decoded, text
from .tables import parse_table
from .text import decode
from .variable import Index, Variable

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf", ".mat", *TEXT_SUFFIXES)
_UNREADABLE = (OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError)


@contextlib.contextmanager
def open_variables(
    path: Path, axes: Axes = "xy", folder: Path | None = None
) -> Iterator[dict[str, Variable]]:
    """Links are followed within the file's own folder, and within `folder`."""
    if not path.is_file():
        raise InputError(f"there is no file {path} (paths start at the case file).")
    suffix = path.suffix.lower()
    with reading(f"{path} cannot be read as {path.suffix}"):
        if h5py.is_hdf5(path):
            with Links(folder or path.parent, path.resolve().parent) as links:
                yield hdf5.variables_in(links.open(path), links)
        elif suffix in (".nc", ".nc4", ".cdf"):
            import netCDF4  # slow to import

            with netCDF4.Dataset(path.resolve()) as file:
                _check_length(file, path.stat().st_size)
                yield {name: _netcdf_variable(v) for name, v in file.variables.items()}
        elif suffix == ".npy":
            yield _numpy(path)
        else:
            require_memory(4 * path.stat().st_size, f"reading {path}", "Save a coarser array.")
            if suffix in TEXT_SUFFIXES:
                yield parse_table(decode(path.read_bytes()), str(path), axes)
            elif suffix in (".npz", ".mat"):
                yield _numpy(path) if suffix == ".npz" else _matlab(path)
            else:
                raise ValueError(f"expected a sound file of one of the kinds {', '.join(SUFFIXES)}")


@contextlib.contextmanager
def reading(failure: str) -> Iterator[None]:
    """Reports the libraries' errors as bad input."""
    try:
        yield
    except InputError:
        raise
    except (*_UNREADABLE, zipfile.BadZipFile, zlib.error) as error:
        has_objects = "pickle" in str(error) or "Python objects" in str(error)
        reason = "it holds Python objects" if has_objects else str(error).rstrip(".")
        raise InputError(f"{failure}: {reason}.") from None


@contextlib.contextmanager
def open_array(data: Any) -> Iterator[tuple[str, Variable, dict[str, Variable]] | None]:
    """What to call an array of h5py, netCDF4, xarray or pandas, its variable, and those near it."""
    if isinstance(data, h5py.Dataset):
        if not data:
            raise InputError("an h5py dataset's file is closed. Make the model while it is open.")
        source = f"the dataset {(data.name or '').strip('/')}"
        with (
            reading(f"{source} cannot be read"),
            Links(Path(data.file.filename).parent, Path()) as links,
        ):
            yield source, hdf5.variable_of(data, links), hdf5.variables_in(data.file, links)
    elif all(hasattr(data, attribute) for attribute in ("dims", "coords", "attrs", "name")):
        lines = {str(n): Variable.holding(c.values) for n, c in data.coords.items()}
        for name, line in data.coords.items():
            lines[str(name)].attributes = line.encoding
        dimensions = tuple(map(str, data.dims))
        scales = tuple(lines.pop(name, None) for name in dimensions)
        read = functools.partial(_read_xarray, data)
        variable = Variable(data.shape, read, dimensions, scales, data.attrs)
        yield f"the DataArray {data.name or ''}".strip(), variable, lines
    elif type(data).__name__ == "Dataset" and hasattr(data, "data_vars"):
        held = ", ".join(map(str, data.data_vars))
        raise InputError(f"an xarray Dataset is no field. Take one of its variables: {held}.")
    elif hasattr(data, "ncattrs") and hasattr(data, "group"):
        near = {name: _netcdf_variable(v) for name, v in data.group().variables.items()}
        yield f"the variable {data.name}", near[data.name], near
    elif hasattr(data, "columns") and hasattr(data, "to_numpy"):
        edges = data.index, data.columns
        titles = tuple(str(edge.name or "") for edge in edges)
        scales = tuple(Variable.holding(np.asarray(edge)) for edge in edges)
        yield "the DataFrame", Variable.holding(data.to_numpy(), titles, scales), {}
    else:
        yield None


def _read_xarray(array: Any, index: Index) -> Array:
    """What is fresh from a file may hold unwritten and invalid values, which xarray lets pass."""
    import xarray

    part = array.variable[index].compute()
    if "source" not in array.encoding or part.dtype.kind not in "iuf":
        return np.asarray(part)
    with warnings.catch_warnings(action="ignore"):
        stored = xarray.conventions.encode_cf_variable(part)
    return np.where(np.isnan(decoded(stored.values, stored.attrs, True)), np.nan, part)


def _netcdf_variable(variable: Any, with_scales: bool = True) -> Variable:
    """Of a file that the netCDF4 package has open."""

    def read(index: Index) -> Array:
        mask, scale = variable.mask, variable.scale  # it may be the user's
        variable.set_auto_maskandscale(False)
        stored = np.asarray(variable[index or ...])
        variable.set_auto_mask(mask)
        variable.set_auto_scale(scale)
        return decoded(stored, vars(variable), is_netcdf=True)

    titles, scales = [], []
    for dimension in variable.get_dims() if with_scales else ():
        scale = dimension.group().variables.get(dimension.name)
        titles.append(names.of_dimension(dimension.name, text(getattr(scale, "axis", ""))))
        scales.append(None if scale is None else _netcdf_variable(scale, with_scales=False))
    about = {"source": getattr(variable.group(), "source", "")} | vars(variable)
    shape = () if variable.dtype == "S1" else variable.shape  # text is no field
    return Variable(shape, read, tuple(titles), tuple(scales), about)


def _check_length(file: Any, length: int) -> None:
    """The netCDF library reads zeros past the end of a classic file that was cut short."""
    word = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4

    def entry(content: Any) -> int:
        size = len(content) if isinstance(content, str) else np.asarray(content).nbytes
        return word + size + -size % 4

    def listed(owner: Any) -> int:
        return 4 + word + sum(entry(key) + 4 + entry(value) for key, value in vars(owner).items())

    least = 12 + 3 * word + sum(entry(name) + word for name in file.dimensions) + listed(file)
    for name, v in file.variables.items():
        offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8
        least += entry(name) + word * (v.ndim + 2) + listed(v) + 4 + offset
        least += math.prod(v.shape) * v.dtype.itemsize
    if length < least:
        raise ValueError(f"it is cut short, with {length:,} of its {least:,} bytes")


def _numpy(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        if not (start := file.read(6)).startswith((b"\x93NUMPY", b"PK")):
            raise ValueError("it is not a NumPy file")
        if not start.startswith(b"PK"):
            return {path.stem: Variable.holding(np.load(path, "r", allow_pickle=False))}
        file.seek(0)
        return {n: Variable.holding(v) for n, v in np.load(file, allow_pickle=False).items()}


def _matlab(path: Path) -> dict[str, Variable]:
    import scipy.io  # slow to import

    try:
        content = scipy.io.loadmat(path)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return {n: Variable.holding(v, time_last=True) for n, v in content.items() if n[:2] != "__"}
