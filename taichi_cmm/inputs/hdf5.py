"""The datasets of an HDF5 file, which may be NetCDF-4 or MATLAB 7.3, as named variables."""

import functools

import h5py
import numpy as np

from ..grid import Array
from . import names
from .links import Links, is_written
from .packing import decoded, text
from .variable import Index, Variable


def variables_in(file: h5py.File, links: Links) -> dict[str, Variable]:
    """All the names of one dataset share a variable."""
    found: dict[str, Variable] = {}
    describe = functools.cache(lambda dataset: variable_of(dataset, links))

    def visit(group: h5py.Group, prefix: str, above: list[h5py.Group]) -> None:
        for name in group:
            try:
                item = links.follow(group, name)
                if isinstance(item, h5py.Group) and item not in above:
                    visit(item, f"{prefix}{name}/", [*above, item])
                elif isinstance(item, h5py.Dataset) and not _is_placeholder(item):
                    found[prefix + name] = variable = describe(item)
                    if item.file != group.file:
                        variable.neighbours = functools.partial(variables_in, item.file, links)
            except (OSError, ValueError, KeyError, RuntimeError) as error:
                fault = f"its link {prefix}{name} cannot be followed: {error}"
                found[prefix + name] = Variable((), np.array, fault=fault)

    visit(file, "", [file])
    return found


def variable_of(dataset: h5py.Dataset, links: Links, with_scales: bool = True) -> Variable:
    shape, read = list(dataset.shape or ()), functools.partial(_read, dataset, links)
    group = dataset.name and dataset.parent
    if "MATLAB_class" in dataset.attrs:
        return Variable(tuple(shape[::-1]), lambda i: read(i[::-1]).T, time_last=True, group=group)
    titles, scales = [], []
    for d, dimension in enumerate(dataset.dims if with_scales and shape else ()):
        attached = dict(dimension.items())
        # Dedalus attaches several to its first axis.
        scale = attached.get("sim_time", next(iter(attached.values()), None))
        title = dimension.label or (scale.name.split("/")[-1] if scale else "")
        titles.append(names.of_dimension(title, text(scale.attrs.get("axis", "")) if scale else ""))
        has_values = scale and not _is_placeholder(scale)
        scales.append(variable_of(scale, links, with_scales=False) if has_values else None)
        if scale and "_Netcdf4Dimid" in scale.attrs:  # it stores only the records that are written
            shape[d] = max(shape[d], len(scale))
    return Variable(tuple(shape), read, tuple(titles), tuple(scales), dataset.attrs, group=group)


def _read(dataset: h5py.Dataset, links: Links, index: Index) -> Array:
    if dataset.dtype.names:
        raise ValueError("it is complex or compound, and fields are real")
    if not is_written(dataset, index):
        raise ValueError(f"that record of {dataset.name} is missing: it was never written")
    links.check_parts(dataset, index)
    is_netcdf = any(
        key.startswith(("_Netcdf4", "_NC")) for key in (*dataset.attrs, *dataset.file.attrs)
    )
    return decoded(np.asarray(dataset[index]), dataset.attrs, is_netcdf)


def _is_placeholder(dataset: h5py.Dataset) -> bool:
    """NetCDF-4 stores zeros for a dimension that has no coordinates."""
    return "not a netCDF variable" in text(dataset.attrs.get("NAME", ""))
