"""A run's diagnostics.csv, which people open in spreadsheets and save again."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ..control.monitor import RESOLVED
from ..errors import InputError
from ..grid import Array
from ..inputs.text import decode

ROUNDED = 1e-5  # of a time, as a spreadsheet may leave it


def line(cells: Iterable[object]) -> bytes:
    return (",".join(map(str, cells)) + "\n").encode()


def read(path: Path, last_time: float) -> dict[str, Array]:
    """Its columns of numbers. The rows up to `last_time` are known to be whole."""
    try:
        text = decode(path.read_bytes())
        # What follows the last line end may be a row that is still being written.
        with contextlib.suppress(InputError):
            columns = _columns(text.rpartition("\n")[0], path)
            if columns["time"][-1] >= last_time * (1 - ROUNDED):
                return columns
        return _columns(text, path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({str(error).rstrip('.')}).") from None


def is_as_written(path: Path, length: int, last_time: float) -> bool:
    """Whether the row that a checkpoint counts last still ends where it did."""
    with contextlib.suppress(OSError, ValueError):
        *_, last, rest = (content := path.read_bytes()[:length]).rsplit(b"\n", 2)
        return len(content) == length and not rest and float(last.split(b",")[0]) == last_time
    return False


def restored(path: Path, columns: Mapping[str, Array], names: list[str], last_time: float) -> bytes:
    """As the run would have written it, up to `last_time`."""
    gaps = np.abs(columns["time"] - last_time)
    lacking = [f"the column {name}" for name in names if name not in {*columns, RESOLVED}]
    lacking += [f"the row at t = {last_time:g}"] * bool(gaps.min() > ROUNDED * last_time)
    if lacking:
        raise InputError(
            f"{path} has been changed, and lacks {lacking[0]} or a number in it. Restore that, and "
            "resume again. Nothing has been cut."
        )
    kept = {name: columns[name][: gaps.argmin() + 1].tolist() for name in columns if name in names}
    kept["time"][-1] = last_time
    kept |= {
        name: list(map(round, kept[name])) for name in kept.keys() & {"step", "submaps", RESOLVED}
    }
    return b"".join(map(line, [kept, *zip(*kept.values(), strict=True)]))


def _columns(text: str, path: Path) -> dict[str, Array]:
    from ..inputs import tables  # pandas is slow to import

    cells = tables.numeric(tables.cells_of(text, str(path)), all)
    if "time" not in cells:
        raise InputError("it has no column time with a number in each row")
    values = tables.numbers_in(cells, str(path))
    values = values[np.argsort(values[:, [*cells].index("time")], kind="stable")]
    return dict(zip(cells, values.T, strict=True))
