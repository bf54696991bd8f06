"""NetCDF files that grow a record at a time and are whole at every moment.

The classic format keeps records back to back, and their count in bytes 4 to 8. Appending the
record first and the count last is safe against a kill, which no change to an HDF5 file is.
"""

import io
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.io

from ..grid import Array

_COUNT = slice(4, 8)


def header(
    along: str,
    coordinates: Mapping[str, Array],
    variables: list[str],
    dtype: np.dtype,
    attributes: Mapping[str, str | float],
) -> bytes:
    """A file without records, in which each variable has dimensions (along, *coordinates)."""
    buffer = io.BytesIO()
    file = scipy.io.netcdf_file(buffer, "w", version=2)
    for key, value in attributes.items():
        setattr(file, key, value if isinstance(value, str) else np.float64(value))
    file.createDimension(along, None)
    for name, values in coordinates.items():
        file.createDimension(name, len(values))
        file.createVariable(name, "f8", (name,))[:] = values
    # SciPy sizes a record by the first one, so one is written and cut off again.
    first = [file.createVariable(along, "f8", (along,))]
    first += [file.createVariable(name, dtype, (along, *coordinates)) for name in variables]
    for variable in first:
        variable[0] = 0
    file.flush()
    content = bytearray(buffer.getvalue()[: -sum(variable.data.nbytes for variable in first)])
    file.close()
    content[_COUNT] = bytes(4)
    return bytes(content)


def record(position: float, values: list[Array]) -> bytes:
    parts = (np.array(position, float), *values)
    return b"".join(part.astype(part.dtype.newbyteorder(">")).tobytes() for part in parts)


def set_count(path: Path, count: int) -> None:
    with path.open("r+b") as file:
        file.seek(_COUNT.start)
        file.write(count.to_bytes(4, "big"))
        file.flush()
        os.fsync(file.fileno())
