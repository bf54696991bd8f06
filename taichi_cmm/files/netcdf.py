"""NetCDF files that grow a record at a time and are whole at every moment.

The classic format keeps records back to back, and their count from byte 4 on. Appending the
record first and the count last is safe against a kill, which no change to an HDF5 file is.
"""

import math
import os
import struct
import unicodedata
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..grid import Array

_LARGEST = 2**32 - 4  # bytes of a variable, or of its record, in the format that all readers know
_FRONT = 2**14  # bytes, within which the file's own attributes lie
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12  # the tags of the header's lists
_TEXT, _TYPES = 2, {4: 5, 8: 6}  # of characters, and of floats by their size


class Variable(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    values: Array | None = None  # None if it is written record by record
    itemsize: int = 8


def coordinate(
    name: str, axis: str, values: Array | None = None, units: Mapping[str, str] | None = None
) -> Variable:
    """By default, lengths are in the run's own units."""
    about = {"long_name": name, "axis": axis, "units": "1", **(units or {})}
    return Variable(name, (name,), about, values)


def time(units: Mapping[str, str] | None = None) -> Variable:
    """So is the time. The CF conventions need a date, so only some files follow them."""
    return Variable("time", ("time",), {"long_name": "time", "units": "1", **(units or {})})


def free_name(name: str, taken: Container[str]) -> str:
    """For something of the file's own. It gains a _ if one of the user's fields has its name."""
    return free_name(f"{name}_", taken) if name in taken else name


def resolution(resolved_until: float | None) -> dict[str, float]:
    """The attribute that says up to which time a file's values can be trusted."""
    return {"resolved_until": math.inf if resolved_until is None else resolved_until}


def header(variables: Sequence[Variable], attributes: Mapping[str, Any]) -> bytes:
    """A file without records. Each dimension is that of a variable of its name.

    It has 64-bit offsets, and where a variable needs them 64-bit counts too.
    """
    lengths = {
        v.name: 0 if v.values is None else len(v.values)
        for v in variables
        if v.dimensions == (v.name,)
    }
    sizes = [v.itemsize * int(np.prod([lengths[d] or 1 for d in v.dimensions])) for v in variables]
    in_file_order = sorted(range(len(variables)), key=lambda n: variables[n].values is None)
    about = {"source": "taichi-cmm", **attributes}
    words = _Words(is_wide=max(sizes) > _LARGEST)

    def written(start: int) -> bytes:
        offsets = dict(
            zip(in_file_order, np.cumsum([start, *(sizes[n] for n in in_file_order)]), strict=False)
        )
        entries = [
            words.name(v.name)
            + words.counts(len(v.dimensions), *map(list(lengths).index, v.dimensions))
            + words.attributes(v.attributes)
            + words.tagged(_TYPES[v.itemsize], sizes[n])
            + struct.pack(">Q", offsets[n])
            for n, v in enumerate(variables)
        ]
        dimensions = [words.name(name) + words.counts(length) for name, length in lengths.items()]
        lists = words.listed(_DIMENSIONS, dimensions), words.attributes(about)
        magic = b"CDF\5" if words.is_wide else b"CDF\2"
        return b"".join([magic, words.counts(0), *lists, words.listed(_VARIABLES, entries)])

    fixed = [np.asarray(v.values, ">f8").tobytes() for v in variables if v.values is not None]
    return written(len(written(0))) + b"".join(fixed)


def record(position: float, values: Sequence[Array]) -> bytes:
    parts = (np.array(position, float), *values)
    return b"".join(part.astype(part.dtype.newbyteorder(">")).tobytes() for part in parts)


def set_count(path: Path, count: int) -> None:
    with path.open("r+b") as file:
        words = _Words(is_wide=file.read(4) == b"CDF\5")
        file.seek(4)
        file.write(words.counts(count))
        file.flush()
        os.fsync(file.fileno())


def set_number(path: Path, name: str, value: float) -> None:
    """Changes a number among the file's own attributes, in place, if it has that."""
    with path.open("rb") as file:
        head = file.read(_FRONT)
    words, number = _Words(is_wide=head[:4] == b"CDF\5"), struct.pack(">d", value)
    entry = words.name(name) + words.tagged(_TYPES[8], 1)
    if entry in head and entry + number not in head:
        with path.open("r+b") as file:
            file.seek(head.index(entry) + len(entry))
            file.write(number)


class _Words(NamedTuple):
    """Of a header."""

    is_wide: bool

    def counts(self, *values: int) -> bytes:
        return struct.pack(f">{len(values)}{'Q' if self.is_wide else 'I'}", *values)

    def tagged(self, tag: int, *counts: int) -> bytes:
        return struct.pack(">I", tag) + self.counts(*counts)

    def name(self, text: str) -> bytes:
        raw = unicodedata.normalize("NFC", text).encode()
        return self.counts(len(raw)) + raw + bytes(-len(raw) % 4)

    def listed(self, tag: int, entries: Sequence[bytes]) -> bytes:
        return self.tagged(tag if entries else 0, len(entries)) + b"".join(entries)

    def attributes(self, attributes: Mapping[str, Any]) -> bytes:
        def written(value: Any) -> bytes:
            if isinstance(value, str):
                return self.tagged(_TEXT) + self.name(value)
            return self.tagged(_TYPES[8], np.size(value)) + np.asarray(value, ">f8").tobytes()

        return self.listed(_ATTRIBUTES, [self.name(k) + written(v) for k, v in attributes.items()])
