"""NetCDF files that grow a record at a time and are whole at every moment.

The classic format keeps records back to back, and their count in bytes 4 to 8. Appending the
record first and the count last is safe against a kill, which no change to an HDF5 file is.
"""

import os
import struct
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..grid import Array

_COUNT = slice(4, 8)
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12  # the tags of the header's lists
_TEXT, _TYPES = 2, {4: 5, 8: 6}  # of characters, and of floats by their size


class Variable(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    values: Array | None = None  # None if it is written record by record
    itemsize: int = 8


def coordinate(name: str, axis: str, values: Array | None = None) -> Variable:
    """With the attributes of the CF conventions. Lengths and times are in the run's own units."""
    return Variable(name, (name,), {"long_name": name, "axis": axis, "units": "1"}, values)


def header(variables: Sequence[Variable], attributes: Mapping[str, Any]) -> bytes:
    """A 64-bit-offset file without records. Each dimension is that of a variable of its name."""
    lengths = {
        v.name: 0 if v.values is None else len(v.values)
        for v in variables
        if v.dimensions == (v.name,)
    }
    sizes = [v.itemsize * int(np.prod([lengths[d] or 1 for d in v.dimensions])) for v in variables]
    in_file_order = sorted(range(len(variables)), key=lambda n: variables[n].values is None)
    about = {"Conventions": "CF-1.8", "source": "taichi-cmm", **attributes}

    def written(start: int) -> bytes:
        offsets = dict(
            zip(in_file_order, np.cumsum([start, *(sizes[n] for n in in_file_order)]), strict=False)
        )
        entries = [
            _name(v.name)
            + _integers(len(v.dimensions), *map(list(lengths).index, v.dimensions))
            + _attributes(v.attributes)
            + _integers(_TYPES[v.itemsize], min(sizes[n], 2**32 - 1))
            + struct.pack(">Q", offsets[n])
            for n, v in enumerate(variables)
        ]
        dimensions = [_name(name) + _integers(length) for name, length in lengths.items()]
        lists = _list(_DIMENSIONS, dimensions) + _attributes(about) + _list(_VARIABLES, entries)
        return b"CDF\2" + _integers(0) + lists

    fixed = [np.asarray(v.values, ">f8").tobytes() for v in variables if v.values is not None]
    return written(len(written(0))) + b"".join(fixed)


def record(position: float, values: Sequence[Array]) -> bytes:
    parts = (np.array(position, float), *values)
    return b"".join(part.astype(part.dtype.newbyteorder(">")).tobytes() for part in parts)


def set_count(path: Path, count: int) -> None:
    with path.open("r+b") as file:
        file.seek(_COUNT.start)
        file.write(count.to_bytes(4, "big"))
        file.flush()
        os.fsync(file.fileno())


def _integers(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _name(text: str) -> bytes:
    raw = unicodedata.normalize("NFC", text).encode()
    return _integers(len(raw)) + raw + bytes(-len(raw) % 4)


def _list(tag: int, entries: Sequence[bytes]) -> bytes:
    return _integers(tag if entries else 0, len(entries)) + b"".join(entries)


def _attributes(attributes: Mapping[str, Any]) -> bytes:
    def written(value: Any) -> bytes:
        if isinstance(value, str):
            return _integers(_TEXT) + _name(value)
        return _integers(_TYPES[8], np.size(value)) + np.asarray(value, ">f8").tobytes()

    return _list(_ATTRIBUTES, [_name(key) + written(value) for key, value in attributes.items()])
