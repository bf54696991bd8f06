"""Stored numbers as the values that they stand for, by the conventions of NetCDF.

xarray unpacks them, and masks the fill values that a file declares. It leaves the default fill
and the valid range to its caller.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..grid import Array

FLOAT_FILL = 9.969209968386869e36  # what NetCDF leaves where nothing was written
_SCALING, _MARKERS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")


def decoded(stored: Array, attributes: Mapping[str, Any], is_netcdf: bool) -> Array:
    """With NaN for whatever is missing."""
    if stored.dtype.kind not in "iuf":
        return stored
    given = {
        k: np.ravel(attributes[k]) for k in (*_SCALING, *_MARKERS, *_LIMITS) if k in attributes
    }
    given = {key: v for key, v in given.items() if key in _SCALING or v.dtype.kind in "iuf"}
    sign = {"_Unsigned": text(attributes["_Unsigned"]).lower()} if "_Unsigned" in attributes else {}
    scaling = {key: np.float64(given[key][0]) for key in _SCALING if key in given}

    def as_stored(numbers: Array) -> Array:
        """Attributes often have a wider type than the values that they speak of."""
        is_alike = stored.dtype.kind == "f" or (sign and numbers.dtype.kind in "iu")
        return _by_xarray(numbers.astype(stored.dtype), sign) if is_alike else numbers

    counts = _by_xarray(stored, sign)
    markers = {key: as_stored(given[key]) for key in _MARKERS if key in given}
    values = _by_xarray(counts, scaling | markers)
    missing = np.zeros(stored.shape, bool)
    if stored.dtype.kind == "f":
        missing |= stored == np.float64(FLOAT_FILL)
    elif is_netcdf and "_FillValue" not in given:
        missing |= _unwritten_integers(stored, counts)
    for key in given.keys() & _LIMITS:
        limits, judged, slack = as_stored(given[key]), counts, 0.0
        if scaling and limits.dtype.kind == "f" != stored.dtype.kind:  # they are unpacked
            judged, slack = values, float(abs(scaling.get("scale_factor", 1))) / 2
        missing |= (key != "valid_max") & (judged < limits.min() - slack)
        missing |= (key != "valid_min") & (judged > limits.max() + slack)
    return np.where(missing, np.nan, values) if missing.any() else values


def text(value: Any) -> str:
    """Of an attribute, which each library hands over in its own type."""
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _by_xarray(stored: Array, attributes: Mapping[str, Any]) -> Array:
    if not attributes:
        return stored
    import xarray  # slow to import

    packed = xarray.Dataset({"values": ("n", stored.ravel(), attributes)})
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        return xarray.decode_cf(packed)["values"].to_numpy().reshape(stored.shape)


def _unwritten_integers(stored: Array, counts: Array) -> Array:
    """Packed data may well reach the default fill. Then it does so without a jump."""
    import netCDF4

    is_fill = np.asarray(stored == netCDF4.default_fillvals[stored.dtype.str[1:]])
    if is_fill.all() or not is_fill.any():
        return is_fill
    steps = [
        np.concatenate([np.abs(np.diff(v, axis=d)).ravel() for d in range(v.ndim)])
        for v in (counts.astype(float), np.where(is_fill, np.nan, counts))
    ]
    is_data = steps[0].max() <= 1.5 * np.nan_to_num(steps[1]).max() and is_fill.mean() < 1 / 4
    return is_fill & (not is_data and stored.itemsize > 1)  # bytes have no value to spare
