"""Every file, and every library's array, as named arrays of xarray."""

import contextlib
import csv
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray

from ..device.limits import require_memory
from ..errors import InputError
from ..grid import Axes
from . import hdf5, lattices
from .links import Links
from .text import decode

Arrays = dict[str, xarray.DataArray]
TEXT, NETCDF = (".csv", ".tsv", ".txt", ".dat", ".asc"), (".nc", ".nc4", ".cdf")
SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat", *NETCDF, *TEXT)
_UNREADABLE = (OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError, csv.Error)


@contextlib.contextmanager
def open_file(
    path: Path, axes: Axes = "xy", folder: Path | None = None, decimal: str | None = None
) -> Iterator[Arrays]:
    """Links are followed within the file's own folder, and within `folder`."""
    if not path.is_file():
        raise InputError(f"there is no file {path} (paths start at the case file).")
    suffix, links = path.suffix.lower(), Links(folder or path.parent, path.resolve().parent)
    with reading(f"{path} cannot be read as {path.suffix}"), links:
        if h5py.is_hdf5(path) and not hdf5.is_plain_netcdf(links.open(path)):
            yield hdf5.arrays_in(links.open(path), links)
        elif suffix in NETCDF or h5py.is_hdf5(path):
            links.close()
            if not h5py.is_hdf5(path):
                import netCDF4  # slow to import

                with netCDF4.Dataset(path.resolve()) as classic:
                    _check_length(classic, path.stat().st_size)
            groups = xarray.open_groups(path.resolve(), engine="netcdf4", **hdf5.AS_NUMBERS)
            for group in groups.values():
                links.callback(group.close)
            yield _of_groups(groups)
        elif suffix in TEXT:
            yield lattices.arrays_in(read_text(path), str(path), axes, decimal)
        else:
            yield _of_matlab(path) if suffix == ".mat" else _of_numpy(path)


@contextlib.contextmanager
def open_array(data: Any) -> Iterator[tuple[str, xarray.DataArray, Arrays]]:
    """What to call an array of h5py, netCDF4, xarray or pandas, that array, and those beside it."""
    if isinstance(data, h5py.Dataset):
        source = f"the dataset {(data.name or '').strip('/')}"
        links = Links(Path(data.file.filename).parent, Path())
        with reading(f"{source} cannot be read"), links:
            yield source, hdf5.array_of(data, links), hdf5.arrays_in(data.file, links)
    elif hasattr(data, "get_dims"):
        with contextlib.ExitStack() as restoring:
            restoring.enter_context(reading(f"the variable {data.name} cannot be read"))
            groups, group = {}, data.group()
            while group is not None:  # its coordinates may be in any group above it
                for variable in group.variables.values():  # xarray turns their unpacking off
                    restoring.callback(variable.set_auto_mask, variable.mask)
                    restoring.callback(variable.set_auto_scale, variable.scale)
                store = xarray.backends.NetCDF4DataStore(group)
                groups[group.path], group = (
                    xarray.open_dataset(store, **hdf5.AS_NUMBERS),
                    group.parent,
                )
            arrays, name = _of_groups(groups), f"{data.group().path}/{data.name}".lstrip("/")
            yield f"the variable {data.name}", arrays[name], arrays
    elif isinstance(data, xarray.Dataset):
        held = ", ".join(map(str, data.data_vars))
        raise InputError(f"an xarray Dataset is no field. Take one of its variables: {held}.")
    else:
        array = xarray.DataArray(data)
        array.encoding = getattr(data, "encoding", {})
        if array.dtype.kind in "iu" or not array.attrs.keys() & {"scale_factor", "add_offset"}:
            unpacked = xarray.decode_cf(array.to_dataset(name="field"), **hdf5.AS_NUMBERS)
            array = unpacked.field.rename(array.name)
        for d in array.indexes:  # pandas reads the numbers in a header as text
            if array[d].dtype.kind in "OU":
                with contextlib.suppress(ValueError, TypeError):
                    array = array.assign_coords({d: array[d].astype(float)})
        beside = {str(name): line for name, line in array.coords.items()}
        yield f"the {type(data).__name__} {array.name or ''}".strip(), array, beside


@contextlib.contextmanager
def reading(failure: str) -> Iterator[None]:
    """Reports the libraries' errors as bad input."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            yield
    except InputError:
        raise
    except (*_UNREADABLE, zipfile.BadZipFile, zlib.error) as error:
        has_objects = "pickle" in str(error) or "Python objects" in str(error)
        reason = "it holds Python objects" if has_objects else str(error).strip().rstrip(".")
        if "NetCDF: HDF error" in reason:
            reason = "it is damaged, or still open in its writer"
        raise InputError(f"{failure}: {reason.rpartition('C error: ')[2]}.") from None


def read_text(path: Path) -> str:
    require_memory(30 * path.stat().st_size, f"reading {path}", "Save it as NetCDF or NumPy.")
    return decode(path.read_bytes())


def _of_groups(groups: Mapping[str, xarray.Dataset]) -> Arrays:
    arrays = {}
    for path, group in groups.items():
        for name in (name for name, v in group.variables.items() if v.dtype.kind in "biufc"):
            arrays[f"{path}/{name}".lstrip("/")] = array = group[name]
            array.attrs.setdefault("source", groups["/"].attrs.get("source", ""))
            array.encoding["group"] = path
            array.encoding["resolved_until"] = groups["/"].attrs.get("resolved_until", np.inf)
    return arrays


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


def _of_numpy(path: Path) -> Arrays:
    with path.open("rb") as file:
        if file.read(6) == b"\x93NUMPY":
            return {path.stem: xarray.DataArray(np.load(path, "r", allow_pickle=False))}
        if not zipfile.is_zipfile(file):
            raise ValueError("it is cut short, or not a NumPy file")
    with np.load(path, allow_pickle=False) as archive:
        size = sum(member.file_size for member in archive.zip.infolist())
        require_memory(4 * size, f"reading {path}", "Save it as .npy, NetCDF or HDF5.")
        return {name: xarray.DataArray(values) for name, values in archive.items()}


def _of_matlab(path: Path) -> Arrays:
    import scipy.io  # slow to import

    require_memory(4 * path.stat().st_size, f"reading {path}", "Save it with -v7.3.")
    try:
        content = scipy.io.loadmat(path).items()
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    arrays = {
        name: xarray.DataArray(v) for name, v in content if np.asarray(v).dtype.kind in "biufc"
    }
    for array in arrays.values():
        array.encoding["time_last"] = True
    return arrays
