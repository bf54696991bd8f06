"""Stored numbers as the values that they stand for, by the conventions of NetCDF.

xarray unpacks them, and masks the fill values that a file declares. It lets pass what was never
written, and what lies outside the valid range.
"""

import warnings
from typing import Any

import numpy as np
import xarray

from ..device.limits import require_memory
from ..grid import Array

FLOAT_FILL = 9.969209968386869e36  # what NetCDF leaves where nothing was written
_SCALING, _MARKERS = {"scale_factor", "add_offset"}, {"_FillValue", "missing_value"}
_LIMITS = {"valid_range", "valid_min", "valid_max"}


def values_of(array: xarray.DataArray) -> Array:
    """With NaN for whatever its file lacks. xarray may have unpacked it already."""
    require_memory(32 * array.size, f"reading {array.size:,} values", "Save a coarser array.")
    if "source" not in array.encoding or array.dtype.kind not in "iuf":
        return np.array(array)
    given = array.variable.to_base_variable().compute()
    with warnings.catch_warnings(action="ignore"):
        stored = xarray.conventions.encode_cf_variable(given)
        values = _unpacked(stored.values, stored.attrs, "dtype" in given.encoding)
    is_packed = given.attrs.keys() & {*_SCALING, "_Unsigned"}
    return values if is_packed else np.where(np.isnan(values), np.nan, given)


def _unpacked(stored: Array, attributes: dict[str, Any], is_netcdf: bool) -> Array:
    about = {key: np.ravel(value) for key, value in attributes.items()}
    about = {key: value for key, value in about.items() if value.dtype.kind in "iuf"}
    sign = {"_Unsigned": str(attributes["_Unsigned"]).lower()} if "_Unsigned" in attributes else {}

    def as_stored(numbers: Array) -> Array:
        """Attributes often have a wider type than the values that they speak of."""
        is_alike = stored.dtype.kind == "f" or (sign and numbers.dtype.kind in "iu")
        return _decoded(numbers.astype(stored.dtype), sign) if is_alike else numbers

    counts = _decoded(stored, sign)
    scaling = {key: np.float64(about[key][0]) for key in about.keys() & _SCALING}
    values = _decoded(counts, scaling | {k: as_stored(about[k]) for k in about.keys() & _MARKERS})
    missing = stored == np.float64(FLOAT_FILL)
    if is_netcdf and stored.dtype.kind != "f" and stored.itemsize > 1 and "_FillValue" not in about:
        missing |= _unwritten_integers(stored, counts)
    for key in about.keys() & _LIMITS:
        limits, judged, slack = as_stored(about[key]), counts, 0.0
        if scaling and limits.dtype.kind == "f" != stored.dtype.kind:  # they are unpacked
            judged, slack = values, float(abs(scaling.get("scale_factor", 1))) / 2
        missing |= (key != "valid_max") & (judged < limits.min() - slack)
        missing |= (key != "valid_min") & (judged > limits.max() + slack)
    return np.where(missing, np.nan, values) if missing.any() else values


def _decoded(stored: Array, attributes: dict[str, Any]) -> Array:
    packed = xarray.Dataset({"values": ("n", stored.ravel(), attributes)})
    return xarray.decode_cf(packed)["values"].to_numpy().reshape(stored.shape)


def _unwritten_integers(stored: Array, counts: Array) -> Array:
    """Packed data may well reach the default fill. Then it does so without a jump."""
    import netCDF4  # slow to import

    is_fill = np.asarray(stored == netCDF4.default_fillvals[stored.dtype.str[1:]])
    if not 0 < is_fill.mean() < 1 / 4:
        return is_fill
    steps = [
        np.concatenate([np.abs(np.diff(v, axis=d)).ravel() for d in range(v.ndim)])
        for v in (counts.astype(float), np.where(is_fill, np.nan, counts))
    ]
    return np.asarray(is_fill & (steps[0].max() > 1.5 * np.nan_to_num(steps[1]).max()))
