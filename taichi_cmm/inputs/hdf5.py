"""The datasets of an HDF5 file, as arrays of xarray that are read only where they are asked for.

xarray's own readers expect the layout of NetCDF. They fail on Dedalus's files, lose the labels of
the axes, and follow any link.
"""

import functools
import re
from typing import Any

import h5py
import numpy as np
import xarray
from xarray.core import indexing

from ..grid import Array
from . import names
from .links import Links, is_written

AS_NUMBERS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_OF_VALUES = re.compile(
    r"scale_factor|add_offset|_FillValue|missing_value|_Unsigned|valid_.*"
    r"|axis|[Uu]nits?|standard_name|calendar"
)


def arrays_in(file: h5py.File, links: Links) -> dict[str, xarray.DataArray]:
    """All the names of one dataset share an array. A link that cannot be followed has a `fault`."""
    found: dict[str, xarray.DataArray] = {}
    describe = functools.cache(lambda dataset: array_of(dataset, links))

    def visit(group: h5py.Group, prefix: str, above: list[h5py.Group], is_own: bool) -> None:
        for name in group:
            try:
                item = links.follow(group, name)
                if isinstance(item, h5py.Group) and item not in above:
                    visit(item, f"{prefix}{name}/", [*above, item], is_own)
                elif isinstance(item, h5py.Dataset) and (is_own or names.role(name, "xyz")):
                    found[prefix + name] = describe(item)
                    if is_own and item.file != group.file:  # its coordinates lie beside it
                        visit(item.file, f"{prefix}{name}/", [item.file], False)
            except (OSError, ValueError, KeyError, RuntimeError) as error:
                fault = f"its link {prefix}{name} cannot be followed: {error}"
                found[prefix + name] = xarray.DataArray(attrs={"fault": fault})

    visit(file, "", [file], True)
    return found


def array_of(dataset: h5py.Dataset, links: Links) -> xarray.DataArray:
    titles, lines = list[str](), {}
    for d, dimension in enumerate(dataset.dims if dataset.shape else ()):
        attached = dict(dimension.items())
        # Dedalus attaches several to its first axis.
        scale = attached.get("sim_time", next(iter(attached.values()), None))
        title = dimension.label or (scale.name.split("/")[-1] if scale else "")
        titles.append(title if title not in ("", *titles) else f"dim_{d}")
        is_empty = not scale or "not a netCDF" in str(scale.attrs.get("NAME"))
        if scale and not is_empty and scale.size == dataset.shape[d]:
            lines[titles[d]] = titles[d], np.ravel(scale), _attributes(scale)
    stored = xarray.Variable(
        titles, indexing.LazilyIndexedArray(_Stored(dataset, links)), _attributes(dataset)
    )
    array = xarray.decode_cf(xarray.Dataset({"": stored}, lines), **AS_NUMBERS)[""]
    is_matlab = "MATLAB_class" in dataset.attrs
    group = dataset.file.filename, dataset.name and dataset.parent.name
    array.encoding |= {"source": "hdf5", "group": group, "time_last": is_matlab}
    return array.T if is_matlab else array


def is_plain_netcdf(file: h5py.File) -> bool:
    """Whether the NetCDF library may have it: it wrote the file, which leans on no other."""

    def leans(name: str, link: Any) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_dataset = isinstance(item, h5py.Dataset)
        return item is None or (is_dataset and (item.is_virtual or bool(item.external))) or None

    return "_NCProperties" in file.attrs and not file.visititems_links(leans)


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    about = {
        key: np.squeeze(dataset.attrs[key]) for key in filter(_OF_VALUES.fullmatch, dataset.attrs)
    }
    return {key: v[()] if v.dtype.kind in "iuf" else str(v.astype(str)) for key, v in about.items()}


class _Stored(xarray.backends.BackendArray):
    def __init__(self, dataset: h5py.Dataset, links: Links) -> None:
        self._dataset, self._links = dataset, links
        self.shape, self.dtype = dataset.shape or (), dataset.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, _: object) -> "_Stored":
        return self

    def _read(self, key: tuple[Any, ...]) -> Array:
        index = tuple(slice(None) if isinstance(at, slice) else int(at) for at in key)
        if not is_written(self._dataset, index):
            raise ValueError(
                f"that record of {self._dataset.name} is missing: it was never written"
            )
        self._links.check_parts(self._dataset, index)
        return np.asarray(self._dataset[key])
