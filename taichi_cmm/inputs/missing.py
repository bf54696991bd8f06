"""What xarray lets pass of a file: values that were never written, or are not valid."""

import numpy as np
import xarray

from ..device.limits import require_memory
from ..grid import Array

FLOAT_FILL = 9.969209968386869e36  # what NetCDF leaves where nothing was written


def values_of(array: xarray.DataArray) -> Array:
    """With NaN for those. The file's attributes speak of the numbers that it stores."""
    if "fault" in array.attrs:
        raise ValueError(array.fault)
    require_memory(32 * array.size, f"reading {array.size:,} values", "Save a coarser array.")
    values, about = np.array(array), array.attrs | array.encoding
    if "source" not in array.encoding or values.dtype.kind not in "iuf":
        return values
    kind, scale = np.dtype(about.get("dtype", values.dtype)), about.get("scale_factor", 1)
    stored = (values.astype(float) - about.get("add_offset", 0)) / scale
    stored = stored.astype(kind) if kind.kind == "f" else stored.round()
    wrap = 256**kind.itemsize if str(about.get("_Unsigned")).lower() == "true" else 0
    missing = np.isclose(stored, FLOAT_FILL)
    if kind.kind == "f":  # a marker may have more digits than the values
        marker = np.ravel(about.get("missing_value", []))
        missing |= marker.dtype.kind in "iuf" and np.isin(stored, marker.astype(kind))
    elif kind.itemsize > 1 and "_FillValue" not in about and about["source"] != "hdf5":
        limits = np.iinfo(kind)
        fill = limits.min + 1 + (kind.itemsize == 8) + wrap if limits.min else limits.max
        missing |= _unwritten(stored, stored == fill)
    for key in about.keys() & {"valid_range", "valid_min", "valid_max"}:
        ends, judged, slack = np.ravel(about[key]), stored, 0
        if ends.dtype.kind == "f" != kind.kind:  # they are unpacked
            judged, slack = values, abs(scale) / 2
        elif ends.dtype.kind in "iuf":
            ends = ends.astype(kind) if kind.kind == "f" else ends + (ends < 0) * np.float64(wrap)
        else:
            continue
        missing |= (key != "valid_max") & (judged < ends.min() - slack)
        missing |= (key != "valid_min") & (judged > ends.max() + slack)
    return np.where(missing, np.nan, values) if missing.any() else values


def _unwritten(counts: Array, is_fill: Array) -> Array:
    """Packed data may well reach the default fill. Then it does so without a jump."""
    if not 0 < is_fill.mean() < 1 / 4:
        return is_fill
    whole, rest = (
        max(np.nan_to_num(np.abs(np.diff(v, axis=d))).max(initial=0) for d in range(v.ndim))
        for v in (counts, np.where(is_fill, np.nan, counts))
    )
    return np.asarray(is_fill & (whole > 1.5 * rest))
